"""A tensor with gaps, however it is held: dense, sparse or in Dask chunks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from ..._backend import NUMPY, Backend, backend_of, for_arithmetic
from ..._filling.adapting import Moved
from ..._filling.apply import OnSamples
from ..._filling.categories import Categories
from ..._filling.clock import Clock
from ..._observations import Observations, Partitioned, observe_entries, observe_tensor
from ..._search.task import LabelKind
from ..._threads import chunks
from ..._typing import Array, Tensor
from ..labels.grid import clock_of
from ..labels.mode import Mode, modes_of_axes
from ..labels.order import order_of_index
from ..tables.frames import check_numeric, foreign_frame
from .containers import Container, Fetched, FrameContainer, MaskedContainer
from .numbers import check_fits_in_memory, is_instance, to_floats
from .partitions import with_checked_chunks
from .slabs import Slab, map_with_overlap, take_slab
from .xarrays import DataArrayContainer, DatasetContainer

_BATCH_CELLS, _MOST_BATCH_CELLS = 2**19, 2**25


def tensor_shape(given: Sequence[int], sample_shape: Sequence[int] | None) -> tuple[int, ...]:
    """The shape that an input of shape `given` is read as."""
    given = tuple(map(int, given))
    if len(given) < 2:
        raise ValueError(
            f"X needs at least 2 axes, with samples on the first; got shape {given}. "
            "Reshape your data: for one series, use X.reshape(-1, 1) or series.to_frame(), so that "
            "time runs down axis 0, or fold it by its period, as X.reshape(-1, 24) does hours into "
            "days. For one sample of a fitted model, use X.reshape(1, -1)."
        )
    if 0 in given:
        axis = given.index(0)
        raise ValueError(
            f"X has an empty axis, axis {axis}: 0 {'feature' if axis else 'sample'}(s) "
            f"(shape={given}) while a minimum of 1 is required."
        )
    if sample_shape is None or given[1:] == tuple(sample_shape):
        return given
    if given[1:] != (math.prod(sample_shape),):
        raise ValueError(
            f"sample_shape={tuple(sample_shape)} needs rows of {math.prod(sample_shape)} values, "
            f"but X has shape {given}."
        )
    return (given[0], *map(int, sample_shape))


def sample_batches(shape: Sequence[int], together: bool) -> list[slice]:
    # Batches bound the working memory. Each repeats a set-up that grows with the other modes.
    cells = math.prod(shape[1:])
    rows = max(_BATCH_CELLS // cells, min(-(-shape[0] // 4), 256, _MOST_BATCH_CELLS // cells), 1)
    return list(chunks(shape[0], shape[0] if together else rows))


class TensorInput(ABC):
    """A checked input. `shape` is the tensor's, and `given_shape` the caller's."""

    owner: Backend = NUMPY
    dtype: np.dtype
    roles: Any = None
    """Of a table's columns."""
    layout: Any = None
    moved: Moved | None = None
    """A mode with other labels than in fit."""
    key_columns: Sequence[Any] = ()
    """For each mode of the layout, the column or index level of a table that it comes from."""
    own_fit: Any = None
    """A `Predictor` that was fitted to this very input, if the estimator's could not take it."""
    dated_batch: Any = None
    """Its own dates and labels, if it is for a model that `partial_fit` keeps running."""

    def __init__(
        self, container: Container, given_shape: Sequence[int], sample_shape: Sequence[int] | None
    ) -> None:
        self.container, self.given_shape = container, tuple(given_shape)
        self.shape = tensor_shape(given_shape, sample_shape)
        self.axes = len(self.shape)
        """How many modes there are before any layout."""

    @property
    def origin(self) -> tuple[Backend, str]:
        """The backend and the type that results are to have."""
        return self.owner, self.dtype.name

    def modes(self) -> list[Mode]:
        """The name and the labels of each mode of the tensor."""
        names = self.container.names(self.axes)
        labels = self.container.labels(self.axes)
        if self.layout is None:
            return modes_of_axes(names, labels, self.shape)
        shape = self.layout.shape_by_axis(self.shape)
        return self.layout.modes_from(modes_of_axes(names, labels, shape))

    def labels_at(self, mode: int, places: Array) -> Any:
        """The caller's own labels of these slices of a mode, or else their positions."""
        axis = mode
        layout = self.layout
        if layout is not None and mode >= layout.axis:
            key = mode - layout.axis
            axis = max(mode - len(layout.modes) + 1, layout.axis)
            if key < len(layout.modes):
                # Any of the caller's slices that lies at a place has its label.
                rows = np.zeros(layout.modes[key].length, int)
                rows[layout.codes[key]] = np.arange(len(layout.codes[key]))
                places = rows[places]
                if self.key_columns:
                    return self.key_columns[key].take(places)
        index = self.container.indexes(self.axes)[axis]
        return places if index is None else index[places]

    def mode_orders(self) -> list[LabelKind]:
        """What each mode's labels say about its order."""
        return self.container.mode_orders(len(self.shape))

    def clocks(self, skip: int | None = None) -> dict[int, Clock]:
        """Of each mode that has dates in rising order."""
        indexes = enumerate(self.container.indexes(self.axes))
        dated = {j: each for j, each in indexes if j != skip and order_of_index(each) == "time"}
        return {j: clock for j, each in dated.items() if (clock := clock_of(each)) is not None}

    def dense(self) -> Tensor | None:
        """The whole tensor, if it is in memory."""
        return None

    def categories(self) -> Categories | None:
        """Those of a table, laid out like the rows of its values."""
        return self.container.category_codes()

    def present(self) -> Array | None:
        """False in cells that the caller has no place for, if there are any. It broadcasts."""
        return None

    def as_fitted(self) -> "TensorInput":
        """This input once a fit has taken over its labels, so that none of them is new."""
        settled = copy(self)
        settled.moved = None
        return settled

    def on_host(self) -> "TensorInput":
        """This input in host memory. Its container takes results back to where it came from."""
        return self

    def observe(self, backend: Backend) -> Observations:
        """The observed entries, on `backend`."""
        dense = self.dense()
        if dense is not None:
            return observe_tensor(backend, dense)
        columns, values = self._entries_by_mode()
        columns = [backend.send(np.ascontiguousarray(column, np.int64)) for column in columns]
        return observe_entries(backend, self.shape, columns, backend.send(for_arithmetic(values)))

    def _entries_by_mode(self) -> tuple[Sequence[Array], Array]:
        indices, values = self.entries()
        return list(indices.T), values

    @abstractmethod
    def entries(self) -> tuple[Tensor, Tensor]:
        """The (n, order) indices and the values of the observed entries."""

    @abstractmethod
    def map_samples(
        self,
        function: OnSamples,
        trailing_shape: Sequence[int],
        together: bool,
    ) -> Tensor:
        """Apply `function` to batches of samples with NaN in their gaps, or to all `together`."""

    def map_cells(self, function: OnSamples, copies: Sequence[int], together: bool) -> Tensor:
        """`map_samples`, for results with axes of `copies` and then a number for each cell."""
        return self.map_samples(function, (*copies, *self.given_shape[1:]), together)

    def empty_samples(self) -> Array:
        """The samples with nothing observed, if that is known without computing."""
        return np.empty(0, int)

    def check_dense_result(self) -> None:
        """Refuse now if a result of this shape cannot be held."""
        return None


