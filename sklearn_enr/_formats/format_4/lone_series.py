"""In format 4, the mixture for dead sensors was a field of the blend, and had a constant share."""

from collections.abc import Callable
from typing import Any

from ..plain import Plain


def _blend(old: Plain) -> Plain:
    mixture = old.pop("lone", None)
    if mixture is None:
        return old
    return old | {"other_lenders": ({"class": "lone series", "mixture": mixture, "share": 0.7},)}


UPGRADES: dict[str, Callable[[Plain], Any]] = {"blend": _blend}
