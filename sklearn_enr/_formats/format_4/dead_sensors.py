"""In format 4, the mixture's weight for a dead sensor was a constant, and was not stored."""

from collections.abc import Callable
from typing import Any

from ..plain import Plain


def _blend(old: Plain) -> Plain:
    return old | {"lone_weight": 0.7}


UPGRADES: dict[str, Callable[[Plain], Any]] = {"blend": _blend}
