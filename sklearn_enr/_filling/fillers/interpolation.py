"""Linear interpolation along a mode, and how far each gap is from an observation."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from ..._compiling import kernel
from ..._stored import stored
from ..._threads import run_all, threads_for
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal


def _along(change: Callable[[Array], None], array: Array, mode: int) -> None:
    """Apply `change` in place, to the array as (modes before, the mode, modes after)."""
    before = array.shape[:mode]
    after = array.shape[mode:][1:]
    fibres = array.reshape(prod(before), array.shape[mode], prod(after))
    n_threads = threads_for(3 * array.size)
    run_all(change, np.array_split(fibres, n_threads), n_threads)


def _nearest(seen: Array) -> tuple[Array, Array, Array]:
    """Return each step and the nearest `seen` ones before and after it, which may be infinite."""
    steps = np.arange(seen.shape[1], dtype=float)[:, None]
    before = np.maximum.accumulate(np.where(seen, steps, -np.inf), 1)
    after = np.minimum.accumulate(np.where(seen, steps, np.inf)[:, ::-1], 1)[:, ::-1]
    return steps, before, after


def _plain_interpolate(x: Array) -> None:
    steps, before, after = _nearest(~np.isnan(x))
    ends = np.where(np.isinf(before), after, before), np.where(np.isinf(after), before, after)
    before, after = (np.where(np.isinf(end), 0, end).astype(int) for end in ends)
    left = np.take_along_axis(x, before, 1)
    right = np.take_along_axis(x, after, 1)
    lines = left + (right - left) * ((steps - before) / np.maximum(after - before, 1))
    np.copyto(x, lines, "same_kind", np.isnan(x))


def _plain_distances(distances: Array) -> None:
    steps, before, after = _nearest(distances == 0)
    distances[...] = np.minimum(steps - before, after - steps)


@kernel(_plain_interpolate)
def _interpolate(x: Array) -> None:
    # Fibres advance side by side, so memory is read in order whichever the mode is.
    n = x.shape[1]
    last = np.empty(x.shape[2], np.int64)
    for i in range(x.shape[0]):
        last[:] = -1
        for t in range(n):
            for j in range(x.shape[2]):
                right = x[i, t, j]
                start = last[j]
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


@kernel(_plain_distances)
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
    """Return a copy with each NaN on the line between its neighbours along `mode`.

    Beyond the first and last observation of a fibre the nearest one is repeated. A fibre with no
    observation stays NaN.
    """
    filled = np.array(values, np.result_type(values.dtype, np.float32), order="C")
    _along(_interpolate, filled, mode)
    return filled


def distance_to_observed(gaps: Array, mode: int) -> Array:
    """Count steps along `mode` to the nearest observation: 0 on one, infinite in an empty fibre."""
    steps = np.zeros(gaps.shape, np.float32)
    np.copyto(steps, np.inf, where=gaps)
    _along(_distances, steps, mode)
    return steps


@stored("interpolation filler")
@dataclass(frozen=True)
class Interpolation(Filler):
    """Straight lines along the first of the `modes` that is ordered in the batch."""

    modes: list[int]

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        strengths = data.structure.smooth_modes
        if not strengths:
            return []
        smoothest_first = sorted(strengths, key=lambda mode: -strengths[mode])
        return [Proposal("interpolation", [cls(smoothest_first)])]

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        for mode in self.modes:
            if data.structure.ordered[mode]:
                return interpolate(data.values, mode)
        return data.values

    def describe(self) -> str:
        return "interpolation"
