"""The classes whose instances are stored in a pickled estimator.

A pickle holds such an instance as a plain dict of its fields under a fixed name. So it names no
private class, and the class is free to move. Read docs/contributing.md before changing a field.
"""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

CLASSES: dict[str, Any] = {}
NAMES: dict[type, str] = {}


def stored(name: str) -> Callable[[T], T]:
    """Register a dataclass or a named tuple. The `name` is part of the stored format."""

    def register(cls: T) -> T:
        CLASSES[name] = cls
        NAMES[cls] = name
        return cls

    return register
