"""A scale that changes along a series, as when a sensor is set to another unit.

The fillers give a variable one scale, and so err by about as much everywhere. Where its readings
move by far less than that, the line between a gap's neighbours is the better guess.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._enr.units import along
from ..._stored import stored
from ..._typing import Array
from ..fillers.interpolation import interpolate
from .base import Scale
from .series import SeriesGaps

if TYPE_CHECKING:
    from ..member import Filled

# The local scale is measured on so many steps between readings.
WINDOW = 8


def _steps(series: SeriesGaps) -> Array:
    """Return the size of the move to each reading, scaled to a single step of a random walk."""
    distances = np.diff(series.reading_places, prepend=-1)
    return np.sqrt(np.pi / 2) * abs(series.steps) / np.sqrt(distances)


def step_sizes(series: SeriesGaps) -> Array:
    """Return the standard deviation of one step, over the window that ends at each reading.

    It is NaN if the window reaches beyond the series.
    """
    padded = np.concatenate([np.full(WINDOW, np.nan), _steps(series)])
    return np.convolve(padded, np.full(WINDOW, 1 / WINDOW), "valid")[1:]


def _calmer_side(series: SeriesGaps, lengths: Array) -> Array:
    """Return the size of a step beside each gap, or NaN if too few readings show it.

    The calmer side counts, since the other may hold the change of scale itself. A side is measured
    over twice the gap's length, or two quiet nights would erase the day between them.
    """
    totals = np.concatenate([[0], np.nancumsum(_steps(series))])
    fewest = np.maximum(WINDOW, lengths)
    window = np.maximum(WINDOW, 2 * lengths)
    first = np.searchsorted(series.reading_series, series.gap_series) + 1
    end = np.searchsorted(series.reading_series, series.gap_series, "right")
    before = np.maximum(series.following - window, first), series.following
    after = series.following + 1, np.minimum(series.following + 1 + window, end)
    sizes = []
    for start, stop in (before, after):
        sums = totals[stop] - totals.take(start, mode="clip")
        sizes.append(sums / np.where(stop - start >= fewest, stop - start, np.nan))
    return np.fmin(*sizes)


def line_errors(values: Array, time: int) -> Array:
    """Return the standard error of a straight line across each gap, or NaN if it is not known."""
    series = SeriesGaps(values, time)
    size = _calmer_side(series, series.gap_lengths)
    since = series.gap_places - series.beside_gaps(series.reading_places, -1)
    until = series.beside_gaps(series.reading_places, 0) - series.gap_places
    # The change may also lie within the gap.
    size = np.maximum(size, np.nan_to_num(abs(series.after - series.before) / (since + until)))
    # These are the errors of a random walk that is tied to a reading at one end or at both.
    precision = np.nan_to_num(1 / since) + np.nan_to_num(1 / until)
    return series.with_gaps(np.array(np.nan), size / np.sqrt(precision))


def line_weights(errors: Array, blend_errors: Array) -> Array:
    """Weigh a line that has these `errors` against the blend, by their inverse variances."""
    return (blend_errors / np.hypot(blend_errors, errors)) ** 2


@stored("changing scale")
@dataclass(frozen=True)
class ChangingScale(Scale):
    """The `sizes` are the blend's errors where a variable is calm, in the data's units."""

    name = "changing"
    title = "a scale that changes"

    time: int
    quantiles: Array
    """Evenly spaced quantiles of the validation errors, over those of `line_errors`.

    The first row is for the gaps that the blend fills, and the second for those that the line does.
    """

    def _line(self, filled: "Filled") -> tuple[Array, Array]:
        """Return the straight line's errors, and its weight beside the blend."""
        values = filled.batch.on_host
        errors = line_errors(values, self.time)
        applies = self.cells(values.ndim) & ~np.isnan(errors) & filled.structure.ordered[self.time]
        errors = np.where(applies, errors, 0)
        sizes = along(np.where(self.sizes, self.sizes, 1), self.mode, values.ndim)
        return errors, applies * line_weights(errors, sizes)

    def refill(self, fills: Array, filled: "Filled") -> Array:
        _, weights = self._line(filled)
        line = interpolate(filled.batch.on_host, self.time)
        return np.where(weights > 0, fills + weights * (line - fills), fills)

    def half_widths(self, widths: Array, coverage: float, filled: "Filled") -> Array:
        # The validation errors mix calm and wild stretches, and are of the right size in neither.
        errors, weights = self._line(filled)
        levels = np.linspace(0, 1, self.quantiles.shape[1])
        wild, calm = (np.interp(coverage, levels, row) for row in self.quantiles)
        return np.where(errors > 0, errors * (wild + weights * (calm - wild)), widths)
