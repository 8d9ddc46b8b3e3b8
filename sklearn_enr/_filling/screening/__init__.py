"""Values that cannot be readings, such as an undeclared -9999. Start with `screen.py`."""

from .learning import find_totals, learn_screen
from .screen import Screen, SetAside

__all__ = ["Screen", "SetAside", "find_totals", "learn_screen"]
