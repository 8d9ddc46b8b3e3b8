"""Validation errors become calibrated bands."""

from .averaging import Errors, narrowing
from .calibration import Calibration, check_coverage
from .fitting import calibrate
from .widths import width_at_keys, width_in_tensor

__all__ = [
    "Calibration",
    "Errors",
    "calibrate",
    "check_coverage",
    "narrowing",
    "width_at_keys",
    "width_in_tensor",
]
