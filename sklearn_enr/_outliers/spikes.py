"""Scores for single entries: the error of a fill from all the others, over a local spread."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .noise import ALARM
from .windows import average, mean_around, neighbours, quantile, rolling_median

# The windows of the local spread reach this many steps to each side.
_NEAR, _FAR = 10, 60
# Errors beyond this quantile of their series count as that large, so outliers widen no spread.
_CAP = 0.97
# The spread is fitted to this many entries, in this many rounds.
_ENTRIES, _ROUNDS = 20_000, 30
# No spread is below this share of its series' mean error, nor this share of the series' own spread.
_QUIETEST, _FINEST = 0.5, 0.03
# Scores are matched to a normal's at this quantile, which is that many standard deviations out, but
# a spread is no less than a normal's, of that many mean errors.
_TAIL, _NORMAL_TAIL, _NORMAL_MEAN = 0.95, 1.96, 1.25


def _signs_of_roughness(
    sizes: Array, trusted: Array, values: Array, heights: Array, usual: Array
) -> list[Array]:
    """What may tell the size of an entry's error, without the entry itself."""
    weights, (before, after) = trusted.astype(np.float32), neighbours(values)
    near, far, across = (mean_around(sizes, weights, reach) for reach in (_NEAR, _FAR, None))
    slopes = np.nan_to_num(abs(after - before)) / usual
    return [
        np.ones_like(sizes),
        heights,
        slopes,
        near,
        far,
        across,
        across * near,
        across * heights,
    ]


@dataclass(frozen=True)
class LocalSpread:
    """A weighted sum of signs of roughness. Its arrays hold a value for each series.

    Part of the stored format.
    """

    usual: Array
    """The mean error."""
    cap: Array
    low: Array
    """Where the height of a fill is measured from."""
    weights: Array
    factor: Array

    @classmethod
    def of(cls, values: Array, fills: Array, errors: Array, trusted: Array) -> "LocalSpread":
        """From the `errors` that are `trusted`. `values` has gaps in place of the spikes."""
        sizes = np.where(trusted, abs(errors), np.nan)
        cap = quantile(sizes, _CAP)
        usual, low = average(np.minimum(sizes, cap)) + 1e-4, quantile(values, 0.05)
        signs = cls(usual, cap, low, np.empty(0), np.empty(0))._signs(
            values, fills, errors, trusted
        )
        cells = np.random.default_rng(0).permutation(np.flatnonzero(trusted))[:_ENTRIES]
        columns = np.array([sign.ravel()[cells] for sign in signs], float) + 1e-9
        targets = (sizes / usual).ravel()[cells]
        # Multiplicative updates of the likelihood of exponential sizes keep the weights positive.
        weights = 1 / (len(signs) * columns.mean(1))
        for _ in range(_ROUNDS):
            means = weights @ columns + _QUIETEST / 5
            weights *= columns @ (np.minimum(targets, 2 * ALARM * means) / means**2)
            weights /= columns @ (1 / means)
        spread = cls(usual, cap, low, weights.astype(np.float32), np.ones_like(usual))
        tail = quantile(sizes / spread._sum(signs), _TAIL) / _NORMAL_TAIL
        return cls(usual, cap, low, spread.weights, np.maximum(tail, _NORMAL_MEAN))

    def _signs(self, values: Array, fills: Array, errors: Array, trusted: Array) -> list[Array]:
        sizes = np.minimum(abs(errors), ALARM * self.cap) / self.usual
        return _signs_of_roughness(sizes, trusted, values, abs(fills - self.low), self.usual)

    def _sum(self, signs: list[Array]) -> Array:
        total = sum(weight * sign for weight, sign in zip(self.weights, signs, strict=True))
        return np.maximum(total + _QUIETEST / 5, _QUIETEST) * self.usual * self.factor

    def at(self, values: Array, fills: Array, errors: Array, trusted: Array) -> Array:
        return np.hypot(self._sum(self._signs(values, fills, errors, trusted)), _FINEST)


def spike_scores(values: Array, errors: Array, spreads: Array) -> Array:
    """An entry scores beyond 2 only as far as it also stands out from its neighbours.

    Otherwise both sides of a real jump would be flagged, and so would a spike's neighbours.
    """
    signs, (before, after) = np.sign(errors), neighbours(values)
    alone = np.fmin(signs * (values - before), signs * (values - after))
    in_pair = signs * (values - rolling_median(values, 5))
    excess = np.fmax(alone, in_pair).clip(0)
    return signs * np.fmin(abs(errors), excess + 2 * spreads) / spreads
