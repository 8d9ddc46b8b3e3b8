"""Entries held out in the shape of the gaps, and the paired comparison of errors on them."""

from .comparison import Gain
from .gaps import GapShape
from .validation_set import ValidationSet

__all__ = ["Gain", "GapShape", "ValidationSet"]
