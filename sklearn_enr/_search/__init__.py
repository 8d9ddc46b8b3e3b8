"""Proposing and choosing a structure, the regularization path, and the fit that follows."""

from .datafit import LeastSquares
from .fit import Result, fit
from .progress import Progress
from .task import Settings, Task

__all__ = ["LeastSquares", "Progress", "Result", "Settings", "Task", "fit"]
