"""Validation on entries among which there are outliers."""

import numpy as np

from .._typing import Array
from .validation_set import Gain, ValidationSet, huber_gain

# In robust standard deviations: where the held-out loss turns linear, and what is a clear outlier.
_HUBER_WIDTH, _CLEAR = 4, 12
_GROSS = 50
# Where a long tail begins, in robust standard deviations, and a share too small to make one.
_TAIL, _FEW = 9, 0.005
# The share of all entries by which large residuals of one sign must outnumber the others.
_LOPSIDED = 0.08


def robust_spread(residuals: Array) -> float:
    """The median absolute residual, scaled to match a normal standard deviation."""
    return 1.4826 * float(np.median(abs(residuals)))


def _reach(deviations: Array, typical: float) -> float:
    """How far a tail extends without a break, or zero if there is none."""
    reach = start = _TAIL * typical
    while np.mean((deviations > reach) & (deviations <= 3 * reach)) > _FEW:
        reach *= 3
    return reach if reach > start else 0.0


def _centre(residuals: Array) -> float:
    """Where the bulk of the residuals lie: Tukey's biweight location."""
    centre = float(np.median(residuals))
    width = 3 * robust_spread(residuals - centre)
    for _ in range(4 if width else 0):
        offsets = (residuals - centre).clip(-width, width)
        centre += np.average(offsets, weights=(1 - (offsets / width) ** 2) ** 2)
    return centre


class RobustValidationSet(ValidationSet):
    """Judges by the bulk of the residuals."""

    def _describe(self, values: Array) -> None:
        # A background of one value, such as zero, is easy to fit and would make medians zero.
        self._foreground = values != np.median(values)
        self._foreground |= self._foreground.mean() > 0.75 or not self._foreground.any()
        self.variation = self.spread(values - np.median(values))
        # The search ignores residuals this large, so that no component chases a stuck sensor.
        self.cutoff = _GROSS * (self.variation or 1)
        self._deviations = abs(values - np.median(values))
        self.reach = _reach(self._deviations, self.variation)
        # On exact data a lower threshold gains nothing, and makes new samples hard to solve.
        self.least_level = max(1e-3 * self.variation, self.least_level)

    @property
    def precision(self) -> float:
        return 0.1 * self.least_level

    def allow_for_rounding(self, residuals: Array) -> None:
        """Stay above the rounding errors of a model's peaks, which would pass for outliers."""
        fitted = self.entries.values - residuals
        self.least_level = max(self.least_level, 3e-6 * float(np.quantile(abs(fitted), 0.999)))

    def spread(self, residuals: Array) -> float:
        return robust_spread(residuals[self._foreground])

    def explains_tail(self, residuals: Array) -> bool:
        """Whether a model gets more than a few of the farthest entries mostly right."""
        far = self._deviations > _TAIL * self.variation
        return bool(np.mean(far & (abs(residuals) < self._deviations / 2)) > _FEW)

    def is_lopsided(self, residuals: Array) -> bool:
        """Whether the large residuals mostly share a sign."""
        offsets = residuals - np.median(residuals)
        large = abs(offsets) > 3 * self.spread(offsets)
        return bool(abs(np.mean(np.sign(offsets) * large)) > _LOPSIDED)

    def gain(self, new: Array, old: Array) -> Gain:
        # Outliers of one sign reward any shift towards them, so shifts are judged on the bulk.
        shifts = _centre(new), _centre(old)
        new, old = new - shifts[0], old - shifts[1]
        # A narrow core would favour models that give up on every hard entry.
        spread = max(min(self.spread(new), self.spread(old)), 1e-12)
        sizes, width = np.minimum(abs(np.array([new, old])), self.cutoff), _HUBER_WIDTH * spread
        # A slight move towards a clear outlier is no gain. If they share a sign, it is bias.
        sizes[:, (sizes.min(axis=0) > _CLEAR * spread) & (abs(new - old) < 2 * spread)] = width
        most = 2 * self.spread(old) ** 2 or np.inf
        mean, deviations = huber_gain(sizes, self.weights, width, most, shifts)
        return Gain(mean, float(np.linalg.norm(np.bincount(self.groups, deviations))))
