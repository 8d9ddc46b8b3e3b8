"""Statistics of arrays shaped (samples, steps, *series), which may have gaps."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from ..._filling.fillers.interpolation import interpolate
from ..._typing import Array


def quantile(values: Array, share: float | Array, own: bool = False) -> Array:
    """Each series' quantile over all samples, or in its `own` sample. It is zero if empty."""
    pooled = values if own else values.reshape(1, -1, *values.shape[2:])
    counts = np.count_nonzero(~np.isnan(pooled), axis=1, keepdims=True)
    places = np.round(share * (counts - 1)).clip(0).astype(int)
    return np.nan_to_num(np.take_along_axis(np.sort(pooled, axis=1), places, 1))


def average(values: Array) -> Array:
    """Each series' mean over all samples. It is zero for an empty series."""
    counts = np.count_nonzero(~np.isnan(values), axis=(0, 1), keepdims=True)
    return (np.nansum(values, (0, 1), float, keepdims=True) / counts.clip(1)).astype(values.dtype)


def habit(peaks: Array, counts: float | Array) -> Array:
    """The size that so many of each series' `peaks` reach. Other entries are zero or NaN.

    A quantile of the entries would take a long fault for a habit. Here it is only one peak.
    """
    pooled = np.nan_to_num(peaks).reshape(1, -1, *peaks.shape[2:])
    places = np.maximum(pooled.shape[1] - counts, np.zeros_like(pooled[:, :1], float)).astype(int)
    return np.take_along_axis(np.sort(pooled, axis=1), places, 1)


def rolling_median(values: Array, width: int) -> Array:
    """The median of an odd `width` of steps around each step. Gaps are interpolated first."""
    lines = np.moveaxis(np.nan_to_num(interpolate(values, 1)), 1, -1)
    half = width // 2
    # SciPy's quick method is for one axis only, so the series are laid end to end.
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(half, half)], "reflect")
    medians = median_filter(padded.ravel(), width).reshape(padded.shape)
    return np.moveaxis(medians[..., half:-half], -1, 1)


def rolling_mean(values: Array, width: int) -> Array:
    """The mean of the readings in a `width` of steps around each step, or zero with none."""
    seen = ~np.isnan(values)
    totals = uniform_filter1d(np.where(seen, values, 0), width, 1, mode="constant")
    shares = uniform_filter1d(seen.astype(values.dtype), width, 1, mode="constant")
    return totals / np.maximum(shares, 0.5 / width)


def mean_around(sizes: Array, weights: Array, reach: int | None) -> Array:
    """The weighted mean of the other entries within `reach` steps of each entry.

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
    """The last observation before each step; NaN if there is none."""
    shifted = np.concatenate([np.full_like(values[:, :1], np.nan), values[:, :-1]], 1)
    steps = np.arange(values.shape[1]).reshape(-1, *[1] * (values.ndim - 2))
    latest = np.maximum.accumulate(np.where(np.isnan(shifted), 0, steps), 1)
    return np.take_along_axis(shifted, latest, 1)


def neighbours(values: Array) -> tuple[Array, Array]:
    """The last observation before each step and the first after it; NaN if there is none."""
    return last_before(values), last_before(values[:, ::-1])[:, ::-1]


class Runs:
    """The runs of equal `labels` in each series, passing over its gaps."""

    def __init__(self, labels: Array, seen: Array) -> None:
        self.seen = np.moveaxis(seen, 1, -1)
        series = np.flatnonzero(self.seen) // seen.shape[1]
        own = self.take(labels)
        self.first = np.diff(series, prepend=-1) != 0
        """A mask of each series' first entry."""
        self.starts = np.flatnonzero(self.first | (own != np.roll(own, 1)))
        self.lengths = np.diff(self.starts, append=len(own))

    def take(self, values: Array) -> Array:
        """The observed entries, one series after another."""
        return np.moveaxis(values, 1, -1)[self.seen]

    def put(self, entries: Array) -> Array:
        """Undo `take`, with zero in the gaps."""
        result = np.zeros(self.seen.shape, entries.dtype)
        result[self.seen] = entries
        return np.moveaxis(result, -1, 1)

    def over(self, operation: np.ufunc, entries: Array) -> Array:
        """Reduce each run by `operation`, and give every entry the result of its run."""
        if not len(entries):
            return entries
        return operation.reduceat(entries, self.starts).repeat(self.lengths)

    def peaks(self, sizes: Array) -> Array:
        """Each run's largest size at its first entry, and zero elsewhere."""
        entries = self.take(sizes)
        peaks = np.zeros_like(entries)
        peaks[self.starts] = self.over(np.maximum, entries)[self.starts]
        return self.put(peaks)
