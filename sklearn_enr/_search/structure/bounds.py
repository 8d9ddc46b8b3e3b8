"""The bounds on fills: those that were given, and those that the data show."""

from typing import Any

import numpy as np

from ..._filling.limits import Limits, natural_bounds
from ..._observations import Observations
from ..._typing import Array
from .variables import sample_for

_BELOW = -1
_ABOVE = 1


def find_limits(data: Observations, asked: tuple[Any, Any], mode: int | None) -> Limits:
    """The limits for each variable along `mode`, or for all the data.

    `asked` are `min_value` and `max_value`. Each is "auto", None, or some numbers.
    """
    min_value, max_value = asked
    finds_low = isinstance(min_value, str)
    finds_high = isinstance(max_value, str)
    length = 1 if mode is None else data.shape[mode]
    if finds_low or finds_high:
        natural_low, natural_high = natural_bounds(sample_for(data, mode), mode, length)

    if finds_high:
        high = _confirmed(natural_high, _ABOVE, data, mode)
    else:
        high = _given(max_value, _ABOVE, length)
    # Where the two bounds cross, a found one gives way to a given one.
    if finds_low:
        low = np.minimum(_confirmed(natural_low, _BELOW, data, mode), high)
    else:
        low = _given(min_value, _BELOW, length)
    return Limits(mode, low, np.maximum(low, high), (finds_low, finds_high))


def _confirmed(bound: Array, side: int, data: Observations, mode: int | None) -> Array:
    """A bound that a sample of the entries suggests, or none where any other entry crosses it."""
    extreme = data.summary.high if side == _ABOVE else data.summary.low
    crossed = side * extreme > side * bound
    if mode is not None and crossed.any():
        # Only now is it worth a pass over the data, to see which variables cross theirs.
        crossed = data.beyond(mode, bound, side)
    return np.where(crossed, side * np.inf, bound)


def _given(value: Any, side: int, length: int) -> Array:
    if value is None:
        return np.full(length, side * np.inf)
    bound = np.array(value, float)
    if bound.size not in (1, length):
        raise ValueError(
            f"min_value and max_value take one number, or one for each slice of a "
            f"standardized mode after the first, which makes {length}; got {value!r}."
        )
    return np.broadcast_to(bound, length).copy()
