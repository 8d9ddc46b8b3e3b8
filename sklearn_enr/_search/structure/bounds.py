"""The bounds on fills: those that were given, and those that the data show."""

from typing import Any

import numpy as np

from ... import _tuning as tuning
from ..._enr.limits import Limits, natural_bounds, whole_slices
from ..._enr.structure import Structure
from ..._observations import Observations
from ..._typing import Array
from ..task import Task
from .variables import sample_for

_BELOW = -1
_ABOVE = 1


def bounded_mode(task: Task, structure: Structure) -> int | None:
    """Return the mode whose slices have their own bounds: the variables, or a table's columns."""
    if structure.units.variable_mode is not None:
        return structure.units.variable_mode
    shape = task.data.shape
    if len(shape) != 2:
        return None
    if any(np.size(bound) > 1 for bound in task.settings.limits):
        return 1
    is_a_table = not (task.on_keys or any(structure.ordered))
    if is_a_table and shape[0] >= tuning.FEWEST_ROWS_FOR_BOUNDS:
        return 1
    return None


def find_limits(data: Observations, asked: tuple[Any, Any], mode: int | None) -> Limits:
    """Find the limits for each variable along `mode`, or for all the data.

    `asked` are `min_value` and `max_value`. Each is "auto", None, or some numbers.
    """
    min_value, max_value = asked
    finds_low = isinstance(min_value, str)
    finds_high = isinstance(max_value, str)
    length = 1 if mode is None else data.shape[mode]
    whole = None
    if finds_low or finds_high:
        entries = sample_for(data, mode)
        natural_low, natural_high = natural_bounds(entries, mode, length)
        whole = whole_slices(entries, mode, length)

    if finds_high:
        high = _confirmed(natural_high, _ABOVE, data, mode)
    else:
        high = _given(max_value, _ABOVE, length)
    # Where the two bounds cross, a found one gives way to a given one.
    if finds_low:
        low = np.minimum(_confirmed(natural_low, _BELOW, data, mode), high)
    else:
        low = _given(min_value, _BELOW, length)
    return Limits(mode, low, np.maximum(low, high), (finds_low, finds_high), whole)


def _confirmed(bound: Array, side: int, data: Observations, mode: int | None) -> Array:
    """Keep the `bound` that a sample of the entries suggests, where no other entry crosses it."""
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
            f"min_value and max_value take one number, or one for each column of a table or "
            f"slice of a standardized mode after the first, which makes {length}; got {value!r}."
        )
    return np.broadcast_to(bound, length).copy()
