"""Stretches in which a sensor repeats one value, although it otherwise keeps changing.

A smooth model would follow such a stretch, since each entry agrees with its neighbours. So it is
treated as a gap, and its values are then scored against what the other sensors imply.
"""

from dataclasses import dataclass

import numpy as np

from .._filling.units import along
from .._stored import stored
from .._typing import Array

# A stuck run has at least this many steps, and is this many times as long as the variable's long
# runs, of which it takes this quantile. So a coarse sensor is not stuck.
_SHORTEST, _LONGER, _LONG = 12, 6, 0.99
# A limit has at most this share of the values beyond it, and is typically reached or left by a step
# below this quantile of the steps.
_BEYOND, _ORDINARY_STEP = 0.02, 0.95


def _runs(values: Array, mode: int) -> tuple[Array, Array]:
    """For each entry, the length of its run of equal values along `mode`, and if it starts one."""
    moved = np.moveaxis(values, mode, -1)
    starts = np.ones(moved.shape, bool)
    starts[..., 1:] = moved[..., 1:] != moved[..., :-1]
    lengths = np.diff(np.flatnonzero(starts), append=starts.size).astype(np.int32)
    lengths = lengths.repeat(lengths).reshape(moved.shape)
    return np.moveaxis(lengths, -1, mode), np.moveaxis(starts & ~np.isnan(moved), -1, mode)


def _limits(values: Array, lengths: Array, starts: Array) -> list[float]:
    """The floor and the ceiling at which some series come to rest; NaN where there is none.

    Nights, dry spells and a full tank lie there. A dead sensor's zero is reached by a jump.
    The steps are on the last axis.
    """
    values, places = values.ravel(), np.flatnonzero(starts & (lengths >= _SHORTEST))
    levels, limits = values[places], [np.nan, np.nan]
    if not len(places) or not len(steps := (sizes := abs(np.diff(values)))[sizes > 0]):
        return limits
    ends = places + lengths.ravel()[places]
    edges = [abs(values.take(at, mode="clip") - levels) for at in (places - 1, ends)]
    gentler = np.fmin(*(np.where(each > 0, each, np.nan) for each in edges))
    for side, sign in enumerate((-1, 1)):
        level = sign * np.max(sign * levels)
        beyond = np.count_nonzero(sign * values > sign * level) / np.count_nonzero(values == values)
        gentle = gentler[levels == level] <= np.quantile(steps, _ORDINARY_STEP)
        if beyond <= _BEYOND and gentle.mean() >= 0.5:
            limits[side] = level
    return limits


@stored("stuck runs")
@dataclass(frozen=True)
class StuckRuns:
    """The `shortest` stuck run along `mode`, for each slice of `variables` or for all."""

    mode: int
    variables: int | None
    shortest: Array
    limits: Array | None = None
    """A row of floors and one of ceilings, at which no run is stuck."""

    @classmethod
    def of(cls, values: Array, mode: int, variables: int | None) -> "StuckRuns":
        if values.ndim == 2 and mode == 0:
            variables = 1  # Each column has its own limits, even if they share a unit.
        arrays = [np.moveaxis(each, mode, -1) for each in (values, *_runs(values, mode))]
        groups = [arrays]
        if variables is not None and variables != mode:
            axis = variables - (variables > mode)
            groups = [
                [each.take(k, axis) for each in arrays] for k in range(values.shape[variables])
            ]
        long = [np.quantile(each[first], _LONG) if first.any() else 0 for _, each, first in groups]
        shortest = np.maximum(_LONGER * np.array(long), _SHORTEST)
        return cls(mode, variables, shortest, np.transpose([_limits(*group) for group in groups]))

    def at_limits(self, values: Array) -> Array:
        """-1 on a floor, 1 on a ceiling, and 0 elsewhere."""
        sides = np.zeros(values.shape, np.int8)
        for side, limits in zip((-1, 1), () if self.limits is None else self.limits, strict=False):
            sides[values == along(limits, self.variables, values.ndim).astype(values.dtype)] = side
        return sides

    def find(self, values: Array) -> Array:
        """True in stuck runs, but not at steps where most sensors are, as none could stand in."""
        stuck = _runs(values, self.mode)[0] >= along(self.shortest, self.variables, values.ndim)
        stuck &= self.at_limits(values) == 0
        # Samples must not depend on each other, unless they are the steps.
        others = tuple(j for j in range(1, values.ndim) if j != self.mode)
        seen = np.count_nonzero(~np.isnan(values), others, keepdims=True)
        return stuck & (2 * stuck.sum(others, keepdims=True) < seen)
