"""Splits shaped like the gaps, and paired comparison on them."""

from .gaps import Kind
from .validation_set import robust_spread

__all__ = ["Kind", "robust_spread"]
