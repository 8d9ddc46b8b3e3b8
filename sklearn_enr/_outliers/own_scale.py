"""The scale on which a variable's errors are about as large at one height as at another.

Counts, concentrations and prices vary more where they are high. On their own scale, a sensor that
reads a tenth is as far off on a quiet day as on a busy one, and a peak does not dwarf all else.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._enr.model import VALUE_LIMIT
from .._stored import stored
from .._typing import Array
from .windows import average, last_before, quantile

# The changes at zero are taken to be at least this share of those among the lower readings.
_LEAST_AT_ZERO = 0.2
# A variable is no amount, and stays straight, if more than this share of it is negative.
_MOST_NEGATIVE = 0.03
# A series must change this often to show its resolution.
_FEWEST_CHANGES = 5
# A logarithm is undone only up to this size, so that nothing overflows.
_LARGEST_LOG = 60


def units_of(series: Array) -> tuple[Array, Array]:
    """Return each series' median, and its spread with the largest deviations drawn in."""
    centres = quantile(series, 0.5)
    sizes = abs(series - centres)
    cap = quantile(np.where(sizes > 0, sizes, np.nan), 0.95)
    # A constant's own size is the only scale that follows its unit.
    cap = np.where(cap > 0, cap, np.where(centres != 0, abs(centres), 1))
    scales = cap * (np.sqrt(average(np.minimum(sizes / cap, 1) ** 2)) + 1e-3)
    # A series with no reading is taken to be like the typical one of the others.
    empty = np.isnan(series).all((0, 1), keepdims=True)
    if not empty.all():
        centres[empty] = np.median(centres[~empty])
        scales[empty] = np.median(scales[~empty])
    return centres, scales


def resolution_of(series: Array) -> Array:
    """Return the step in which each series moves, as a quantile of its changes."""
    changes = abs(series - last_before(series))
    moved = changes > 0
    # The more a series repeats itself, the more of its changes are single steps, however uneven.
    # So a rare shower is a step, and no spike.
    repeats = average(np.where(np.isnan(changes), np.nan, changes == 0))
    resolution = quantile(np.where(moved, changes, np.nan), np.maximum(repeats**3, 0.1))
    return resolution * (moved.sum((0, 1), keepdims=True) >= _FEWEST_CHANGES)


def _median_where(values: Array, mask: Array) -> Array:
    return quantile(np.where(mask, values, np.nan), 0.5)


def _bends(heights: Array) -> Array:
    """Fit a line to the typical change between readings, in the lower half and the upper half.

    The result is the line's slope over its value at zero. It is zero unless the changes grow.
    """
    before = last_before(heights)
    changes = abs(heights - before)
    levels = np.where(changes > 0, heights / 2 + before / 2, np.nan)
    middle = quantile(levels, 0.5)
    low_level = _median_where(levels, levels <= middle)
    low_change = _median_where(changes, levels <= middle)
    rise = _median_where(changes, levels > middle) - low_change
    run = _median_where(levels, levels > middle) - low_level
    is_an_amount = (quantile(heights, _MOST_NEGATIVE) >= -1e-3 * low_change) & (low_level > 0)
    with np.errstate(all="ignore"):
        at_zero = np.maximum(low_change - rise / run * low_level, _LEAST_AT_ZERO * low_change)
        bends = (low_change / at_zero - 1) / low_level
    return np.where(is_an_amount & (rise > 0), bends, 0)


@stored("own scale")
@dataclass(frozen=True)
class OwnScale:
    """The curve ``log1p(bends * (x - origins)) / bends``, centred and scaled.

    It is straight below the origin, and where the bend is zero. Each series has its own numbers.
    """

    origins: Array
    bends: Array
    centres: Array
    scales: Array

    @classmethod
    def of(cls, series: Array, origins: Array) -> "OwnScale":
        """Measure an array shaped (samples, steps, *series), whose true zero is at `origins`."""
        with np.errstate(over="ignore"):
            bends = _bends(series - origins)
        curve = cls(origins, bends, np.zeros_like(bends), np.ones_like(bends))
        centres, scales = units_of(curve._bent(series))
        return replace(curve, centres=centres, scales=scales)

    def _bent(self, series: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            growth = (self.bends * (series - self.origins)).clip(0)
        logs = np.log1p(growth) / np.where(self.bends > 0, self.bends, 1)
        return np.where(growth > 0, self.origins + logs, series)

    def forward(self, series: Array) -> Array:
        """Put readings on this scale, on which each series has about centre 0 and spread 1."""
        with np.errstate(over="ignore"):
            result = (self._bent(series) - self.centres) / self.scales
        return result.clip(-VALUE_LIMIT, VALUE_LIMIT)

    def _logs(self, values: Array) -> Array:
        heights = self.centres + self.scales * values - self.origins
        return (self.bends * heights).clip(0, _LARGEST_LOG)

    def inverse(self, values: Array) -> Array:
        """Undo `forward`."""
        logs = self._logs(values)
        heights = np.expm1(logs) / np.where(self.bends > 0, self.bends, 1)
        return np.where(logs > 0, self.origins + heights, self.centres + self.scales * values)

    def unit_at(self, values: Array) -> Array:
        """Return the size of one unit of this scale at these `values`, in the readings' units."""
        return self.scales * np.exp(self._logs(values))
