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
    in_seconds: bool = True
    """Whether the times are dates. Plain numbers, such as years or depths, have no calendar."""

    @classmethod
    def counting(cls, steps: Array) -> "Clock":
        """Return a clock for some of the steps of a mode that has no times."""
        return cls(steps.astype(float), steps, step=0.0, in_seconds=False)

    @property
    def only_counts(self) -> bool:
        return self.step == 0

    def take(self, steps: slice | Array) -> "Clock":
        return self._replace(local=self.local[steps], steps=self.steps[steps])
