"""Older stored states become the present one. Nothing else knows that they existed."""

from collections.abc import Callable
from typing import Any

from .._inputs.parameters import OFF
from . import format_1, format_2, format_3, format_4
from .plain import from_plain, to_plain

__all__ = ["FORMAT_VERSION", "dump", "load"]

FORMAT_VERSION = 5


def _map_private(function: Callable[[Any], Any], state: dict[str, Any]) -> dict[str, Any]:
    """Apply `function` to the private attributes. The public ones are stored as they are."""
    private = {name: function(value) for name, value in state.items() if name.startswith("_")}
    return state | private


def dump(attributes: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes as its stored state."""
    return _map_private(to_plain, attributes) | {"_format_version": FORMAT_VERSION}


def load(state: dict[str, Any], title: str, parameters: list[str]) -> dict[str, Any]:
    """The attributes of the estimator of that `title` and `parameters`, from any stored state."""
    state = dict(state)
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {title} was stored in format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade sklearn-enr."
        )
    # Each step leads to the next format.
    if version <= 1:
        state = format_1.upgrade(state, parameters)
    if version <= 2:
        state = format_2.upgrade(state)
    if version <= 3:
        state = _map_private(format_3.upgrade, state)
    if version <= 4:
        state = format_4.upgrade_ensemble(state)
        state = format_4.gather(_map_private(format_4.upgrade, state))
        if state.get("max_gap") is not None:
            # Any `max_gap` used to leave the land empty too.
            state["fill_unobserved"] = False
    # A parameter that came later than the state is switched off.
    switched_off = {name: OFF[name] for name in parameters if name in OFF}
    return _map_private(from_plain, switched_off | state)
