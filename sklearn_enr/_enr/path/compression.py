"""The same model in fewer components, found without touching the data.

Components can share out what one of them could do alone, and a weak penalty is slow to merge them.
Least squares between two CP models needs only products of their factors, and within the span of
the larger one's vectors those are rank x rank. So hundreds of sweeps cost next to nothing.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from ..._observations.base import other_grams
from ..._typing import Array, Factors
from ...solvers._penalty import keep_columns

_MOST_SWEEPS = 1000
# The rate of convergence is measured over this many sweeps.
_WINDOW = 8
# Relative distances below this are lost in the rounding of a single-precision fit.
_FINEST = 1e-6


def _damped(gram: Array) -> Array:
    """Add just enough to the diagonal that the matrix can be inverted."""
    return gram + np.diag(1e-13 * gram.diagonal() + 1e-100)


def _is_hopeless(distances: list[float], goal: float) -> bool:
    """Whether, at their recent rate of decay, the distances would miss the goal."""
    if len(distances) <= _WINDOW:
        return False
    rate = np.log(distances[-1 - _WINDOW] / distances[-1]) / _WINDOW
    sweeps_left = _MOST_SWEEPS - len(distances)
    return bool(rate * sweeps_left < np.log(distances[-1] / goal))


@dataclass
class Compression:
    """A model and an approximation of it, both as coordinates in the span of its vectors."""

    bases: list[Array]
    """An orthonormal basis of that span, for each mode."""
    target: Factors
    squared_norm: float
    """The squared norm of `target`."""
    dtype: np.dtype
    current: Factors
    distance: float = 0.0
    """The squared distance from `current` to `target`."""

    @classmethod
    def of(cls, factors: Factors) -> "Compression":
        """The approximation starts as the model itself."""
        decompositions = [np.linalg.qr(factor.astype(float)) for factor in factors]
        bases = [q for q, _ in decompositions]
        target = [r for _, r in decompositions]
        squared_norm = float(reduce(np.multiply, [f.T @ f for f in target]).sum())
        return cls(bases, target, squared_norm, factors[0].dtype, current=list(target))

    @property
    def rank(self) -> int:
        return self.current[0].shape[1]

    @property
    def factors(self) -> Factors:
        """The approximation, in the original coordinates."""
        return [(q @ f).astype(self.dtype) for q, f in zip(self.bases, self.current, strict=True)]

    def drop_one(self, budget: float) -> float:
        """Lose a component if that adds at most `budget` to the squared distance.

        Returns what it adds, as a multiple of the budget.
        """
        budget = max(budget, _FINEST**2 * self.squared_norm)
        smaller, distance = self._approach(self._without_one(), self.distance + budget)
        cost = (distance - self.distance) / budget
        if cost <= 1:
            self.current = smaller
            self.distance = distance
        return cost

    def _without_one(self) -> Factors:
        """Drop the component that the others best make up for by changing in one mode.

        With G the product of the other modes' Gram matrices, dropping the vector a in column c
        costs |a|^2 / inv(G)[c, c], once the remaining vectors have taken their shares of it.
        """
        grams = [f.T @ f for f in self.current]
        inverses = [np.linalg.inv(_damped(other_grams(grams, j))) for j in range(len(grams))]
        costs = [g.diagonal() / abs(i.diagonal()) for g, i in zip(grams, inverses, strict=True)]
        mode, column = divmod(int(np.argmin(costs)), self.rank)
        shares = inverses[mode][column] / inverses[mode][column, column]
        factors = list(self.current)
        factors[mode] = factors[mode] - np.outer(factors[mode][:, column], shares)
        return keep_columns(factors, np.arange(self.rank) != column)

    def _sweep(self, factors: Factors) -> tuple[Factors, float]:
        """Solve least squares on each mode in turn, and return the squared distance too."""
        factors = list(factors)
        grams = [f.T @ f for f in factors]
        crosses = [t.T @ f for t, f in zip(self.target, factors, strict=True)]
        for mode, target in enumerate(self.target):
            # The normal equations are factor @ gram = right_side.
            gram = other_grams(grams, mode)
            right_side = target @ other_grams(crosses, mode)
            factor = lapack.dgesv(_damped(gram), right_side.T)[2].T
            factors[mode] = factor
            grams[mode] = factor.T @ factor
            crosses[mode] = target.T @ factor
        # |T - M|^2 = |T|^2 - 2 <T, M> + |M|^2, and the last mode's equations hold both terms.
        distance = self.squared_norm - 2 * np.vdot(right_side, factor) + np.vdot(gram, grams[-1])
        return factors, distance

    def _approach(self, start: Factors, goal: float) -> tuple[Factors, float]:
        """Sweep with momentum until the squared distance reaches `goal`, or clearly will not."""
        previous = start
        best, distance = self._sweep(start)
        distances = [distance]
        streak = 0
        while distance > goal and len(distances) < _MOST_SWEEPS:
            if _is_hopeless(distances, goal):
                break
            # Nesterov's momentum, which starts again from zero after a sweep that fails.
            momentum = streak / (streak + 3)
            ahead = [a + momentum * (a - b) for a, b in zip(best, previous, strict=True)]
            moved, moved_distance = self._sweep(ahead)
            if moved_distance < distance:
                streak += 1
                previous = best
                best = moved
                distance = moved_distance
            else:
                streak = 0
            distances.append(distance)
        return best, distance
