"""Validation errors become calibrated bands."""

from .calibration import Calibration
from .leave_out import Errors, LeaveOut, LeftOut

__all__ = ["Calibration", "Errors", "LeaveOut", "LeftOut"]
