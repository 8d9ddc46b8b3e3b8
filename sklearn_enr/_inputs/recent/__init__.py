"""The rows that `partial_fit` remembers, and how a later batch joins them."""

from .batches import DatedBatch, read_dated_batch
from .memory import Memory, WindowInput

__all__ = ["DatedBatch", "Memory", "WindowInput", "read_dated_batch"]
