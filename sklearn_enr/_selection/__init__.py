"""From observations to a fitted model: starting points, held-out entries, and the search."""

from .fit import Fit, fit_model
from .held_out import robust_spread
from .intervals import Calibration
from .leave_out import Errors, Kind, LeaveOut
from .model import Model
from .progress import Progress
from .settings import Settings

__all__ = [
    "Calibration",
    "Errors",
    "Fit",
    "Kind",
    "LeaveOut",
    "Model",
    "Progress",
    "Settings",
    "fit_model",
    "robust_spread",
]
