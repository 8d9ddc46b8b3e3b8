"""Linear interpolation along a mode, and how far each gap is from an observation."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from ..._backend import backend_of
from ..._compiling import kernel
from ..._stored import stored
from ..._threads import chunks, run_all, threads_for
from ..._typing import Array, Tensor
from .base import Filler, FillerInput, Hints, Proposal


def _along(change: Callable[[Tensor], None], array: Tensor, mode: int) -> None:
    """Apply `change` in place, to the array as (modes before, the mode, modes after)."""
    before = array.shape[:mode]
    after = array.shape[mode:][1:]
    fibres = array.reshape(prod(before), array.shape[mode], prod(after))
    n_threads = threads_for(3 * prod(array.shape), backend_of(array))
    share = max(1, ceil(len(fibres) / n_threads))
    run_all(change, [fibres[part] for part in chunks(len(fibres), share)], n_threads)


def _nearest(seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each step along axis 1, and the nearest `seen` ones before and after it.

    Where a side has none, its step is just outside the fibre.
    """
    backend = backend_of(seen)
    xp = backend.xp
    length = seen.shape[1]
    steps = backend.send(np.arange(length)[:, None])
    before = backend.running_max(xp.where(seen, steps, -1), 1)
    from_the_end = backend.running_max(xp.where(xp.flip(seen, (1,)), steps, -1), 1)
    return steps, before, length - 1 - xp.flip(from_the_end, (1,))


def _plain_interpolate(x: Tensor) -> None:
    backend = backend_of(x)
    xp = backend.xp
    last = x.shape[1] - 1
    gaps = xp.isnan(x)
    steps, before, after = _nearest(~gaps)
    before = xp.where(before < 0, after, before).clip(0, last)
    after = xp.where(after > last, before, after)
    left = backend.take_along_axis(x, before, 1)
    right = backend.take_along_axis(x, after, 1)
    shares = backend.cast_like(steps - before, x) / (after - before).clip(1, None)
    x[...] = xp.where(gaps, left + (right - left) * shares, x)


def _plain_distances(distances: Tensor) -> None:
    xp = backend_of(distances).xp
    steps, before, after = _nearest(distances == 0)
    backwards = xp.where(before < 0, np.inf, steps - before)
    forwards = xp.where(after == len(steps), np.inf, after - steps)
    distances[...] = xp.minimum(backwards, forwards)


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
                steps[i, t, j] = min(steps[i, t, j], steps[i, t - 1, j] + np.float32(1))
        for t in range(n - 2, -1, -1):
            for j in range(steps.shape[2]):
                steps[i, t, j] = min(steps[i, t, j], steps[i, t + 1, j] + np.float32(1))


def interpolate(values: Tensor, mode: int) -> Tensor:
    """Return a copy with each NaN on the line between its neighbours along `mode`.

    Beyond the first and last observation of a fibre the nearest one is repeated. A fibre with no
    observation stays NaN.
    """
    backend = backend_of(values)
    filled = backend.copy(values, np.result_type(backend.dtype(values), np.float32))
    _along(_interpolate, filled, mode)
    return filled


def distance_to_observed(gaps: Tensor, mode: int) -> Tensor:
    """Count steps along `mode` to the nearest observation: 0 on one, infinite in an empty fibre."""
    steps = backend_of(gaps).full(gaps.shape, 0, np.float32)
    steps[gaps] = np.inf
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

    def fill(self, data: FillerInput, rough: bool = False) -> Tensor:
        for mode in self.modes:
            if data.structure.ordered[mode]:
                return interpolate(data.tensor, mode)
        return data.tensor

    def describe(self) -> str:
        return "interpolation"
