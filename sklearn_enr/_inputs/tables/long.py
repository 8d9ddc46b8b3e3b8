"""A long table of keys and values, in memory or in Dask partitions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import column_or_1d

from ..._backend import NUMPY, Backend, backend_of, for_arithmetic, host_dtype, move
from ..._filling.screening import Screen
from ..._observations import Observations, Partitioned, observe_entries
from ..._typing import Array, Tensor
from ..._warnings import warn
from ..arrays.numbers import check_strided, is_instance, to_floats
from ..arrays.partitions import in_memory, is_lazy, map_aligned, map_partitions
from ..labels.factorizing import factorize
from ..labels.keys import Key
from ..labels.merging import merge_keys
from ..labels.mode import Mode
from ..libraries import columns_of, foreign_columns, foreign_frame, has_columns
from .columns import TableColumn


def as_table(X: Any) -> Any:
    """Return `X` as a DataFrame, a Dask collection or a NumPy array of keys with two axes."""
    if scipy.sparse.issparse(X) or is_instance(X, "sparse", "SparseArray"):
        raise ValueError("Keys cannot be sparse. For a sparse tensor, fit on to_entries(X).")
    check_strided(X, "X")
    if foreign_frame(X) is not None:
        return X
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        X = np.where(np.ma.getmaskarray(X), np.array(None), X.data)
    elif isinstance(X, list | tuple):
        X = np.array(X, dtype=object)
    elif not (is_lazy(X) or is_instance(X, "pandas", "DataFrame")):
        X = np.asarray(move(X, NUMPY))
    if isinstance(X, np.ndarray) and X.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: X has keys of type {X.dtype}. Use labels.")
    if X.ndim != 2:
        raise ValueError(
            f"X must have one row an entry and one column a mode; got {X.ndim} axes. "
            "Reshape your data, or fit on to_entries(X) if it is a tensor."
        )
    return X


def _column_names(X: Any) -> list[Any]:
    """Return the names of a table's columns, or the positions of an array's."""
    return columns_of(X) or list(range(X.shape[1]))


def read_keys(X: Any) -> list[Key]:
    """Make a key of each column of a table in memory."""
    frame = foreign_frame(X)
    if frame is not None:
        columns = foreign_columns(frame)
    else:
        cells = X.iloc if has_columns(X) else as_table(X)
        columns = [cells[:, j] for j in range(X.shape[1])]
    sources = map(TableColumn, _column_names(X), columns)
    return [factorize(source).detached() for source in sources]


def _vector(vector: Any, name: str, length: int, missing_values: Any = None) -> Tensor:
    values = to_floats(vector, missing_values, name)
    if values.ndim != 1:
        values = move(column_or_1d(move(values, NUMPY), warn=True), backend_of(values))
    if len(values) != length:
        raise ValueError(
            f"X has {length} rows, but {name} has {len(values)}: inconsistent numbers of samples."
        )
    return values


def _weights(sample_weight: Any, length: int) -> Array:
    """Return a weight for each row, on the host, from a vector or from one number for all."""
    if np.isscalar(sample_weight):
        sample_weight = np.full(length, sample_weight)
    return move(_vector(sample_weight, "sample_weight", length), NUMPY)


class _Rows:
    """The rows of one table in memory that carry information."""

    def __init__(
        self, missing_values: Any, X: Any, y: Any, sample_weight: Any, screen: Screen | None
    ) -> None:
        self.keys = read_keys(X)
        self.values = _vector(y, "y", len(X), missing_values)
        self.weights = None
        owner = backend_of(self.values)
        keep = owner.fetch(~owner.xp.isnan(self.values))
        if screen is not None:
            keep = keep & ~screen.rejects_in_column(owner.fetch(self.values))
        if sample_weight is not None:
            weights = _weights(sample_weight, len(X))
            is_bad = ~(weights >= 0)
            if is_bad.any():
                raise ValueError(
                    f"sample_weight must not be negative or NaN; got {weights[is_bad][0]}."
                )
            keep = keep & (weights > 0)
            self.weights = weights[keep]
        if not keep.all():
            self.keys = [key._replace(codes=key.codes[keep]) for key in self.keys]
            self.values = self.values[owner.send(keep)]

    def labels_in_use(self) -> list[Key]:
        return [key.in_use() for key in self.keys]

    def observe(self, categories: Sequence[Array], backend: Backend = NUMPY) -> Observations:
        columns = []
        for key, known in zip(self.keys, categories, strict=True):
            narrow = np.min_scalar_type(len(known)) if backend.compiled else np.int64
            positions = key.positions_in(known).astype(narrow)
            columns.append(backend.send(positions[key.codes]))
        values = move(for_arithmetic(self.values), backend)
        weights = None if self.weights is None else backend.send(self.weights)
        return observe_entries(backend, tuple(map(len, categories)), columns, values, weights)


def _on_partitions(
    function: Callable[..., Any], missing_values: Any, X: Any, y: Any, sample_weight: Any
) -> list[Any]:
    """Make delayed calls of `function(missing_values, X, y, sample_weight)` on runs of rows."""
    if not is_lazy(y):
        y = np.atleast_1d(move(to_floats(y, missing_values, "y"), NUMPY))
    if not (sample_weight is None or np.isscalar(sample_weight) or is_lazy(sample_weight)):
        sample_weight = move(to_floats(sample_weight, name="sample_weight"), NUMPY)
    return map_aligned(partial(function, missing_values), X, y=y, sample_weight=sample_weight)


def observe_table(
    X: Any,
    y: Any,
    sample_weight: Any,
    missing_values: Any,
    smooth: Sequence[bool],
    backend: Backend,
    screen: Screen | None = None,
) -> tuple[Observations, list[Mode], str]:
    """Return the entries of `as_table(X)`, its modes, and the name of the type of predictions."""
    if is_lazy(X):
        import dask

        tasks = _on_partitions(partial(_Rows, screen=screen), missing_values, X, y, sample_weight)
        parts = dask.persist(*tasks, optimize_graph=False)
        in_use = dask.compute(*(part.labels_in_use() for part in parts), optimize_graph=False)
    else:
        y, sample_weight = in_memory(y=y, sample_weight=sample_weight)
        whole = _Rows(missing_values, X, y, sample_weight, screen)
        in_use = [whole.labels_in_use()]
    if not any(len(keys[0].codes) for keys in in_use):
        raise ValueError(
            "Nothing is observed: there are 0 samples whose y is not missing and whose "
            "sample_weight is above zero. Give at least one."
        )
    modes = list(map(merge_keys, zip(*in_use, strict=True), smooth))
    categories = [mode.labels for mode in modes]
    if not is_lazy(X):
        dtype_name = backend_of(whole.values).dtype_name(whole.values)
        return whole.observe(categories, backend), modes, dtype_name
    observe = dask.delayed(partial(_Rows.observe, categories=categories))
    shape = tuple(map(len, categories))
    return Partitioned(list(map(observe, parts)), shape, np.dtype(float)), modes, "float64"


def map_rows(function: Callable[[Any], Array], X: Any, table: Any, dtype_name: str) -> Tensor:
    """Return a number for each row of `table = as_table(X)`, on the backend of `X` or lazily."""
    if not is_lazy(table):
        return backend_of(X).deliver(function(table), dtype_name)
    typed = partial(_typed_result, function, dtype_name)
    result, repeatable = map_partitions(typed, table, host_dtype(dtype_name))
    if not repeatable:
        warn(
            "X comes from a Dask shuffle, so its rows are in another order each time that it is "
            "computed. Call persist() on it first, to match these results with its rows."
        )
    return result


def _typed_result(function: Callable[[Any], Array], dtype_name: str, table: Any) -> Array:
    return NUMPY.deliver(function(table), dtype_name)


def _scored_rows(
    function: Callable[[Any], Array], missing_values: Any, X: Any, y: Any, sample_weight: Any
) -> Array:
    values = move(_vector(y, "y", len(X), missing_values), NUMPY)
    weights = _weights(1.0 if sample_weight is None else sample_weight, len(X))
    return np.stack([values, function(X), weights])[:, ~np.isnan(values)]


def rows_to_score(
    function: Callable[[Any], Array], table: Any, y: Any, sample_weight: Any, missing_values: Any
) -> Array:
    """Stack `y`, `function(table)` and the weights, for the rows whose `y` is not missing."""
    scored = partial(_scored_rows, function)
    if is_lazy(table):
        import dask

        tasks = _on_partitions(scored, missing_values, table, y, sample_weight)
        rows = np.hstack([np.empty((3, 0)), *dask.compute(*tasks, optimize_graph=False)])
    else:
        rows = scored(missing_values, table, *in_memory(y=y, sample_weight=sample_weight))
    return rows
