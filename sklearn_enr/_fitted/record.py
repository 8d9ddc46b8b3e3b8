"""How a fit went. No result depends on it."""

from dataclasses import dataclass
from typing import Any

from .._stored import stored
from .._typing import Array


@stored("fit record")
@dataclass(frozen=True)
class FitRecord:
    """The choices and the trace of a fit, in the data's units."""

    penalty: tuple[float, float]
    """The alpha and p that were used."""
    plain_penalty: tuple[float, float]
    """The alpha and p that would suit the data without the smoothness that was found in them."""
    outlier_alpha: float | None
    """The weight on the outliers, for a robust fit."""
    history: Array
    """The objective after each iteration of the last solve."""
    path: dict[str, Array] | None
    """The trials of the search, if there was one."""
    report: dict[str, Any]
    """Plain values for `summary`."""
