"""Validation errors become calibrated bands."""

from .calibration import Calibration, check_coverage
from .fitting import calibrate
from .widths import width_at_keys, width_in_tensor

__all__ = ["Calibration", "calibrate", "check_coverage", "width_at_keys", "width_in_tensor"]
