"""Older stored states become the present one. Nothing else knows that they existed."""

from typing import Any

from . import format_1, format_2
from .plain import from_plain, to_plain

FORMAT_VERSION = 3


def dump(attributes: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes as its stored state."""
    state = {
        name: to_plain(value) if name[0] == "_" else value for name, value in attributes.items()
    }
    return state | {"_format_version": FORMAT_VERSION}


def load(state: dict[str, Any], title: str, parameters: list[str]) -> dict[str, Any]:
    """The attributes of the estimator of that `title` and `parameters`, from any stored state."""
    state = dict(state)
    if (version := state.pop("_format_version")) > FORMAT_VERSION:
        raise ValueError(
            f"This {title} was stored in format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade sklearn-enr."
        )
    if version == FORMAT_VERSION:
        return {
            name: from_plain(value) if name[0] == "_" else value for name, value in state.items()
        }
    return (format_1 if version == 1 else format_2).upgrade(state, parameters)
