"""The same model in fewer components, found without touching the data.

Components can share out what one of them could do alone, and a weak penalty is slow to merge them.
Least squares between two CP models needs only products of their factors, and within the span of
the larger one's vectors those are rank x rank. So hundreds of sweeps cost next to nothing.
"""

from functools import reduce

import numpy as np
from scipy.linalg import lapack

from ..._observations.base import other_grams
from ..._typing import Array, Factors
from ...solvers._penalty import keep_columns

_MOST_SWEEPS, _WINDOW = 1000, 8
# Relative distances below this are lost in the rounding of a single-precision fit.
_FINEST = 1e-6


def _damped(gram: Array) -> Array:
    return gram + np.diag(1e-13 * gram.diagonal() + 1e-100)


class Compression:
    """Approximations of one model, held as coordinates in the span of its vectors."""

    def __init__(self, factors: Factors) -> None:
        self.dtype = factors[0].dtype
        self.bases, self.target = zip(
            *(np.linalg.qr(f.astype(float)) for f in factors), strict=True
        )
        self.square = float(reduce(np.multiply, [f.T @ f for f in self.target]).sum())
        self.current, self.distance = list(self.target), 0.0

    @property
    def rank(self) -> int:
        return self.current[0].shape[1]

    @property
    def factors(self) -> Factors:
        return [(q @ f).astype(self.dtype) for q, f in zip(self.bases, self.current, strict=True)]

    def drop_one(self, budget: float) -> float:
        """Lose a component if that adds at most `budget` to the squared distance.

        Returns what it adds, as a multiple of the budget.
        """
        budget = max(budget, _FINEST**2 * self.square)
        smaller, distance = self._approach(self._without_one(), self.distance + budget)
        cost = (distance - self.distance) / budget
        if cost <= 1:
            self.current, self.distance = smaller, distance
        return cost

    def _without_one(self) -> Factors:
        """Drop the component that the others best make up for by changing in one mode."""
        grams = [f.T @ f for f in self.current]
        inverses = [np.linalg.inv(_damped(other_grams(grams, j))) for j in range(len(grams))]
        losses = [g.diagonal() / abs(i.diagonal()) for g, i in zip(grams, inverses, strict=True)]
        mode, column = map(int, np.unravel_index(np.argmin(losses), np.shape(losses)))
        factors, shares = (
            list(self.current),
            inverses[mode][column] / inverses[mode][column, column],
        )
        factors[mode] = factors[mode] - np.outer(factors[mode][:, column], shares)
        return keep_columns(factors, np.arange(self.rank) != column)

    def _sweep(self, factors: Factors) -> tuple[Factors, float]:
        """Least squares on each mode in turn, and the squared distance that results."""
        factors = list(factors)
        grams = [f.T @ f for f in factors]
        crosses = [t.T @ f for t, f in zip(self.target, factors, strict=True)]
        for mode, target in enumerate(self.target):
            gram, pull = other_grams(grams, mode), target @ other_grams(crosses, mode)
            factors[mode] = factor = lapack.dgesv(_damped(gram), pull.T)[2].T
            grams[mode], crosses[mode] = factor.T @ factor, target.T @ factor
        return factors, self.square - 2 * np.vdot(pull, factor) + np.vdot(gram, grams[-1])

    def _approach(self, start: Factors, goal: float) -> tuple[Factors, float]:
        """Sweep with momentum until the squared distance reaches `goal`, or clearly will not."""
        (best, distance), previous, streak = self._sweep(start), start, 0
        history = [distance]
        while history[-1] > goal and len(history) < _MOST_SWEEPS:
            if len(history) > _WINDOW:
                pace = np.log(history[-1 - _WINDOW] / history[-1]) / _WINDOW
                if pace * (_MOST_SWEEPS - len(history)) < np.log(history[-1] / goal):
                    break
            momentum = streak / (streak + 3)
            leap = [a + momentum * (a - b) for a, b in zip(best, previous, strict=True)]
            moved, distance = self._sweep(leap)
            streak = streak + 1 if distance < history[-1] else 0
            if streak:
                previous, best = best, moved
            history.append(distance if streak else history[-1])
        return best, history[-1]
