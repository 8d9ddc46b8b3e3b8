"""Entries held out in the shape of the gaps, and the paired comparison of errors on them."""

from .comparison import AbsoluteErrors, Gain, Margin, Outcome, SquaredErrors, challenge, error_ratio
from .gaps import GapShape
from .validation_set import ValidationSet

__all__ = [
    "AbsoluteErrors",
    "Gain",
    "GapShape",
    "Margin",
    "Outcome",
    "SquaredErrors",
    "ValidationSet",
    "challenge",
    "error_ratio",
]
