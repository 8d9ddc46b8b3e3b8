"""The model and the blend of format 3."""

from collections.abc import Callable
from typing import Any

from ..plain import Plain


def _model(old: Plain) -> Plain:
    # This chose between two ways to do the same arithmetic.
    old.pop("listed", None)
    return old


UPGRADES: dict[str, Callable[[Plain], Any]] = {"model": _model, "model of format 1": _model}
