"""The even steps that some times lie on or near."""

from typing import Any, NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._filling.clock import Clock
from ..._typing import Array
from .order import order_of_index
from .stamps import Stamps, as_seconds, read_stamps, seconds_between

# A grid may have this many steps for each stamp, or the second number while it is cheap.
_STEPS_PER_STAMP = 4
_CHEAP_STEPS_PER_STAMP = 16
# A pause is shortened to no fewer steps than this, across which little is remembered.
LONG_PAUSE = 64


def usual_step(pauses: Array) -> float:
    """Return the mean of the pauses that are about as short as the shortest quarter."""
    pauses = pauses[pauses > 0]
    short = np.quantile(pauses, 0.25, method="lower")
    return float(pauses[(pauses > 0.6 * short) & (pauses < 1.5 * short)].mean())


class Grid(NamedTuple):
    """Even steps, and each stamp's place among them."""

    places: Array
    clock: Clock

    @classmethod
    def of(cls, stamps: Stamps, step: float, width: float = 1, spaced: bool = True) -> "Grid":
        """Place sorted `stamps`, which have `width` cells each. Unless `spaced`, add no step.

        Each pause is rounded by itself, so that jitter and months of unequal length do not add up.
        Every stamp has a step of its own, even one that repeats the last.
        """
        pauses = seconds_between(stamps.times)
        count = len(stamps.times)
        cheap = min(_CHEAP_STEPS_PER_STAMP * count, tuning.CHEAP_CELLS / width)
        most_steps = max(_STEPS_PER_STAMP * count, cheap)
        # Longer pauses than this are shortened, until together they take about this many steps.
        longest = count // 4 + LONG_PAUSE
        while True:
            elapsed = np.round(pauses / step).clip(1)
            is_long = elapsed > longest
            shortened = max(longest // max(is_long.sum(), 1), LONG_PAUSE)
            steps = np.where(is_long, shortened, elapsed)
            if not spaced or steps.sum() <= most_steps + longest:
                break
            step *= 2
        places = np.r_[0, np.cumsum(steps if spaced else np.ones_like(steps))].astype(np.int64)

        # A step with no stamp counts on from the last that has one.
        last = np.searchsorted(places, np.arange(places[-1] + 1), "right") - 1
        since = np.arange(len(last)) - places[last]
        local = as_seconds(stamps.local - np.zeros((), stamps.local.dtype))
        passed = np.r_[0, np.cumsum(elapsed)]
        in_seconds = not stamps.are_numbers
        return cls(
            places, Clock(local[last] + since * step, passed[last] + since, step, in_seconds)
        )


def clock_of(index: Any) -> Clock | None:
    """Return the clock of labels that are dates in rising order, with a step for each label."""
    if order_of_index(index) != "time":
        return None
    stamps = read_stamps(index)
    if stamps is None or stamps.other_form:
        return None
    pauses = seconds_between(stamps.times)
    if not ((pauses >= 0).all() and pauses.any()):
        return None
    return Grid.of(stamps, usual_step(pauses), spaced=False).clock
