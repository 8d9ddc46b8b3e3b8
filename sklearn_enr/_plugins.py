"""Strategy classes by name, from entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any


@cache
def _registered(kind: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=f"sklearn_enr.{kind}s")}


def load_plugin(kind: str, name: str, base: type) -> Any:
    """Import the `kind` ("solver" or "regularizer") registered as `name`, and no other."""
    if name not in _registered(kind):
        _registered.cache_clear()  # It may have been installed since the last look.
    point = _registered(kind).get(name)
    if point is None:
        known = sorted(_registered(kind)) or "none, so install sklearn-enr with pip"
        raise ValueError(f"Unknown {kind} {name!r}. Registered {kind}s: {known}.")
    try:
        plugin = point.load()
    except Exception as failure:
        raise ImportError(
            f"The {kind} {name!r} ({point.value}) failed to load: {failure!r}. "
            f"Repair or reinstall its package, or choose another {kind}."
        ) from failure
    if not (isinstance(plugin, type) and issubclass(plugin, base)):
        raise ValueError(
            f"The {kind} {name!r} ({point.value}) must be a subclass of {base.__name__}."
        )
    return plugin
