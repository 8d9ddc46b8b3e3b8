"""Validation on entries among which there are outliers."""

from functools import cached_property

import numpy as np

from ... import _tuning as tuning
from ..._observations import Entries, Loss, model_at
from ..._typing import Array, Factors
from ..._validation import Gain, ValidationSet
from ...solvers._penalty import keep_columns
from ..units import robust_spread
from .noise import ALARM, LEAST_NOISE, common_value, outlier_boundary


def _bulk_centre(residuals: Array) -> float:
    """Average the residuals that lie near their median, which one-sided outliers do not."""
    median = float(np.median(residuals))
    deviations = residuals - median
    in_bulk = abs(deviations) <= ALARM * robust_spread(deviations)
    return median + float(deviations[in_bulk].mean())


def _confirmed(model: Factors, test: Entries, loss: Loss) -> Factors:
    """Keep the components that clearly help at the `test` entries; `model` itself if all do."""
    parts = model[0][test.indices[:, 0]]
    for mode in range(1, len(model)):
        parts *= model[mode][test.indices[:, mode]]
    residuals = test.values - parts.sum(axis=1)
    weights = test.weights * loss.reweigh(residuals)[1]
    # Without a part c, a squared residual r^2 becomes (r + c)^2.
    pulls = weights * residuals
    squares = parts**2
    saved = 2 * pulls @ parts + weights @ squares
    standard_errors = 2 * np.sqrt(np.mean(pulls**2) * squares.sum(axis=0))
    helps = saved > tuning.CONFIRMED * standard_errors
    if helps.all():
        return model
    return keep_columns(model, helps)


class RobustValidationSet(ValidationSet):
    """A validation set that compares models by the bulk of their residuals."""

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
        """Compare by the Geman-McClure loss, where a move towards a far outlier gains nothing."""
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
        """Return the size at which these residuals turn into outliers."""
        residuals = residuals[self._uncommon]
        return outlier_boundary(residuals - np.median(residuals))

    @cached_property
    def _some_training_entries(self) -> Entries:
        entries = self.trains[0].some(len(self.entries.values), self.seed + 1)
        return entries.take(entries.values != self._common_value)

    def leverage(self, model: Factors, spread: float) -> float:
        """Return the share by which training residuals are smaller than the validation `spread`."""
        entries = self._some_training_entries
        if not len(entries.values) or spread < self.least_level:
            return 0.0
        training_spread = robust_spread(entries.values - model_at(model, entries.indices.T))
        return max(1 - training_spread / spread, 0.0)

    @cached_property
    def top(self) -> float:
        """The largest size of a value that no wide gap separates from the typical ones."""
        sizes = np.sort(abs(self.entries.values[self._uncommon]))
        sizes = sizes[len(sizes) // 2 :]
        below_a_gap = sizes[:-1][sizes[:-1] < sizes[1:] / tuning.GROSS_GAP]
        return float(below_a_gap.min(initial=sizes[-1]))

    def confirmed(self, models: list[Factors], loss: Loss) -> list[Factors]:
        """Return each split's model with only the components that its validation entries need."""
        return [_confirmed(*pair, loss) for pair in zip(models, self.tests, strict=True)]
