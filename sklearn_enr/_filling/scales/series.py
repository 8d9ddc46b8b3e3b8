"""The readings on both sides of each gap in some series."""

from functools import cached_property

import numpy as np

from ..._typing import Array


class SeriesGaps:
    """The series of a tensor along `mode`, laid end to end and split into readings and gaps."""

    def __init__(self, values: Array, mode: int) -> None:
        self.mode = mode
        self.shape = values.shape
        self.length = values.shape[mode]
        flat = self._flat(values)
        is_gap = np.isnan(flat)
        self.gap_places = np.flatnonzero(is_gap)
        self.reading_places = np.flatnonzero(~is_gap)
        self.readings = flat[self.reading_places].astype(float)
        self.gap_series = self.gap_places // self.length
        self.reading_series = self.reading_places // self.length
        self.n_series = len(flat) // self.length
        # For each gap, this is the number of the first reading after it.
        self.following = self.gap_places - np.arange(len(self.gap_places))

    def _flat(self, tensor: Array) -> Array:
        return np.moveaxis(np.broadcast_to(tensor, self.shape), self.mode, -1).ravel()

    def at_gaps(self, tensor: Array) -> Array:
        return self._flat(tensor)[self.gap_places]

    def by_series(self, tensor: Array) -> Array:
        """Return one value for each series, from a tensor that is constant along the mode."""
        return np.broadcast_to(tensor, self.shape).take(0, self.mode).ravel()

    def with_gaps(self, tensor: Array, at_gaps: Array) -> Array:
        """Return a copy of `tensor` with these values in the gaps."""
        moved = np.moveaxis(np.broadcast_to(tensor, self.shape), self.mode, -1)
        result = np.array(moved, float, order="C")
        result.ravel()[self.gap_places] = at_gaps
        return np.moveaxis(result, -1, self.mode)

    def beside_gaps(self, per_reading: Array, offset: int) -> Array:
        """Look up each gap's next reading for `offset` 0, its last for -1, and so on.

        The result is NaN where the series has no such reading.
        """
        numbers = (self.following + offset).clip(-1, len(self.readings))
        exists = np.append(self.reading_series, -1)[numbers] == self.gap_series
        return np.where(exists, np.append(per_reading, 0)[numbers], np.nan)

    @cached_property
    def gap_lengths(self) -> Array:
        """The length of the run that each gap lies in."""
        runs = self.following + self.gap_series
        return np.bincount(runs)[runs]

    @cached_property
    def before(self) -> Array:
        return self.beside_gaps(self.readings, -1)

    @cached_property
    def after(self) -> Array:
        return self.beside_gaps(self.readings, 0)

    @cached_property
    def steps(self) -> Array:
        """The change from the reading before to each reading. The first of a series has NaN."""
        steps = np.diff(self.readings, prepend=np.nan)
        steps[np.diff(self.reading_series, prepend=-1) != 0] = np.nan
        return steps

    def running_max(self, at_gaps: Array, backwards: bool = False) -> Array:
        """Return the largest value so far within each run of gaps."""
        runs = self.following + self.gap_series
        result = np.array(at_gaps, float)
        view = result
        if backwards:
            runs = runs[::-1]
            view = result[::-1]
        # Each pass doubles the number of cells that a value has been carried over.
        shift = 1
        while shift < len(runs):
            same_run = runs[shift:] == runs[:-shift]
            if not same_run.any():
                break
            np.maximum(view[shift:], view[:-shift].copy(), out=view[shift:], where=same_run)
            shift *= 2
        return result
