"""Moving numbers from the caller's arrangement into the tensor of a layout, and results back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _tuning as tuning
from ..._backend import NUMPY
from ..._filling.apply import OnSamples
from ..._typing import Array, Tensor
from ..arrays.numbers import check_fits_in_memory
from ..layout import Layout
from .base import MemoryStorage, Storage, sample_batches
from .dense import DenseStorage
from .lazy import LazyStorage
from .sparse import SparseStorage


def scatter(flat: Storage, layout: Layout) -> Storage:
    """Return the tensor that `layout` makes of `flat`, which is dense on the host, or lazy.

    A panel that would be mostly empty is held as its entries.
    """
    if isinstance(flat, LazyStorage):
        return _scatter_lazily(flat, layout)
    shape = tuple(layout.spliced(flat.shape, layout.lengths))
    most_cells = max(tuning.CELLS_PER_ENTRY * math.prod(flat.shape), tuning.CHEAP_CELLS)
    if layout.is_panel and math.prod(shape) > most_cells:
        indices, observed = flat.entries()
        return SparseStorage(shape, list(layout.cells(indices).T), observed)
    check_fits_in_memory(shape)
    values = np.full(shape, np.nan, flat.dtype)
    values[_index(layout, layout.codes)] = flat.dense()
    return DenseStorage(values)


def _index(layout: Layout, codes: Sequence[Array]) -> tuple[Any, ...]:
    """Return the index that picks the slices with these `codes` from the tensor."""
    return (*[slice(None)] * layout.axis, *codes)


def _moves_nothing(layout: Layout) -> bool:
    """Whether the dates are in order and none is absent, so that no chunk need be copied."""
    return np.array_equal(layout.codes[0], np.arange(layout.lengths[0]))


def _scatter_lazily(flat: LazyStorage, layout: Layout) -> LazyStorage:
    """Make room along the one axis of dates for those that are absent."""
    import dask.array as da

    axis = layout.axis
    values = flat.floats()
    if _moves_nothing(layout):
        return LazyStorage.read(values, None, values.shape)
    # Every absent date takes one empty slice, which is put after the caller's.
    empty = da.full_like(da.take(values, [0], axis), np.nan)
    origins = np.full(layout.lengths[0], flat.shape[axis])
    origins[layout.codes[0]] = np.arange(flat.shape[axis])
    spaced = da.take(da.concatenate([values, empty], axis), origins, axis)
    spaced = spaced.rechunk({axis: math.ceil(len(origins) / values.numblocks[axis])})
    return LazyStorage.read(spaced, None, spaced.shape)


def map_and_gather(
    function: OnSamples,
    copies: Sequence[int],
    together: bool,
    tensor: Storage,
    flat: Storage,
    layout: Layout,
) -> Tensor:
    """Apply `function` to the samples of `tensor`, and arrange its results as `flat` is.

    The function gives `copies` of each cell, which come back between axis 0 and the others.
    """
    if isinstance(flat, LazyStorage):
        result = tensor.map_samples(function, (*copies, *tensor.shape[1:]), together)
        return _gather_lazily(result, len(copies), flat, layout)

    # Each batch is gathered at once, since the whole tensor may be far larger than the table.
    assert isinstance(tensor, MemoryStorage)
    count = math.prod(copies)
    result = np.empty((*flat.shape, count), flat.dtype)
    for samples in sample_batches(tensor.shape, together):
        values = tensor.samples(samples)
        mapped = NUMPY.deliver(function(values, samples), flat.dtype_name)
        stacked = mapped.reshape(len(values), count, *tensor.shape[1:])
        rows, codes = _locate(layout, samples)
        result[rows] = np.moveaxis(stacked, 1, -1)[_index(layout, codes)]
    return np.moveaxis(result, -1, 1).reshape(len(result), *copies, *flat.shape[1:])


def _locate(layout: Layout, samples: slice) -> tuple[Array | slice, Sequence[Array]]:
    """Return the caller's rows that some `samples` hold, and their codes among those samples."""
    if layout.axis > 0:
        return samples, layout.codes
    first, *others = layout.codes
    rows = np.flatnonzero((first >= samples.start) & (first < samples.stop))
    return rows, [first[rows] - samples.start, *(codes[rows] for codes in others)]


def _gather_lazily(result: Any, n_copy_axes: int, flat: LazyStorage, layout: Layout) -> Any:
    import dask.array as da

    axis = layout.axis
    if axis > 0:
        axis += n_copy_axes
    if not _moves_nothing(layout):
        result = da.take(result, layout.codes[0], axis)
    return result.rechunk({axis: flat.array.chunks[layout.axis]})
