"""A tensor that is held as a list of its observed entries."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..._backend import Backend, for_arithmetic
from ..._filling.screening import Screen, SetAside
from ..._observations import Observations, observe_entries
from ..._typing import Array
from ..arrays.numbers import check_fits_in_memory, to_floats
from ..libraries import is_instance
from .base import MemoryStorage


def is_sparse(X: Any) -> bool:
    return scipy.sparse.issparse(X) or is_instance(X, "sparse", "SparseArray")


def _stored_entries(X: Any) -> tuple[Sequence[Array], Array]:
    """Return the indices along each mode, and the values, of all that a sparse array stores."""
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


@dataclass(frozen=True, eq=False)
class SparseStorage(MemoryStorage):
    """The observed `values` of a tensor whose modes have these `lengths`."""

    lengths: tuple[int, ...]
    columns: Sequence[Array]
    """For each mode, this holds every entry's index."""
    values: Array

    @classmethod
    def read(cls, X: Any, missing_values: Any, shape: tuple[int, ...]) -> "SparseStorage":
        """Read a sparse array as a tensor of this `shape`. A stored zero counts as observed."""
        columns, values = _stored_entries(X)
        values = to_floats(values, missing_values, "The stored data of X")
        seen = ~np.isnan(values)
        columns = [column[seen] for column in columns]
        if shape != tuple(X.shape):
            columns[1:] = np.unravel_index(columns[1], shape[1:])
        return cls(shape, columns, values[seen])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lengths

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @cached_property
    def _by_sample(self) -> tuple[Array, Array]:
        """The entries in the order of their samples, and where each sample begins among them."""
        counts = np.bincount(self.columns[0], minlength=self.shape[0])
        return np.argsort(self.columns[0], kind="stable"), np.r_[0, np.cumsum(counts)]

    def samples(self, rows: slice) -> Array:
        shape = (rows.stop - rows.start, *self.shape[1:])
        check_fits_in_memory(shape)
        order, starts = self._by_sample
        chosen = order[starts[rows.start] : starts[rows.stop]]
        indices = [column[chosen] for column in self.columns]
        indices[0] = indices[0].astype(np.int64) - rows.start
        values = np.full(shape, np.nan, self.dtype)
        values[tuple(indices)] = self.values[chosen]
        return values

    def densified(self) -> Array:
        """Return the whole tensor as a new array, with NaN in its gaps."""
        return self.samples(slice(0, self.shape[0]))

    def entries(self) -> tuple[Array, Array]:
        return np.stack(self.columns, axis=1).astype(np.int64), self.values

    def observe(self, backend: Backend) -> Observations:
        columns = [backend.send(np.ascontiguousarray(column, np.int64)) for column in self.columns]
        values = backend.send(for_arithmetic(self.values))
        return observe_entries(backend, self.shape, columns, values)

    def set_aside(self, screen: Screen) -> SetAside:
        rejected = screen.rejects(self.columns[0], self.columns[-1], self.values)
        indices = np.stack([column[rejected] for column in self.columns], axis=1)
        return SetAside(indices, self.values[rejected])

    def screened(self, screen: Screen) -> "SparseStorage":
        kept = ~screen.rejects(self.columns[0], self.columns[-1], self.values)
        if kept.all():
            return self
        columns = [column[kept] for column in self.columns]
        return SparseStorage(self.lengths, columns, self.values[kept])

    def empty_samples(self) -> Array:
        return np.flatnonzero(np.bincount(self.columns[0], minlength=self.shape[0]) == 0)
