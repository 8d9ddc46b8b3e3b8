"""The three ways in which a tensor's numbers are held: dense, sparse, or lazily in Dask chunks."""

from .base import Storage
from .dense import DenseStorage
from .lazy import LazyStorage
from .sparse import SparseStorage

__all__ = ["DenseStorage", "LazyStorage", "SparseStorage", "Storage"]
