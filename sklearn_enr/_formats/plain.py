"""Fitted objects as arrays, numbers, lists and dicts, so that a pickle names no private class."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from .._stored import CLASSES, NAMES

Plain = dict[str, Any]
"""A stored object: its name under "class", and its fields."""


def _map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to the items of a list, a tuple or a dict. Other values stay as they are."""
    if type(value) in (list, tuple):
        return type(value)(map(function, value))
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    return value


def to_plain(value: Any) -> Any:
    """`value` with each stored object in it as a dict."""
    if is_dataclass(value):
        names = [field.name for field in fields(value)]
    elif type(value) in NAMES:
        names = value._fields
    else:
        return _map_items(to_plain, value)
    plain_fields = {name: to_plain(getattr(value, name)) for name in names}
    return {"class": NAMES[type(value)]} | plain_fields


def map_objects(function: Callable[[Plain], Any], value: Any) -> Any:
    """`value` with `function` applied to each stored object in it, the innermost first."""
    value = _map_items(lambda item: map_objects(function, item), value)
    if isinstance(value, dict) and "class" in value:
        return function(value)
    return value


def upgrade_objects(tables: Sequence[Mapping[str, Callable[[Plain], Any]]], value: Any) -> Any:
    """Convert each stored object in `value` by the functions that the `tables` have for its name.

    An object's fields are converted before it is.
    """

    def upgrade(plain: Plain) -> Any:
        name = plain["class"]
        for table in tables:
            if name in table:
                plain = table[name](plain)
        return plain

    return map_objects(upgrade, value)


def _build(plain: Plain) -> Any:
    # A field that the state lacks takes its default.
    return CLASSES[plain.pop("class")](**plain)


def from_plain(value: Any) -> Any:
    """Undo `to_plain`."""
    return map_objects(_build, value)