class DenseInput(TensorInput):
    def __init__(
        self,
        container: Container,
        values: Tensor,
        sample_shape: Sequence[int] | None = None,
        roles: Any = None,
    ) -> None:
        super().__init__(container, values.shape, sample_shape)
        self.roles = roles
        self.owner, self.values = backend_of(values), values.reshape(self.shape)
        self.dtype = self.owner.dtype(values)

    @property
    def origin(self) -> tuple[Backend, str]:
        if isinstance(self.container, Fetched):
            return self.container.home, self.container.dtype_name
        return self.owner, self.owner.dtype_name(self.values)

    def on_host(self) -> "DenseInput":
        if self.owner == NUMPY:
            return self
        values = self.owner.fetch(self.values).reshape(self.given_shape)
        return DenseInput(Fetched(self.container.original, *self.origin), values, self.shape[1:])

    def dense(self) -> Tensor | None:
        return self.values

    def entries(self) -> tuple[Tensor, Tensor]:
        xp = self.owner.xp
        seen = ~xp.isnan(self.values)
        return xp.stack(xp.where(seen), 1), self.values[seen]

    def empty_samples(self) -> Array:
        gaps = self.owner.xp.isnan(self.values).reshape(self.shape[0], -1)
        return np.flatnonzero(self.owner.fetch(gaps.all(1)))

    def map_samples(
        self,
        function: OnSamples,
        trailing_shape: Sequence[int],
        together: bool,
    ) -> Tensor:
        results = []
        for rows in sample_batches(self.shape, together):
            result = function(self.values[rows], rows)
            result = self.owner.deliver(result, self.owner.dtype_name(self.values))
            results.append(result.reshape(rows.stop - rows.start, *trailing_shape))
        return results[0] if len(results) == 1 else self.owner.xp.concatenate(results)


