"""A tensor that is held in the chunks of a Dask array, which are checked on the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._backend import NUMPY, Backend, for_arithmetic
from ..._filling.apply import OnSamples
from ..._filling.screening import Screen, SetAside
from ..._observations import Observations, Partitioned, observe_entries
from ..._typing import Array, Tensor
from ..arrays.numbers import to_floats
from ..arrays.partitions import with_checked_chunks
from .base import Storage
from .dense import DenseStorage
from .slabs import Slab, map_with_overlap, take_slab
from .sparse import SparseStorage, is_sparse


def _dense_chunk(chunk: Any) -> Any:
    if not is_sparse(chunk):
        return chunk
    return SparseStorage.read(chunk, None, tuple(chunk.shape)).densified()


def _densified(array: Any) -> Any:
    """Put NaN in the gaps of sparse chunks, which Dask would fill with zeros as it joins them."""
    meta = array._meta
    if is_sparse(meta):
        meta = to_floats(np.empty((0,) * meta.ndim, meta.dtype))
    return array.map_blocks(_dense_chunk, meta=meta, dtype=meta.dtype)


def _observe_chunk(
    shape: tuple[int, ...],
    corner: Sequence[int],
    missing_values: Any,
    dtype: np.dtype,
    screen: Screen | None,
    chunk: Any,
) -> Observations:
    """Return the entries of a chunk that begins at this `corner` of the tensor."""
    if is_sparse(chunk):
        indices, values = SparseStorage.read(chunk, missing_values, tuple(chunk.shape)).entries()
    else:
        indices, values = DenseStorage(to_floats(chunk, missing_values)).entries()
    values = for_arithmetic(values.astype(dtype, copy=False))
    entries = SparseStorage(shape, list((indices + corner).T), values)
    if screen is not None:
        entries = entries.screened(screen)
    return observe_entries(NUMPY, shape, entries.columns, entries.values)


def _screen_chunk(screen: Screen, chunk: Array) -> Array:
    return screen.in_tensor(chunk).hidden_in(chunk)


def _map_chunk(
    function: OnSamples, trailing_shape: Sequence[int], together: bool, chunk: Array, first: int
) -> Array:
    """Run `map_samples` on a chunk of floats that begins at sample `first`."""

    def on_samples(values: Tensor, rows: slice) -> Tensor:
        return function(values, slice(first + rows.start, first + rows.stop))

    return DenseStorage(chunk).map_samples(on_samples, trailing_shape, together)


def _in_whole_samples(array: Any) -> Any:
    """Return the Dask array in chunks that split no sample."""
    if max(array.numblocks[1:]) == 1:
        return array
    return array.rechunk(("auto", *[-1] * (array.ndim - 1)))


def _map_chunks(function: Callable[[Array, int], Array], array: Any) -> list[tuple[Any, int]]:
    """Do what `map_with_overlap` does, for samples that do not depend on each other."""
    import dask

    array = _in_whole_samples(array)
    task = dask.delayed(function)
    results = []
    first = 0
    for chunk, size in zip(array.to_delayed().flat, array.chunks[0], strict=True):
        results.append((task(chunk, first), size))
        first += size
    return results


@dataclass(frozen=True, eq=False)
class LazyStorage(Storage):
    """A Dask array of dense or sparse chunks, in which `missing_values` may still mark gaps."""

    array: Any
    missing_values: Any
    least_overlap: int = 0
    """Samples that are mapped together see at least so many others on each side."""
    screen: Screen | None = None
    """What it sets aside is left out of the entries."""

    @classmethod
    def read(cls, array: Any, missing_values: Any, shape: tuple[int, ...]) -> "LazyStorage":
        """Read a Dask array whose chunks have known sizes, as a tensor of this `shape`."""
        array = with_checked_chunks(array)
        if shape != array.shape:
            array = _densified(array).rechunk({1: -1}).reshape(shape)
        without_empty_chunks = tuple(tuple(filter(None, sizes)) for sizes in array.chunks)
        return cls(array.rechunk(without_empty_chunks), missing_values)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.array.shape))

    @property
    def dtype(self) -> np.dtype:
        return to_floats(np.empty(0, self.array.dtype)).dtype

    def floats(self) -> Any:
        """Return the array in dense chunks of floats, with NaN in every gap."""
        convert = partial(to_floats, missing_values=self.missing_values)
        meta = np.empty((0,) * self.array.ndim, self.dtype)
        return _densified(self.array).map_blocks(convert, meta=meta, dtype=self.dtype)

    @cached_property
    def slab(self) -> Slab | None:
        """Some samples to learn from in the client, unless the chunks are sparse or too large."""
        if is_sparse(self.array._meta):
            return None
        return take_slab(self.floats())

    def entries(self) -> tuple[Tensor, Tensor]:
        import dask.array as da

        values = _in_whole_samples(self.floats())
        if self.screen is not None:
            values = values.map_blocks(partial(_screen_chunk, self.screen), meta=values._meta)
        seen = ~da.isnan(values)
        return da.argwhere(seen), values.reshape(-1)[seen.reshape(-1)]

    def observe(self, backend: Backend) -> Observations:
        import dask

        starts = [np.cumsum((0, *sizes)) for sizes in self.array.chunks]
        parts = []
        for place, chunk in np.ndenumerate(self.array.to_delayed()):
            corner = [start[k] for start, k in zip(starts, place, strict=True)]
            task = partial(
                _observe_chunk, self.shape, corner, self.missing_values, self.dtype, self.screen
            )
            parts.append(dask.delayed(task)(chunk))
        return Partitioned(parts, self.shape, self.dtype)

    def set_aside(self, screen: Screen) -> SetAside:
        return SetAside(np.empty((0, len(self.shape)), int), np.empty(0))

    def screened(self, screen: Screen) -> "LazyStorage":
        return replace(self, screen=screen)

    def empty_samples(self) -> Array:
        return np.empty(0, int)

    def map_samples(
        self, function: OnSamples, trailing_shape: Sequence[int], together: bool
    ) -> Tensor:
        import dask.array as da

        task = partial(_map_chunk, function, trailing_shape, together)
        if together:
            results = map_with_overlap(task, self.floats(), self.least_overlap)
        else:
            results = _map_chunks(task, self.floats())
        meta = np.empty((0,) * (1 + len(trailing_shape)), self.dtype)
        pieces = [da.from_delayed(each, (n, *trailing_shape), meta=meta) for each, n in results]
        result = da.concatenate(pieces)
        if together:
            return result.rechunk({0: self.array.chunks[0]})
        return result
