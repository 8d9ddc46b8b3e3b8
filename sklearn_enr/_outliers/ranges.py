"""The range of each variable. A value far outside it is a fault, whatever a model makes of it.

A range begins as the bulk of the values, and takes in every value that is within reach of it, again
and again. So a long tail belongs to the range, and only what lies beyond a wide gap is *absurd*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._enr.model import VALUE_LIMIT
from .._enr.units import NORMAL_MAD, along, median_units, slices_of
from .._filling.adapting import carried
from .._filling.screening.codes import is_usual_code
from .._observations import Entries
from .._stored import stored
from .._typing import Array

# The bulk is what remains without this share of the values at each end.
_TAILS = 0.04
# A range reaches this many of its own spans beyond each end.
_REACH = 1.5
# The span of fewer values than this is often small by chance, so it reaches much further.
_FEW_VALUES = 20
# A variable with no more distinct values than this holds codes, such as yes and no, if they repeat.
_MOST_CODES = 8
# In a later batch, a whole series may lie this many spans away.
_FURTHEST_LEVEL = 10
# Fewer readings than this show neither a range nor a level.
FEWEST_READINGS = 4


def _levels(values: Array, mode: int) -> Array:
    """Give each entry the median of its series along `mode`, or NaN if that has few readings."""
    readings = np.ma.masked_invalid(values)
    levels = np.ma.median(readings, mode, keepdims=True).filled(np.nan)
    levels[readings.count(mode, keepdims=True) < FEWEST_READINGS] = np.nan
    return np.broadcast_to(levels, values.shape)


def _without_error_codes(entries: Entries, mode: int | None, length: int) -> Entries:
    """Drop values such as -999, however common, where a variable has a range without them."""
    slices = slices_of(entries.indices, mode)
    is_plain = ~is_usual_code(entries.values)
    low = np.full(length, np.inf)
    high = np.full(length, -np.inf)
    np.minimum.at(low, slices[is_plain], entries.values[is_plain])
    np.maximum.at(high, slices[is_plain], entries.values[is_plain])
    # A code that is within reach of the rest is an ordinary value.
    with np.errstate(over="ignore", invalid="ignore"):
        beyond = np.maximum(low[slices] - entries.values, entries.values - high[slices])
        spans = (high - low)[slices]
    return entries.take(~((spans > 0) & (beyond > _REACH * spans)))


@stored("ranges")
@dataclass(frozen=True)
class Ranges:
    """The sound values of each slice of `mode`, or of all the data, lie from `low` to `high`."""

    mode: int | None
    low: Array
    high: Array
    reach: Array
    """How far outside its range a new value may lie, in spans."""
    codes: Array
    """The values of each variable that has only a few, as a row that is padded with NaN."""

    @classmethod
    def of(cls, entries: Entries, mode: int | None, length: int) -> "Ranges":
        """Measure the ranges of `length` variables on some entries, of which a few may be wrong."""
        entries = _without_error_codes(entries, mode, length)
        slices = slices_of(entries.indices, mode)
        entries = entries.take(np.lexsort([entries.values, slices]))
        slices = slices_of(entries.indices, mode)
        values = entries.values.astype(float)
        counts = np.bincount(slices, minlength=length)

        from_lowest = np.arange(len(values)) - (np.cumsum(counts) - counts)[slices]
        from_an_end = np.minimum(from_lowest, counts[slices] - 1 - from_lowest)
        in_bulk = from_an_end >= _TAILS * counts[slices]

        # If nearly every day is dry, the typical shower belongs to the bulk too.
        _, medians, spreads = median_units(entries, mode, length)
        distances = abs(values - medians[slices])
        has_company = np.bincount(slices, distances > 0, length) > 1
        in_bulk |= has_company[slices] & (distances / NORMAL_MAD <= spreads[slices])

        repeats = (from_lowest > 0) & (values == np.roll(values, 1))
        n_levels = np.bincount(slices, ~repeats, length)
        holds_codes = (n_levels <= _MOST_CODES) & (2 * n_levels < counts) & (mode is not None)
        in_bulk |= holds_codes[slices] & repeats

        reach = _REACH + (_FEW_VALUES / counts.clip(1)) ** 2
        medians = medians.astype(float)
        codes = np.full((length, _MOST_CODES), np.nan)
        bulk = cls(mode, medians, medians, reach, codes)._with(slices, values, in_bulk)
        grown = bulk._grown(slices, values)

        is_code = holds_codes[slices] & ~repeats & (grown._excess(slices, values) == 0)
        owners = slices[is_code]
        codes[owners, np.arange(len(owners)) - owners.searchsorted(owners)] = values[is_code]
        # Nothing is known of a variable that had next to no readings.
        reach = np.where(counts >= FEWEST_READINGS, reach, np.inf)
        return replace(grown, reach=reach, codes=codes)

    @property
    def holds_codes(self) -> Array:
        """Mark the variables with only a few values. A rare one is a fault only if absurd."""
        return ~np.isnan(self.codes[:, 0])

    @property
    def _spans(self) -> Array:
        # A constant's own size is the only scale that it has, and zero has none.
        sizes = np.where(self.low != 0, abs(self.low), 1)
        with np.errstate(over="ignore"):
            return np.where(self.high > self.low, self.high - self.low, sizes)

    def _with(self, slices: Array, values: Array, which: Array) -> "Ranges":
        """Return ranges that also hold the `values` that are marked by `which`."""
        low = self.low.copy()
        high = self.high.copy()
        np.minimum.at(low, slices[which], values[which])
        np.maximum.at(high, slices[which], values[which])
        return replace(self, low=low, high=high)

    def _grown(self, slices: Array, values: Array) -> "Ranges":
        """Take in the `values` that are within reach, until no more are."""
        ranges = self
        while True:
            excess = ranges._excess(slices, values)
            is_near = (excess != 0) & (abs(excess) <= 1)
            if not is_near.any():
                return ranges
            ranges = ranges._with(slices, values, is_near)
            slices = slices[abs(excess) > 1]
            values = values[abs(excess) > 1]

    def _excess(self, slices: Array, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            beyond = values - np.clip(values, self.low[slices], self.high[slices])
            return np.nan_to_num(beyond / self._spans[slices] / self.reach[slices])

    def _slices(self, values: Array, indices: Array | None) -> Array:
        if indices is None:
            return along(np.arange(len(self.low)), self.mode, values.ndim)
        return slices_of(indices, self.mode)

    def absurd(self, values: Array, indices: Array | None = None) -> Array:
        """Mark which `values` are absurd. They are a tensor, or its entries at `indices`."""
        slices = self._slices(values, indices)
        with np.errstate(over="ignore"):
            margins = self.reach * self._spans
            lowest = self.low - margins
            highest = self.high + margins
        return (values < lowest[slices]) | (values > highest[slices])

    def excess(self, values: Array, indices: Array | None = None) -> Array:
        """Tell how far out each absurd value lies, as a signed multiple of the reach.

        The result is zero at the other values.
        """
        absurd = self.absurd(values, indices)
        slices = np.broadcast_to(self._slices(values, indices), values.shape)
        excess = np.zeros(values.shape, np.float32)
        sizes = self._excess(slices[absurd], values[absurd])
        excess[absurd] = np.copysign(abs(sizes).clip(1.001, VALUE_LIMIT), sizes)
        return excess

    def are_codes(self, values: Array, indices: Array | None = None) -> Array:
        """Mark the entries of the variables that hold codes. The mask may need broadcasting."""
        return self.holds_codes[self._slices(values, indices)]

    def as_codes(self, fills: Array, which: Array, indices: Array | None = None) -> Array:
        """Move the `fills` that are marked by `which` to the nearest code, if they have any."""
        which = which & self.are_codes(fills, indices)
        codes = self.codes[np.broadcast_to(self._slices(fills, indices), fills.shape)[which]]
        nearest = np.nanargmin(abs(codes - fills[which][:, None]), axis=1)
        moved = fills.copy()
        moved[which] = codes[np.arange(len(codes)), nearest]
        return moved

    def with_series(self, values: Array, mode: int) -> "Ranges":
        """Take in every series along `mode` that moves, however far it lies from the others.

        It may be a large country, or a total. A series of one value may be an error code.
        """
        if not self.absurd(values).any():
            return self
        levels = _levels(values, mode)
        slices = np.broadcast_to(self._slices(values, None), values.shape)
        has_level = (values == levels).sum(mode, keepdims=True)
        moves = 2 * has_level < np.count_nonzero(~np.isnan(values), mode, keepdims=True)
        return self._with(slices, levels, moves & ~np.isnan(levels))

    def following(self, values: Array, ordered: Sequence[bool]) -> "Ranges":
        """Extend the ranges as far as any series in a tensor have moved on, without a wide gap.

        A flood that builds up is within reach step by step. A summer after a fit in winter is real
        because the whole of its series lies there.
        """
        if not any(ordered) or not self.absurd(values).any():
            return self
        slices = np.broadcast_to(self._slices(values, None), values.shape)
        levels = _levels(values, list(ordered).index(True))
        is_possible = abs(self._excess(slices, levels)) <= _FURTHEST_LEVEL / _REACH
        is_possible &= ~np.isnan(levels)
        return self._with(slices, levels, is_possible)._grown(slices.ravel(), values.ravel())

    def for_variables(self, positions: Array) -> "Ranges":
        """Return the ranges of the variables at these `positions`, where -1 is an unknown one."""
        return Ranges(
            self.mode,
            low=carried(self.low, positions, 0),
            high=carried(self.high, positions, 0),
            reach=carried(self.reach, positions, np.inf),
            codes=np.where(positions[:, None] >= 0, self.codes[positions], np.nan),
        )
