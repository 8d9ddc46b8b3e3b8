"""In format 3, either every mode of a model was non-negative or none was."""

from collections.abc import Callable
from typing import Any

from ..plain import Plain


def _model(old: Plain) -> Plain:
    modes = range(len(old["factors"])) if old["nonnegative"] else ()
    return old | {"nonnegative": tuple(modes)}


UPGRADES: dict[str, Callable[[Plain], Any]] = {"model": _model, "model of format 1": _model}
