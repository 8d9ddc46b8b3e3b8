"""Validation on entries among which there are outliers."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ... import _tuning as tuning
from ..._observations import Entries, model_at
from ..._typing import Array, Factors
from ..._validation import Gain, ValidationSet
from ..units import robust_spread
from .noise import ALARM, LEAST_NOISE, common_value, outlier_boundary


def _bulk_centre(residuals: Array) -> float:
    """The mean of the residuals that lie near their median, which one-sided outliers do not."""
    median = float(np.median(residuals))
    deviations = residuals - median
    in_bulk = abs(deviations) <= ALARM * robust_spread(deviations)
    return median + float(deviations[in_bulk].mean())


class RobustValidationSet(ValidationSet):
    """Compares models by the bulk of their residuals."""

    @cached_property
    def _common_value(self) -> float:
        return common_value(self.entries.values)

    @cached_property
    def _uncommon(self) -> Array:
        """True for the entries that spreads are measured on."""
        return self.entries.values != self._common_value

    @property
    def least_level(self) -> float:
        return max(LEAST_NOISE * self.variation, super().least_level)

    @property
    def precision(self) -> float:
        return self.least_level / 10

    def spread(self, residuals: Array) -> float:
        return robust_spread(residuals[self._uncommon])

    def gain(self, new: Array, old: Array) -> Gain:
        """By the Geman-McClure loss, under which a move towards a far outlier gains nothing."""
        # Nearer outliers of one sign would still reward a model for shifting towards them. So each
        # model's shift is measured on the bulk, taken out, and charged by its square.
        new_shift = _bulk_centre(new)
        old_shift = _bulk_centre(old)
        new = new - new_shift
        old = old - old_shift
        new_spread = max(self.spread(new), 1e-12)
        old_spread = max(self.spread(old), 1e-12)
        width = tuning.ROBUST_LOSS_WIDTH * min(new_spread, old_spread)
        # The loss of a residual r is w^2 (1 - w^2 / (w^2 + r^2)), which is r^2 near zero.
        saved = width**2 * (width**2 / (width**2 + new**2) - width**2 / (width**2 + old**2))
        saved = (saved + old_shift**2 - new_shift**2) / old_spread**2
        mean = float(self.weights @ saved)
        return Gain(mean, float(np.linalg.norm(self.weights * (saved - mean))))

    def boundary(self, residuals: Array) -> float:
        """The size at which these residuals turn into outliers."""
        residuals = residuals[self._uncommon]
        return outlier_boundary(residuals - np.median(residuals))

    @cached_property
    def _some_training_entries(self) -> Entries:
        entries = self.trains[0].some(len(self.entries.values), self.seed + 1)
        return entries.take(entries.values != self._common_value)

    def leverage(self, model: Factors, spread: float) -> float:
        """The share by which training residuals are smaller than the validation `spread`."""
        entries = self._some_training_entries
        if not len(entries.values) or spread < self.least_level:
            return 0.0
        training_spread = robust_spread(entries.values - model_at(model, entries.indices.T))
        return max(1 - training_spread / spread, 0.0)

    @property
    def tail_start(self) -> float:
        """Values further than this from their median are in the tail."""
        return tuning.TAIL_STEP**2 * self.variation

    @cached_property
    def tail_end(self) -> float:
        """How far the tail extends without a break."""
        values = self.entries.values
        deviations = abs(values - np.median(values))
        end = self.tail_start
        while True:
            in_next_step = (deviations > end) & (deviations <= tuning.TAIL_STEP * end)
            if in_next_step.mean() <= tuning.TAIL_SHARE:
                return end
            end *= tuning.TAIL_STEP

    def tail_levels(self, floor: float) -> Iterator[float]:
        """Noise levels from the end of a long tail down to the typical value; none without one."""
        if self.tail_end == self.tail_start:
            return
        level = self.tail_end / tuning.TAIL_STEP
        while level > max(self.variation / 2, floor):
            yield level
            level /= tuning.TAIL_STEP

    def explains_tail(self, residuals: Array) -> bool:
        """Whether a model's few largest values reach into the tail, and are mostly right."""
        fitted = abs(self.entries.values - residuals)
        largest = fitted >= np.quantile(fitted, 1 - tuning.TAIL_SHARE)
        right = (fitted > self.tail_start) & (abs(residuals) < fitted / 2)
        return bool(right[largest].mean() > 0.5)
