"""Splits shaped like the gaps, and paired comparison on them."""

from .gaps import GapShape
from .robust import RobustValidationSet, robust_spread
from .validation_set import Gain, ValidationSet

__all__ = ["Gain", "GapShape", "RobustValidationSet", "ValidationSet", "robust_spread"]
