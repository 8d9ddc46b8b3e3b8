"""Format 3 becomes format 4, one stored object at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from ..plain import Plain, upgrade_objects
from . import detector, filling, signs

# By the name that an object had in format 3.
_UPGRADES: list[Mapping[str, Callable[[Plain], Any]]] = [
    signs.UPGRADES,
    filling.UPGRADES,
    detector.UPGRADES,
]


def upgrade(value: Any) -> Any:
    """Convert one attribute of a stored estimator."""
    return upgrade_objects(_UPGRADES, value)
