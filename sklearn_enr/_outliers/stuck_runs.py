"""Runs in which a sensor repeats one value, although it otherwise keeps changing.

A smooth model would follow such a run, since each entry agrees with its neighbours. So it is
treated as a gap, and its values are then scored against what the other sensors imply.
"""

from dataclasses import dataclass

import numpy as np

from .._enr.units import along
from .._stored import stored
from .._typing import Array

# A stuck run has at least this many steps.
_SHORTEST = 12
# It is this many times as long as this quantile of the variable's runs, so that a coarse sensor
# is not stuck.
_LONGER = 6
_LONG = 0.99
# A run is very long at this many times the shortest that is stuck.
_VERY_LONG = 20
# A limit has at most this share of the values beyond it.
_BEYOND = 0.02
# It is typically reached or left by a step below this quantile of the steps.
_ORDINARY_STEP = 0.95


def _runs(values: Array, mode: int) -> tuple[Array, Array]:
    """Return the length of each entry's run of equal values, and a mask of the runs' starts."""
    moved = np.moveaxis(values, mode, -1)
    starts = np.ones(moved.shape, bool)
    starts[..., 1:] = moved[..., 1:] != moved[..., :-1]
    lengths = np.diff(np.flatnonzero(starts), append=starts.size).astype(np.int32)
    lengths = lengths.repeat(lengths).reshape(moved.shape)
    return np.moveaxis(lengths, -1, mode), np.moveaxis(starts & ~np.isnan(moved), -1, mode)


def _is_constant(values: Array, mode: int) -> Array:
    """Mark the series along `mode` that have many readings, all of them equal."""
    lowest = np.fmin.reduce(values, mode, keepdims=True)
    n_readings = np.count_nonzero(~np.isnan(values), mode, keepdims=True)
    return (lowest == np.fmax.reduce(values, mode, keepdims=True)) & (n_readings >= _SHORTEST)


def _limits(values: Array, lengths: Array, starts: Array) -> list[float]:
    """Return the floor and the ceiling at which some series come to rest; NaN where there is none.

    Nights, dry spells and a full tank lie there. A dead sensor's zero is reached by a jump.
    The steps are on the last axis.
    """
    limits = [np.nan, np.nan]
    values = values.ravel()
    firsts = np.flatnonzero(starts & (lengths >= _SHORTEST))
    steps = abs(np.diff(values))
    steps = steps[steps > 0]
    if not (len(firsts) and len(steps)):
        return limits

    levels = values[firsts]
    into = abs(values.take(firsts - 1, mode="clip") - levels)
    out_of = abs(values.take(firsts + lengths.ravel()[firsts], mode="clip") - levels)
    # At an end of the series there is no step, which shows as one of zero.
    ordinary = np.quantile(steps, _ORDINARY_STEP)
    n_gentle_ends = np.sum([(step > 0) & (step <= ordinary) for step in (into, out_of)], axis=0)
    n_seen = np.count_nonzero(~np.isnan(values))
    for side, sign in enumerate((-1, 1)):
        level = sign * np.max(sign * levels)
        beyond = np.count_nonzero(sign * values > sign * level) / n_seen
        # A sensor may freeze at its highest value too. But it leaves by a jump, and for good.
        n_visits = np.count_nonzero(starts.ravel() & (values == level))
        is_gentle = n_gentle_ends[levels == level] >= (1 if n_visits > 1 else 2)
        if beyond <= _BEYOND and is_gentle.mean() >= 0.5:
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
    has_constants: Array | None = None
    """Whether some fitted series of the variable never moved. Such a series is then not stuck."""

    @classmethod
    def of(cls, values: Array, mode: int, variables: int | None) -> "StuckRuns":
        """Learn from `values` how long a run must be to be stuck, and where the limits are."""
        if values.ndim == 2 and mode == 0:
            variables = 1  # Each column has its own limits, even if they share a unit.
        lengths, starts = _runs(values, mode)
        arrays = [np.moveaxis(each, mode, -1) for each in (values, lengths, starts)]
        by_variable = [tuple(arrays)]
        if variables is not None and variables != mode:
            axis = variables if variables < mode else variables - 1
            by_variable = list(zip(*(np.moveaxis(each, axis, 0) for each in arrays), strict=True))

        shortest = []
        limits = []
        has_constants = []
        for own_values, lengths, starts in by_variable:
            long = np.quantile(lengths[starts], _LONG) if starts.any() else 0
            shortest.append(max(_LONGER * long, _SHORTEST))
            limits.append(_limits(own_values, lengths, starts))
            has_constants.append(_is_constant(own_values, -1).any())
        shortest_runs = np.array(shortest, float)
        return cls(mode, variables, shortest_runs, np.transpose(limits), np.array(has_constants))

    def at_limits(self, values: Array) -> Array:
        """Mark the entries on a floor with -1, those on a ceiling with 1, and the rest with 0."""
        sides = np.zeros(values.shape, np.int8)
        if self.limits is not None:
            for side, limits in zip((-1, 1), self.limits, strict=True):
                limits = along(limits, self.variables, values.ndim).astype(values.dtype)
                sides[values == limits] = side
        return sides

    def relative_lengths(self, values: Array) -> Array:
        """Return the length of each entry's stuck run over the shortest, or zero outside one.

        Where several sensors, and most of them, repeat themselves at once, all may just
        be at rest. Only a very long run is then stuck.
        """
        ratios = _runs(values, self.mode)[0] / along(self.shortest, self.variables, values.ndim)
        stuck = (ratios >= 1) & (self.at_limits(values) == 0)
        if self.has_constants is not None and self.has_constants.any():
            may_rest = along(self.has_constants, self.variables, values.ndim)
            stuck &= ~(may_rest & _is_constant(values, self.mode))
        # Samples must not depend on each other, unless they are the steps.
        others = tuple(j for j in range(1, values.ndim) if j != self.mode)
        n_seen = np.count_nonzero(~np.isnan(values), others, keepdims=True)
        n_stuck = stuck.sum(others, keepdims=True)
        is_a_minority = (n_stuck == 1) | (2 * n_stuck < n_seen)
        return np.where(stuck & (is_a_minority | (ratios > _VERY_LONG)), ratios, 0)

    def find(self, values: Array) -> Array:
        """Mark the entries that lie in stuck runs."""
        return self.relative_lengths(values) > 0
