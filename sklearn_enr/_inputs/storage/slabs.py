"""Dask arrays in slabs: as many whole samples as one process can work on at a time.

Fillers and detectors need neighbouring values, which a list of entries does not give. So they learn
from one slab in the client, and are applied on the workers to slabs that overlap.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._filling.clock import Clock
from ..._typing import Array


class Slab(NamedTuple):
    """Some samples of a Dask array, in the client."""

    values: Array
    samples: Array
    """The positions of the samples in the array."""
    is_whole: bool
    ever_observed: Array
    """This mask is shaped like a sample, and True where any sample of the array has a value."""

    def clocks(self, of_array: Mapping[int, Clock]) -> Mapping[int, Clock]:
        """Return the array's clocks at these samples, so that a season keeps its phase."""
        if self.is_whole:
            return of_array
        if 0 in of_array:
            return {**of_array, 0: of_array[0].take(self.samples)}
        return {**of_array, 0: Clock.counting(self.samples)}


def slab_length(shape: Sequence[int]) -> int:
    """Return how many samples a slab holds.

    Large samples get more cells, to have some neighbours.
    """
    cells = math.prod(shape[1:])
    when_large = min(tuning.SLAB_SAMPLES, tuning.MOST_SLAB_CELLS // cells)
    return max(tuning.SLAB_CELLS // cells, when_large, 1)


def _first_observed(seen: Any, mode: int) -> Any:
    """Return the first sample in which each slice of `mode` has a value."""
    others = tuple(axis for axis in range(1, seen.ndim) if axis != mode)
    by_sample = seen.any(axis=others) if others else seen
    return by_sample.argmax(axis=0)


def _observed_slices(seen: Array, mode: int) -> Array:
    """Return a mask of the slices of `mode` in which anything is `seen`."""
    others = tuple(axis for axis in range(seen.ndim) if axis != mode)
    return np.asarray(seen.any(axis=others))


def _spread_stretches(n_samples: int, length: int) -> tuple[Array, int]:
    """Return the starts of some stretches that share `length` samples, and the length of each."""
    count = int(np.clip(length // tuning.SHORTEST_STRETCH, 1, tuning.MOST_STRETCHES))
    each = length // count
    middles = (np.arange(count) + 0.5) * n_samples / count
    return (middles - each / 2).astype(int), each


def _samples_in(starts: Sequence[int] | Array, length: int, n_samples: int) -> Array:
    samples = np.unique(np.add.outer(starts, np.arange(length)))
    return samples[samples < n_samples]


def _starts_that_cover(samples: Array, length: int) -> list[int]:
    """Return the starts of a few stretches of this `length` that hold the earliest `samples`."""
    starts: list[int] = []
    for sample in np.unique(samples).tolist():
        if not starts or sample >= starts[-1] + length:
            starts.append(sample)
    return starts[: tuning.MOST_STRETCHES]


def _fetch(array: Any, samples: Array) -> Array:
    """Fetch some samples. Consecutive ones are sliced together, which reads no other chunks."""
    import dask

    runs = np.split(samples, np.flatnonzero(np.diff(samples) > 1) + 1)
    return np.concatenate(dask.compute(*[array[run[0] : run[-1] + 1] for run in runs]))


def take_slab(array: Any) -> Slab | None:
    """Take a slab from a Dask array with NaN in its gaps.

    The result is None if no slab could show what neighbours say.
    """
    import dask
    import dask.array as da

    n_samples = len(array)
    length = slab_length(array.shape)
    too_large = math.prod(array.shape[1:]) > tuning.MOST_SLAB_CELLS
    if too_large or length < min(n_samples, tuning.SHORTEST_ORDERED_MODE):
        return None
    if length >= n_samples:
        values = array.compute()
        return Slab(values, np.arange(n_samples), True, ~np.isnan(values).all(axis=0))

    seen = ~da.isnan(array)
    later_modes = range(1, array.ndim)
    firsts = [_first_observed(seen, mode) for mode in later_modes]
    count, ever_observed, firsts = dask.compute(seen.sum(), seen.any(axis=0), firsts)
    if tuning.CELLS_PER_ENTRY * count < array.size:
        return None

    # Stretches from all over the record show its seasons and its levels.
    starts, each = _spread_stretches(n_samples, length)
    samples = _samples_in(starts, each, n_samples)
    values = _fetch(array, samples)

    # A slice that they all miss, such as a station that ran for a short time, adds a stretch.
    in_slab = np.asarray(~np.isnan(values).all(axis=0))
    wanted = []
    for axis, first in enumerate(firsts):
        missed = _observed_slices(ever_observed, axis) & ~_observed_slices(in_slab, axis)
        wanted.append(first[missed])
    more_starts = _starts_that_cover(np.concatenate(wanted), each)
    if more_starts:
        samples = _samples_in([*starts, *more_starts], each, n_samples)
        values = _fetch(array, samples)
    return Slab(values, samples, False, ever_observed)


def _margin(slab: Array, samples: slice) -> Array:
    """Copy some samples, so that the rest of the slab can be freed."""
    return slab[samples].copy()


def _on_slab(
    function: Callable[[Array, int], Array], first: int, before: Any, slab: Array, after: Any
) -> Array:
    """Return the result for a slab that begins at sample `first`, computed with its margins."""
    pieces = [piece for piece in (before, slab, after) if piece is not None]
    n_before = 0 if before is None else len(before)
    result = function(np.concatenate(pieces), first - n_before)
    return result[n_before : n_before + len(slab)]


def map_with_overlap(
    function: Callable[[Array, int], Array], array: Any, least_overlap: int
) -> list[tuple[Any, int]]:
    """Return a delayed result for each slab of a Dask array, and the number of samples in it.

    `function` takes some consecutive samples, and the position of the first.
    """
    import dask

    length = slab_length(array.shape)
    overlap = max(min(math.ceil(length / 8), tuning.MOST_OVERLAP), least_overlap)
    array = array.rechunk((max(length, overlap), *[-1] * (array.ndim - 1)))
    slabs = list(array.to_delayed().flat)
    margin = dask.delayed(_margin)
    task = dask.delayed(_on_slab)
    # As a task of its own, the function and its fitted model go to each worker only once.
    shared = dask.delayed(function, traverse=False)

    results = []
    first = 0
    for number, size in enumerate(array.chunks[0]):
        before = after = None
        if number > 0:
            before = margin(slabs[number - 1], slice(-overlap, None))
        if number + 1 < len(slabs):
            after = margin(slabs[number + 1], slice(overlap))
        results.append((task(shared, first, before, slabs[number], after), size))
        first += size
    return results
