"""Statistics of arrays shaped (samples, steps, *series), which may have gaps."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from .._filling.fillers.interpolation import interpolate
from .._typing import Array

# A long excursion is a habit if it comes once in this many steps, and this many times besides.
_HABIT_STEPS = 3000
_HABIT_COUNT = 4
# An alarm is at this multiple of the habit.
_BEYOND_HABIT = 1.8


def quantile(values: Array, share: float | Array, own: bool = False) -> Array:
    """Return each series' quantile over all samples or in its `own`, or zero if it is empty."""
    pooled = values if own else values.reshape(1, -1, *values.shape[2:])
    counts = np.count_nonzero(~np.isnan(pooled), axis=1, keepdims=True)
    places = np.round(share * (counts - 1)).clip(0).astype(int)
    return np.nan_to_num(np.take_along_axis(np.sort(pooled, axis=1), places, 1))


def average(values: Array) -> Array:
    """Return each series' mean over all samples. It is zero for an empty series."""
    counts = np.count_nonzero(~np.isnan(values), axis=(0, 1), keepdims=True)
    return (np.nansum(values, (0, 1), float, keepdims=True) / counts.clip(1)).astype(values.dtype)


def without_repeats(values: Array) -> Array:
    """Return the `values` with a gap in place of each one that equals the step before it."""
    return np.where(values == np.roll(values, 1, axis=1), np.nan, values)


def packed(values: Array) -> Array:
    """Move each series' readings to its start, in their order, and its gaps to its end."""
    return np.take_along_axis(values, np.argsort(np.isnan(values), axis=1, kind="stable"), 1)


def peaks(values: Array) -> Array:
    """Mark the entries that lie further outside the bulk of their series than the bulk is wide.

    They may be real. But a few of them would drown all else in a variance or a spectrum.
    """
    # A repeated value counts once, or every shower would be a peak beside the dry spells.
    changing = without_repeats(values)
    low = quantile(changing, 0.05, own=True)
    high = quantile(changing, 0.95, own=True)
    margin = np.where(high > low, high - low, np.inf)
    return (values < low - margin) | (values > high + margin)


def habit(sizes: Array, steps: int = _HABIT_STEPS, fewest: int = _HABIT_COUNT) -> Array:
    """Return a size that is well beyond the habit of each series.

    The `sizes` are those of events, and zero or NaN between them. A habit is what a series does
    once in so many `steps`, and `fewest` times besides. A quantile of the entries would take a
    long fault for a habit, but here it is only one event.
    """
    pooled = np.nan_to_num(sizes).reshape(1, -1, *sizes.shape[2:])
    place = max(pooled.shape[1] - fewest - pooled.shape[1] // steps, 0)
    return _BEYOND_HABIT * np.partition(pooled, place, axis=1)[:, place : place + 1]


def rolling_median(values: Array, width: int) -> Array:
    """Return the median of an odd `width` of steps around each, once gaps are interpolated."""
    lines = np.moveaxis(np.nan_to_num(interpolate(values, 1)), 1, -1)
    half = width // 2
    # SciPy's quick method is for one axis only, so the series are laid end to end.
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(half, half)], "reflect")
    medians = median_filter(padded.ravel(), width).reshape(padded.shape)
    return np.moveaxis(medians[..., half:-half], -1, 1)


def rolling_mean(values: Array, width: int) -> Array:
    """Return the mean of the readings in a `width` of steps around each step, or zero with none."""
    seen = ~np.isnan(values)
    totals = uniform_filter1d(np.where(seen, values, 0), width, 1, mode="constant")
    shares = uniform_filter1d(seen.astype(values.dtype), width, 1, mode="constant")
    return totals / np.maximum(shares, 0.5 / width)


def mean_around(sizes: Array, weights: Array, reach: int | None) -> Array:
    """Return the weighted mean of the other entries within `reach` steps of each entry.

    With no `reach`, it is the mean of the other series at the same step.
    The `sizes` are about 1, and one more of that size steadies the mean where there are few.
    """

    def others(terms: Array) -> Array:
        if reach is None:
            return terms.sum(tuple(range(2, terms.ndim)), keepdims=True) - terms
        width = 2 * reach + 1
        return (uniform_filter1d(terms, width, 1, mode="constant") * width - terms).clip(0)

    return (others(sizes * weights) + 1) / (others(weights) + 1)


def last_before(values: Array) -> Array:
    """Return the last observation before each step; NaN if there is none."""
    shifted = np.concatenate([np.full_like(values[:, :1], np.nan), values[:, :-1]], 1)
    steps = np.arange(values.shape[1]).reshape(-1, *[1] * (values.ndim - 2))
    latest = np.maximum.accumulate(np.where(np.isnan(shifted), 0, steps), 1)
    return np.take_along_axis(shifted, latest, 1)


def neighbours(values: Array) -> tuple[Array, Array]:
    """Return the last observation before each step and the first after it; NaN if there is none."""
    return last_before(values), last_before(values[:, ::-1])[:, ::-1]


class Readings:
    """The observed entries as one line of readings after another, so that gaps are passed over."""

    def __init__(self, seen: Array) -> None:
        self.seen = np.moveaxis(seen, 1, -1)
        self.lines = np.flatnonzero(self.seen) // seen.shape[1]
        """The number of each reading's line. Every series of every sample is one."""

    def take(self, values: Array) -> Array:
        """Return the observed entries, one series after another."""
        return np.moveaxis(values, 1, -1)[self.seen]

    def put(self, entries: Array) -> Array:
        """Undo `take`, with zero in the gaps."""
        result = np.zeros(self.seen.shape, entries.dtype)
        result[self.seen] = entries
        return np.moveaxis(result, -1, 1)


class Runs(Readings):
    """The runs of equal `labels` in each series, passing over its gaps."""

    def __init__(self, labels: Array, seen: Array) -> None:
        super().__init__(seen)
        own = self.take(labels)
        is_first = np.diff(self.lines, prepend=-1) != 0
        self.starts = np.flatnonzero(is_first | (own != np.roll(own, 1)))
        self.lengths = np.diff(self.starts, append=len(own))

    def over(self, operation: np.ufunc, entries: Array) -> Array:
        """Reduce each run by `operation`, and give every entry the result of its run."""
        if not len(entries):
            return entries
        return operation.reduceat(entries, self.starts).repeat(self.lengths)

    def mean(self, entries: Array) -> Array:
        """Give every entry the mean of its run."""
        return self.over(np.add, entries) / self.lengths.repeat(self.lengths)

    def peaks(self, sizes: Array) -> Array:
        """Return each run's largest size at its first entry, and zero elsewhere."""
        entries = self.take(sizes)
        peaks = np.zeros_like(entries)
        peaks[self.starts] = self.over(np.maximum, entries)[self.starts]
        return self.put(peaks)
