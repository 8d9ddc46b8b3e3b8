"""Linear interpolation along a mode, and how far each gap is from an observation."""

from math import prod

import numpy as np

from .._threads import compiled
from .._typing import Array


def _as_fibres(array: Array, mode: int) -> Array:
    """The array as (modes before, the mode, modes after)."""
    before, after = array.shape[:mode], array.shape[mode:][1:]
    return array.reshape(prod(before), array.shape[mode], prod(after))


@compiled
def _interpolate(x: Array) -> None:
    # Fibres advance side by side, so memory is read in order whichever the mode is.
    n = x.shape[1]
    last = np.empty(x.shape[2], np.int64)
    for i in range(x.shape[0]):
        last[:] = -1
        for t in range(n):
            for j in range(x.shape[2]):
                right, start = x[i, t, j], last[j]
                if np.isnan(right):
                    continue
                if start < t - 1:
                    left = x[i, start, j] if start >= 0 else right
                    slope = (right - left) / (t - start)
                    for s in range(start + 1, t):
                        x[i, s, j] = left + slope * (s - start)
                last[j] = t
        for j in range(x.shape[2]):
            if last[j] >= 0:
                x[i, last[j] + 1 :, j] = x[i, last[j], j]


@compiled
def _distances(steps: Array) -> None:
    n = steps.shape[1]
    for i in range(steps.shape[0]):
        for t in range(1, n):
            for j in range(steps.shape[2]):
                steps[i, t, j] = min(steps[i, t, j], steps[i, t - 1, j] + 1)
        for t in range(n - 2, -1, -1):
            for j in range(steps.shape[2]):
                steps[i, t, j] = min(steps[i, t, j], steps[i, t + 1, j] + 1)


def interpolate(values: Array, mode: int) -> Array:
    """A copy with each NaN on the line between its neighbours along `mode`.

    Beyond the first and last observation of a fibre the nearest one is repeated. A fibre with no
    observation stays NaN.
    """
    filled = np.array(values, np.result_type(values.dtype, np.float32), order="C")
    _interpolate(_as_fibres(filled, mode))
    return filled


def distance_to_observed(gaps: Array, mode: int) -> Array:
    """Steps along `mode` to the nearest observed entry: 0 on one, infinite in an empty fibre."""
    steps = np.zeros(gaps.shape, np.float32)
    np.copyto(steps, np.inf, where=gaps)
    _distances(_as_fibres(steps, mode))
    return steps
