"""A long table of keys and values, in memory or in Dask partitions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import column_or_1d

from .._backend import NUMPY, Backend, backend_of, move
from .._observations import Observations, Partitioned, observe_entries
from .._typing import Array, Tensor
from .keys import Column, factorize, merge_labels, positions_in
from .numbers import for_arithmetic, is_instance, to_floats


def is_lazy(X: Any) -> bool:
    return is_instance(X, "dask.array", "Array") or is_instance(
        X, "dask.dataframe", "DataFrame", "Series"
    )


def as_table(X: Any) -> Any:
    """`X` as a DataFrame, a Dask collection or a NumPy array of keys with two axes."""
    if scipy.sparse.issparse(X) or is_instance(X, "sparse", "SparseArray"):
        raise ValueError("Keys cannot be sparse. For a sparse tensor, fit on to_entries(X).")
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


def column_names(X: Any) -> list[str]:
    return [repr(name) for name in getattr(X, "columns", range(X.shape[1]))]


def read_keys(X: Any) -> list[Column]:
    """Each column of a table in memory."""
    columns = X.iloc if hasattr(X, "iloc") else X
    return [factorize(columns[:, j], name) for j, name in enumerate(column_names(X))]


def _vector(vector: Any, name: str, length: int, missing_values: Any = None) -> Tensor:
    values = to_floats(vector, missing_values, name)
    if values.ndim != 1:
        values = move(column_or_1d(move(values, NUMPY), warn=True), backend_of(values))
    if len(values) != length:
        raise ValueError(
            f"X has {length} rows, but {name} has {len(values)}: inconsistent numbers of samples."
        )
    return values


class Part:
    """The rows of one table in memory that carry information."""

    def __init__(self, missing_values: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self.names, self.columns = column_names(X), read_keys(X)
        self.values = _vector(y, "y", len(X), missing_values)
        owner, self.weights = backend_of(self.values), None
        keep = owner.fetch(~owner.xp.isnan(self.values))
        if sample_weight is not None:
            weights = (
                np.full(len(X), sample_weight) if np.isscalar(sample_weight) else sample_weight
            )
            self.weights = move(_vector(weights, "sample_weight", len(X)), NUMPY)
            if (bad := ~(self.weights >= 0)).any():
                raise ValueError(
                    f"sample_weight must not be negative or NaN; got {self.weights[bad][0]}."
                )
            keep = keep & (self.weights > 0)
        if not keep.all():
            self.columns = [column._replace(codes=column.codes[keep]) for column in self.columns]
            self.values = self.values[owner.send(keep)]
            self.weights = None if self.weights is None else self.weights[keep]

    def labels_in_use(self) -> list[Column]:
        def used(column: Column) -> Column:
            present = np.zeros(len(column.labels), bool)
            present[column.codes] = True
            return column._replace(codes=np.flatnonzero(present))

        return [used(column) for column in self.columns]

    def observe(self, categories: Sequence[Array], backend: Backend = NUMPY) -> Observations:
        columns = []
        for column, known, name in zip(self.columns, categories, self.names, strict=True):
            narrow = np.min_scalar_type(len(known)) if backend.compiled else np.int64
            positions = positions_in(known, column.labels, name).astype(narrow)
            columns.append(backend.send(positions[column.codes]))
        values = move(for_arithmetic(self.values), backend)
        weights = None if self.weights is None else backend.send(self.weights)
        return observe_entries(backend, tuple(map(len, categories)), columns, values, weights)


def _partitions(X: Any) -> tuple[list[Any], tuple[int, ...]]:
    """A Dask table's partitions, and their lengths."""
    import dask

    if hasattr(X, "chunks"):
        X = X.copy().compute_chunk_sizes() if np.isnan(X.shape).any() else X
        return list(X.rechunk({1: -1}).to_delayed().flat), X.chunks[0]
    parts = X.to_delayed()
    return parts, dask.compute(*map(dask.delayed(len), parts))


def _aligned(vector: Any, name: str, lengths: tuple[int, ...]) -> list[Any]:
    """`vector` in pieces of these lengths."""
    import dask.array as da

    if vector is None or np.isscalar(vector):
        return [vector] * len(lengths)
    if hasattr(vector, "to_dask_array"):
        vector = vector.astype(float).to_dask_array(lengths=True)
    vector = vector if is_lazy(vector) else da.from_array(to_floats(vector, name=name))
    vector = vector.copy().compute_chunk_sizes() if np.isnan(vector.shape).any() else vector
    if vector.shape != (sum(lengths),):
        raise ValueError(f"X has {sum(lengths)} rows, but {name} has shape {vector.shape}.")
    return list(vector.rechunk((lengths,)).to_delayed())


def observe_table(
    X: Any,
    y: Any,
    sample_weight: Any,
    missing_values: Any,
    smooth: Sequence[bool],
    backend: Backend,
) -> tuple[Observations, list[Array], np.dtype]:
    """The entries of `as_table(X)`, each mode's labels, and the type of predictions."""
    if is_lazy(X):
        import dask

        tables, lengths = _partitions(X)
        rows = zip(
            tables,
            _aligned(y, "y", lengths),
            _aligned(sample_weight, "sample_weight", lengths),
            strict=True,
        )
        parts = dask.persist(*(dask.delayed(partial(Part, missing_values))(*row) for row in rows))
        in_use = dask.compute(*(part.labels_in_use() for part in parts))
    else:
        whole = Part(missing_values, X, y, sample_weight)
        in_use = [whole.labels_in_use()]
    if not any(len(columns[0].codes) for columns in in_use):
        raise ValueError(
            "Nothing is observed: there are 0 samples whose y is not missing and whose "
            "sample_weight is above zero. Give at least one."
        )
    categories = [
        merge_labels(*pair) for pair in zip(zip(*in_use, strict=True), smooth, strict=True)
    ]
    if not is_lazy(X):
        return (
            whole.observe(categories, backend),
            categories,
            backend_of(whole.values).dtype(whole.values),
        )
    observe = dask.delayed(partial(Part.observe, categories=categories))
    dtype = np.dtype(float)
    return (
        Partitioned([observe(part) for part in parts], tuple(map(len, categories)), dtype),
        categories,
        dtype,
    )


def map_rows(function: Callable[[Any], Array], X: Any, table: Any, dtype: np.dtype) -> Tensor:
    """One number for each row of `table = as_table(X)`: lazily for Dask, else on `X`'s backend."""
    if not is_lazy(table):
        return backend_of(X).send(function(table).astype(dtype, copy=False))
    array = table.rechunk({1: -1}) if hasattr(table, "chunks") else None
    meta = np.empty(0, dtype)
    typed = partial(_typed_result, function, dtype)
    if array is not None:
        return array.map_blocks(typed, drop_axis=1, meta=meta)
    return table.map_partitions(typed, meta=meta)


def _typed_result(function: Callable[[Any], Array], dtype: np.dtype, table: Any) -> Array:
    return function(table).astype(dtype, copy=False)
