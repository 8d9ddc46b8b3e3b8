"""Splits shaped like the gaps, paired comparison on them, and what their errors say of bands."""

from .comparison import Gain
from .gaps import GapShape
from .split import Split
from .validation_set import ValidationSet

__all__ = ["Gain", "GapShape", "Split", "ValidationSet"]
