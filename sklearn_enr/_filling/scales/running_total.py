"""The scale of a meter, which only rises until it is reset."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._enr.units import along
from ..._stored import stored
from ..._typing import Array
from .base import Scale
from .series import SeriesGaps

if TYPE_CHECKING:
    from ..member import Filled

# A meter may be corrected or exchanged once, and once more for so many rises.
_RISES_PER_CORRECTION = 100


class Moves(NamedTuple):
    """How often each series moves in each way, from one reading to the next."""

    rises: Array
    resets: Array
    """Falls that go at least half of the way to zero."""
    corrections: Array
    """All other falls."""

    @classmethod
    def of(cls, series: SeriesGaps) -> "Moves":
        falls = series.steps < 0
        resets = falls & (abs(series.readings) <= -series.steps)
        kinds = series.steps > 0, resets, falls & ~resets
        return cls(*(np.bincount(series.reading_series, each, series.n_series) for each in kinds))

    @property
    def suit_a_total(self) -> Array:
        return self.corrections <= 1 + self.rises / _RISES_PER_CORRECTION


def _rising(series: SeriesGaps, at_gaps: Array) -> Array:
    """Make each run of gaps rise. Values that already do are not changed."""
    highest_so_far = series.running_max(at_gaps)
    lowest_to_come = -series.running_max(-at_gaps, backwards=True)
    return (highest_so_far + lowest_to_come) / 2


def _between_readings(series: SeriesGaps, at_gaps: Array) -> Array:
    """Make each run of gaps rise from the reading before it to the reading after it."""
    return np.fmin(np.fmax(_rising(series, at_gaps), series.before), series.after)


def _across_a_reset(series: SeriesGaps, at_gaps: Array) -> Array:
    """Make each run rise from the reading before it, fall once, and rise to the one after it."""
    is_low = at_gaps < (series.before + series.after) / 2
    was_reset = series.running_max(is_low) > 0
    until_reset = series.running_max(np.fmax(at_gaps, series.before))
    since_reset = -series.running_max(-np.fmin(at_gaps, series.after), backwards=True)
    return np.where(was_reset, since_reset, until_reset)


@stored("running total")
@dataclass(frozen=True)
class RunningTotal(Scale):
    """Gaps lie between the readings on their two sides, and rise along the mode `time`.

    Like a bound that was found, this gives way in a series whose readings refute it. The
    `sizes` are the longest gaps that it applies to, since a longer one may hide a regular reset.
    """

    name = "total"
    title = "a running total"

    time: int

    def _forwards(self, tensor: Array, filled: "Filled") -> Array:
        """Reverse a tensor of the batch if its dates run backwards."""
        clock = filled.batch.clocks.get(self.time)
        if clock is not None and clock.local[-1] < clock.local[0]:
            return np.flip(tensor, self.time)
        return tensor

    def _series(self, filled: "Filled") -> tuple[SeriesGaps, Array]:
        """Return the batch's series, and mark the gaps that are in running totals."""
        values = self._forwards(filled.batch.on_host, filled)
        series = SeriesGaps(values, self.time)
        is_total = series.by_series(self.cells(values.ndim)) & Moves.of(series).suit_a_total
        longest = series.by_series(along(self.sizes, self.mode, values.ndim))
        applies = is_total[series.gap_series] & (series.gap_lengths <= longest[series.gap_series])
        return series, applies & filled.structure.ordered[self.time]

    def constrain(self, tensor: Array, filled: "Filled") -> Array:
        series, in_total = self._series(filled)
        tensor = self._forwards(tensor, filled)
        given = series.at_gaps(tensor)
        has_reset = series.after < series.before
        kept = np.where(has_reset, _across_a_reset(series, given), _between_readings(series, given))
        return self._forwards(series.with_gaps(tensor, np.where(in_total, kept, given)), filled)

    def constrain_band(self, lower: Array, upper: Array, filled: "Filled") -> tuple[Array, Array]:
        series, in_total = self._series(filled)
        has_reset = series.after < series.before
        was_to_zero = series.after <= series.before / 2
        start = np.where(was_to_zero, np.fmin(series.after, 0), series.after)

        # Nothing shows when a meter was reset, so the band holds both of its levels.
        bounds = []
        for bound, widen, level in (lower, np.fmin, start), (upper, np.fmax, series.before):
            bound = self._forwards(bound, filled)
            given = series.at_gaps(bound)
            widened = _rising(series, widen(given, level))
            kept = np.where(has_reset, widened, _between_readings(series, given))
            bound = series.with_gaps(bound, np.where(in_total, kept, given))
            bounds.append(self._forwards(bound, filled))
        return bounds[0], bounds[1]
