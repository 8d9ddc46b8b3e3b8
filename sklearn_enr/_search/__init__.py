"""One fit: it chooses a structure, follows the path of `_enr`, and blends the fillers."""

from .fit import Result, fit
from .task import Task

__all__ = ["Result", "Task", "fit"]
