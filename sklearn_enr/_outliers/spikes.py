"""Scores for single entries: the error of a fill from all the others, over a local spread."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._stored import stored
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


class Evidence(NamedTuple):
    """What is known at each entry, in its series' own spread."""

    values: Array
    """With gaps in place of the spikes."""
    fills: Array
    errors: Array
    trusted: Array
    """False in gaps and in suspect stretches."""
    spreads: Array | None
    """Those of the last turn. They bound what an error adds to the spreads around it."""


@stored("local spread")
@dataclass(frozen=True)
class LocalSpread:
    """A weighted sum of signs of roughness. Its arrays hold a value for each series."""

    usual: Array
    """The mean error."""
    cap: Array
    low: Array
    """Where the height of a fill is measured from."""
    weights: Array
    factor: Array

    @classmethod
    def of(cls, evidence: Evidence) -> "LocalSpread":
        sizes = np.where(evidence.trusted, abs(evidence.errors), np.nan)
        cap, low = quantile(sizes, _CAP), quantile(evidence.values, 0.05)
        usual = average(np.minimum(sizes, cap)) + 1e-4
        spread = cls(usual, cap, low, np.empty(0), np.ones_like(usual))
        signs = spread._signs(evidence)
        cells = np.random.default_rng(0).permutation(np.flatnonzero(evidence.trusted))[:_ENTRIES]
        columns = np.array([sign.ravel()[cells] for sign in signs], float) + 1e-9
        targets = (sizes / usual).ravel()[cells]
        # Multiplicative updates of the likelihood of exponential sizes keep the weights positive.
        weights = 1 / (len(signs) * columns.mean(1))
        for _ in range(_ROUNDS):
            means = weights @ columns + _QUIETEST / 5
            weights *= columns @ (np.minimum(targets, 2 * ALARM * means) / means**2)
            weights /= columns @ (1 / means)
        spread = replace(spread, weights=weights.astype(np.float32))
        tail = quantile(sizes / spread._sum(signs), _TAIL) / _NORMAL_TAIL
        return replace(spread, factor=np.maximum(tail, _NORMAL_MEAN))

    def _signs(self, evidence: Evidence) -> list[Array]:
        """What may tell the size of an entry's error, without the entry itself."""
        values, fills, errors, trusted, spreads = evidence
        sizes = (
            np.minimum(abs(errors), self.cap if spreads is None else ALARM * spreads) / self.usual
        )
        weights, (before, after) = trusted.astype(np.float32), neighbours(values)
        near, far, across = (mean_around(sizes, weights, reach) for reach in (_NEAR, _FAR, None))
        slopes, heights = np.nan_to_num(abs(after - before)) / self.usual, abs(fills - self.low)
        alone = [np.ones_like(sizes), heights, slopes, near, far]
        return [*alone, across, across * near, across * heights]

    def _sum(self, signs: list[Array]) -> Array:
        total = sum(weight * sign for weight, sign in zip(self.weights, signs, strict=True))
        return np.maximum(total + _QUIETEST / 5, _QUIETEST) * self.usual * self.factor

    def at(self, evidence: Evidence) -> Array:
        return np.hypot(self._sum(self._signs(evidence)), _FINEST)


def spike_scores(values: Array, errors: Array, spreads: Array) -> Array:
    """An entry scores beyond 2 only as far as it also stands out from its neighbours.

    Otherwise both sides of a real jump would be flagged, and so would a spike's neighbours.
    """
    signs, (before, after) = np.sign(errors), neighbours(values)
    alone = np.fmin(signs * (values - before), signs * (values - after))
    in_pair = signs * (values - rolling_median(values, 5))
    excess = np.fmax(alone, in_pair).clip(0)
    return signs * np.fmin(abs(errors), excess + 2 * spreads) / spreads
