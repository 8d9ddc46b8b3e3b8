"""Format 4 becomes format 5, one stored object at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from ..plain import Plain, upgrade_objects

# By the name that an object had in format 4.
_UPGRADES: list[Mapping[str, Callable[[Plain], Any]]] = []


def upgrade(value: Any) -> Any:
    """Convert one attribute of a stored estimator."""
    return upgrade_objects(_UPGRADES, value)