def _stored_entries(X: Any) -> tuple[Sequence[Array], Array]:
    if not scipy.sparse.issparse(X):
        X = X.asformat("coo")
        return X.coords, X.data
    if X.format == "dia":
        # Converting this format drops its stored zeros.
        pattern = type(X)((np.ones(X.data.shape), X.offsets), X.shape).tocoo()
        return (pattern.row, pattern.col), scipy.sparse.csr_array(X)[pattern.row, pattern.col]
    X = X.tocoo(copy=True)
    X.sum_duplicates()
    return getattr(X, "coords", None) or (X.row, X.col), X.data


class SparseInput(TensorInput):
    """Stored entries, zeros included, are the observed ones."""

    def __init__(
        self, container: Container, missing_values: Any, sample_shape: Sequence[int] | None
    ) -> None:
        super().__init__(container, container.contents.shape, sample_shape)
        columns, values = _stored_entries(container.contents)
        values = to_floats(values, missing_values, "The stored data of X")
        seen = ~np.isnan(values)
        self.columns = [column[seen] for column in columns]
        self.values, self.dtype = values[seen], values.dtype
        if self.shape != self.given_shape:
            self.columns[1:] = np.unravel_index(self.columns[1], self.shape[1:])

    def _entries_by_mode(self) -> tuple[Sequence[Array], Array]:
        return self.columns, self.values

    def entries(self) -> tuple[Tensor, Tensor]:
        return np.stack(self.columns, axis=1).astype(np.int64), self.values

    def empty_samples(self) -> Array:
        return np.flatnonzero(np.bincount(self.columns[0], minlength=self.shape[0]) == 0)

    def check_dense_result(self) -> None:
        check_fits_in_memory(self.shape)

    def map_samples(
        self,
        function: OnSamples,
        trailing_shape: Sequence[int],
        together: bool,
    ) -> Tensor:
        dense = DenseInput(self.container, self.densified())
        return dense.map_samples(function, trailing_shape, together)

    def densified(self) -> Array:
        self.check_dense_result()
        values = np.full(self.shape, np.nan, self.dtype)
        values[tuple(self.columns)] = self.values
        return values


def _is_sparse(X: Any) -> bool:
    return scipy.sparse.issparse(X) or is_instance(X, "sparse", "SparseArray")


def _dense_chunk(chunk: Any) -> Any:
    return SparseInput(Container(chunk), None, None).densified() if _is_sparse(chunk) else chunk


def _densified(array: Any) -> Any:
    """Sparse chunks with NaN in their gaps, which Dask would fill with zeros as it joins them."""
    meta = _dense_meta(array._meta)
    return array.map_blocks(_dense_chunk, meta=meta, dtype=meta.dtype)


def _dense_meta(meta: Any) -> Any:
    return to_floats(np.empty((0,) * meta.ndim, meta.dtype)) if _is_sparse(meta) else meta


def _observe_chunk(
    shape: tuple[int, ...], corner: Sequence[int], missing_values: Any, dtype: np.dtype, chunk: Any
) -> Observations:
    indices, values = read_tensor(chunk, missing_values).entries()
    values = for_arithmetic(values.astype(dtype, copy=False))
    return observe_entries(NUMPY, shape, (indices + corner).T, values)


def _map_chunk(
    function: OnSamples,
    trailing_shape: Sequence[int],
    together: bool,
    chunk: Any,
    first: int,
) -> Array:
    """`map_samples`, on a chunk that begins at sample `first`."""

    def on_samples(values: Tensor, rows: slice) -> Tensor:
        return function(values, slice(first + rows.start, first + rows.stop))

    return read_tensor(chunk, np.nan).map_samples(on_samples, trailing_shape, together)


def _in_whole_samples(array: Any) -> Any:
    """The Dask array in chunks that split no sample."""
    if max(array.numblocks[1:]) == 1:
        return array
    return array.rechunk(("auto", *[-1] * (array.ndim - 1)))


def _map_chunks(function: Callable[[Array, int], Array], array: Any) -> list[tuple[Any, int]]:
    """As `map_with_overlap`, for samples that do not depend on each other."""
    import dask

    array = _in_whole_samples(array)
    task = dask.delayed(function)
    results = []
    first = 0
    for chunk, size in zip(array.to_delayed().flat, array.chunks[0], strict=True):
        results.append((task(chunk, first), size))
        first += size
    return results


