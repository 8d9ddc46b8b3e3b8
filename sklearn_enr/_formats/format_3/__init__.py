"""Format 3 becomes format 4, one stored object at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from ..plain import Plain, map_objects
from . import detector, filling, signs

# By the name that an object had in format 3. Its own fields have been upgraded before it is.
_UPGRADES: list[Mapping[str, Callable[[Plain], Any]]] = [
    signs.UPGRADES,
    filling.UPGRADES,
    detector.UPGRADES,
]


def _upgrade_object(plain: Plain) -> Any:
    name = plain["class"]
    for upgrades in _UPGRADES:
        if name in upgrades:
            plain = upgrades[name](plain)
    return plain


def upgrade(value: Any) -> Any:
    """One attribute of a stored estimator."""
    return map_objects(_upgrade_object, value)
