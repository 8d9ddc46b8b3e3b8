"""The rows that `partial_fit` remembers, and how a later batch joins them."""

from .batches import DatedBatch, read_dated_batch
from .memory import Memory

__all__ = ["DatedBatch", "Memory", "read_dated_batch"]
