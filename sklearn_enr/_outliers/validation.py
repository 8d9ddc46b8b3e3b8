"""Validation on entries among which there are outliers."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .. import _tuning as tuning
from .._filling.units import robust_spread
from .._observations import Entries, model_at
from .._typing import Array, Factors
from .._validation.validation_set import Gain, ValidationSet
from .noise import ALARM, LEAST_NOISE, outlier_boundary


def _bulk_centre(residuals: Array) -> float:
    """The mean of the residuals that lie near their median, which one-sided outliers do not."""
    offsets = residuals - (median := float(np.median(residuals)))
    return median + float(offsets[abs(offsets) <= ALARM * robust_spread(offsets)].mean())


class RobustValidationSet(ValidationSet):
    """Judges by the bulk of the residuals."""

    def _describe(self, values: Array) -> None:
        median = float(np.median(values))
        self._background = (
            median if tuning.COMMON_VALUE_SHARE <= np.mean(values == median) < 1 else np.nan
        )
        self._foreground = values != self._background
        self._deviations = abs(values - median)
        self.variation = self.spread(self._deviations)
        self.least_level = max(LEAST_NOISE * self.variation, self.least_level)
        self._tail = self.reach = tuning.TAIL_STEP**2 * self.variation
        """How far the values' tail extends without a break."""
        while (
            np.mean(
                (self._deviations > self.reach)
                & (self._deviations <= tuning.TAIL_STEP * self.reach)
            )
            > tuning.TAIL_SHARE
        ):
            self.reach *= tuning.TAIL_STEP

    @property
    def precision(self) -> float:
        return self.least_level / 10

    def cutoff(self, threshold: float) -> float:
        """Where a loss with this threshold turns flat."""
        return max(
            tuning.GROSS_RESIDUAL * (self.variation or 1),
            self.reach,
            tuning.ROBUST_LOSS_WIDTH * threshold,
        )

    def spread(self, residuals: Array) -> float:
        return robust_spread(residuals[self._foreground])

    def boundary(self, residuals: Array) -> float:
        """The size at which these residuals turn into outliers."""
        residuals = residuals[self._foreground]
        return outlier_boundary(residuals - np.median(residuals))

    @cached_property
    def _trained_on(self) -> Entries:
        train = self.trains[0]
        entries = train.some(len(self.entries.values), self.seed + 1)
        return entries.take(entries.values != self._background)

    def leverage(self, model: Factors, spread: float) -> float:
        """The share of a typical residual, of this `spread`, that goes once an entry is fitted."""
        entries = self._trained_on
        if not len(entries.values) or spread < self.least_level:
            return 0.0
        seen = robust_spread(entries.values - model_at(model, entries.indices.T))
        return max(1 - seen / spread, 0.0)

    def tail_levels(self, floor: float) -> Iterator[float]:
        """Noise levels from the top of a long tail down to the typical value; none without one."""
        level = self.reach if self.reach > self._tail else 0.0
        while (level := level / tuning.TAIL_STEP) > max(self.variation / 2, floor):
            yield level

    def explains_tail(self, residuals: Array) -> bool:
        """Whether a model's few largest values reach into the tail, and are mostly right."""
        fitted = abs(self.entries.values - residuals)
        right = (fitted > self._tail) & (abs(residuals) < fitted / 2)
        return bool(right[fitted >= np.quantile(fitted, 1 - tuning.TAIL_SHARE)].mean() > 0.5)

    def gain(self, new: Array, old: Array) -> Gain:
        """By the Geman-McClure loss, under which a move towards a far outlier gains nothing."""
        # Nearer outliers of one sign still reward a shift, so shifts are judged on the bulk.
        shifts = _bulk_centre(new), _bulk_centre(old)
        new, old = new - shifts[0], old - shifts[1]
        spreads = max(self.spread(new), 1e-12), max(self.spread(old), 1e-12)
        width = tuning.ROBUST_LOSS_WIDTH * min(spreads)
        saved = width**2 / (width**2 + new**2) - width**2 / (width**2 + old**2)
        saved = (width**2 * saved + shifts[1] ** 2 - shifts[0] ** 2) / spreads[1] ** 2
        mean = float(self.weights @ saved)
        return Gain(mean, float(np.linalg.norm(self.weights * (saved - mean))))
