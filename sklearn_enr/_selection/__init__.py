"""From observations to a fitted model: starting points, held-out entries, and the search."""

from .fit import Fit, Fitter
from .gaps import Kind
from .held_out import robust_spread
from .intervals import Calibration
from .leave_out import Errors, LeaveOut, LeftOut
from .model import Model
from .progress import Progress
from .settings import Settings

__all__ = [
    "Calibration",
    "Errors",
    "Fit",
    "Fitter",
    "Kind",
    "LeaveOut",
    "LeftOut",
    "Model",
    "Progress",
    "Settings",
    "robust_spread",
]
