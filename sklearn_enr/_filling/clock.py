"""The times along a dated mode."""

from typing import NamedTuple

from .._stored import stored
from .._typing import Array

DAY = 86_400


@stored("clock")
class Clock(NamedTuple):
    """The times along a mode."""

    local: Array
    """What a clock on the wall showed, in seconds from 1970."""
    steps: Array
    """How many steps had passed."""
    step: float
    """In seconds."""

    def take(self, steps: slice | Array) -> "Clock":
        return Clock(self.local[steps], self.steps[steps], self.step)