class LazyInput(TensorInput):
    """A Dask array. Its chunks are checked on the workers."""

    least_overlap = 0
    """Samples that are mapped together see at least so many others on each side."""

    def __init__(
        self, container: Container, missing_values: Any, sample_shape: Sequence[int] | None
    ) -> None:
        array = container.contents
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        super().__init__(container, array.shape, sample_shape)
        array = with_checked_chunks(array)
        if self.shape != self.given_shape:
            array = _densified(array).rechunk({1: -1}).reshape(self.shape)
        self.dtype = to_floats(np.empty(0, array.dtype)).dtype
        self.array = array.rechunk(tuple(tuple(filter(None, sizes)) for sizes in array.chunks))
        self.missing_values = missing_values

    def floats(self) -> Any:
        """The array in dense chunks of floats, with NaN in every gap."""
        convert = partial(to_floats, missing_values=self.missing_values)
        meta = np.empty((0,) * self.array.ndim, self.dtype)
        return _densified(self.array).map_blocks(convert, meta=meta, dtype=self.dtype)

    @cached_property
    def slab(self) -> Slab | None:
        """Some samples to learn from in the client, unless the chunks are sparse or too large."""
        if _is_sparse(self.array._meta):
            return None
        return take_slab(self.floats())

    def with_overlap(self, n_samples: int) -> "LazyInput":
        widened = copy(self)
        widened.least_overlap = n_samples
        return widened

    def observe(self, backend: Backend) -> Observations:
        import dask

        starts = [np.cumsum((0, *sizes)) for sizes in self.array.chunks]
        parts = []
        for place, chunk in np.ndenumerate(self.array.to_delayed()):
            corner = [start[k] for start, k in zip(starts, place, strict=True)]
            task = partial(_observe_chunk, self.shape, corner, self.missing_values, self.dtype)
            parts.append(dask.delayed(task)(chunk))
        return Partitioned(parts, self.shape, self.dtype)

    def entries(self) -> tuple[Tensor, Tensor]:
        import dask.array as da

        values = _in_whole_samples(self.floats())
        seen = ~da.isnan(values)
        return da.argwhere(seen), values.reshape(-1)[seen.reshape(-1)]

    def map_samples(
        self,
        function: OnSamples,
        trailing_shape: Sequence[int],
        together: bool,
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


def container_of(X: Any, missing_values: Any) -> Container:
    if is_instance(X, "dask.dataframe", "DataFrame"):
        raise ValueError(
            "X is a Dask DataFrame. Give a long table to ENRRegressor, or call "
            "X.to_dask_array(lengths=True) on a matrix."
        )
    if is_instance(X, "xarray", "Dataset"):
        return DatasetContainer(X, missing_values)
    if is_instance(X, "xarray", "DataArray"):
        return DataArrayContainer(X)
    if is_instance(X, "pandas", "DataFrame"):
        return FrameContainer(X)
    if (frame := foreign_frame(X)) is not None:
        check_numeric(frame)
    return MaskedContainer(X) if isinstance(X, np.ma.MaskedArray) else Container(X)


def read_tensor(
    X: Any, missing_values: Any, sample_shape: Sequence[int] | None = None
) -> TensorInput:
    """Check `X`, without changing it."""
    container = container_of(X, missing_values)
    contents = container.contents
    if is_instance(contents, "dask.array", "Array"):
        return LazyInput(container, missing_values, sample_shape)
    if _is_sparse(contents):
        return SparseInput(container, missing_values, sample_shape)
    return DenseInput(container, to_floats(contents, missing_values), sample_shape)


def to_entries(X: Any, *, missing_values: Any = np.nan) -> tuple[Tensor, Tensor]:
    """The observed entries of a tensor, as the keys and values that `ENRRegressor` takes.

    Parameters
    ----------
    X : array-like of order 2 or more
        Anything that `ENRCompleter` accepts.
    missing_values : float, default=np.nan
        A value that marks gaps, besides NaN.

    Returns
    -------
    indices : array of shape (n_entries, order)
        Where the observed entries are.
    values : array of shape (n_entries,)
        Their values. Torch, CuPy and Dask inputs give arrays of their own kind.

    Examples
    --------
    >>> from sklearn_enr import to_entries
    >>> indices, values = to_entries([[1.0, None], [None, 4.0]])
    >>> indices.tolist(), values.tolist()
    ([[0, 0], [1, 1]], [1.0, 4.0])
    """
    return read_tensor(X, missing_values).entries()
