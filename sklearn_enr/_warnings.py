"""Warnings that point at the caller's own line."""

import inspect
import warnings
from types import FrameType

# A call may come through a Pipeline, a search or the wrapper of `set_output`.
_LIBRARIES = (__package__, "sklearn", "joblib")


def _is_in_a_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line that is outside this package and scikit-learn."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and _is_in_a_library(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
