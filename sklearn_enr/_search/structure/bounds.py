"""The bounds on fills: those that were given, and those that the data show."""

from typing import Any

import numpy as np

from ..._filling.limits import Limits, natural_bounds
from ..._observations import Observations
from .survey import sample_for


def find_limits(data: Observations, asked: tuple[Any, Any], variables: int | None) -> Limits:
    """`asked` are `min_value` and `max_value`."""
    found = isinstance(asked[0], str), isinstance(asked[1], str)
    # A bound for each sample would not carry over to new ones.
    mode = variables or None
    length = 1 if mode is None else data.shape[mode]
    natural = natural_bounds(sample_for(data, mode), mode, length) if any(found) else None
    bounds = []
    for k, (given, side) in enumerate(zip(asked, (-1, 1), strict=True)):
        if natural is not None and found[k]:
            # The sample may have missed a value beyond the bound.
            bound, extreme = natural[k], (data.summary.low, data.summary.high)[k]
            crossed = side * extreme > side * bound
            if mode is not None and crossed.any():
                crossed = data.beyond(mode, bound, side)
            bound[crossed] = side * np.inf
        else:
            bound = np.array(side * np.inf if given is None else given, float)
        if bound.size not in (1, length):
            raise ValueError(
                f"min_value and max_value take one number, or one for each slice of a "
                f"standardized mode after the first, which makes {length}; got {given!r}."
            )
        bounds.append(np.broadcast_to(bound, length).copy())
    # A found bound gives way to a given one.
    low = np.minimum(*bounds) if found[0] else bounds[0]
    return Limits(mode, low, np.maximum(low, bounds[1]), found)
