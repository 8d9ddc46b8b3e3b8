"""Stretches in which a sensor repeats one value, although it otherwise keeps changing.

A smooth model would follow such a stretch, since each entry agrees with its neighbours. So it is
treated as a gap, and its values are then scored against what the other sensors imply.
"""

from dataclasses import dataclass

import numpy as np

from .._predictors.units import along
from .._typing import Array

# A stuck run has at least this many steps, and is this many times as long as the variable's long
# runs, of which it takes this quantile. So dry spells and nights are not stuck.
_SHORTEST, _LONGER, _LONG = 12, 6, 0.99


def _runs(values: Array, mode: int) -> tuple[Array, Array]:
    """For each entry, the length of its run of equal values along `mode`, and if it starts one."""
    moved = np.moveaxis(values, mode, -1)
    starts = np.ones(moved.shape, bool)
    starts[..., 1:] = moved[..., 1:] != moved[..., :-1]
    lengths = np.diff(np.flatnonzero(starts), append=starts.size).astype(np.int32)
    lengths = lengths.repeat(lengths).reshape(moved.shape)
    return np.moveaxis(lengths, -1, mode), np.moveaxis(starts & ~np.isnan(moved), -1, mode)


@dataclass(frozen=True)
class StuckRuns:
    """The `shortest` stuck run along `mode`, for each slice of `variables` or for all.

    Part of the stored format.
    """

    mode: int
    variables: int | None
    shortest: Array

    @classmethod
    def of(cls, values: Array, mode: int, variables: int | None) -> "StuckRuns":
        lengths, starts = _runs(values, mode)
        groups = [(lengths, starts)]
        if variables is not None:
            groups = list(
                zip(*(np.moveaxis(a, variables, 0) for a in (lengths, starts)), strict=True)
            )
        long = [np.quantile(each[first], _LONG) if first.any() else 0 for each, first in groups]
        return cls(mode, variables, np.maximum(_LONGER * np.array(long), _SHORTEST))

    def find(self, values: Array) -> Array:
        """True in stuck runs, but not at steps where most sensors are, as none could stand in."""
        stuck = _runs(values, self.mode)[0] >= along(self.shortest, self.variables, values.ndim)
        # Samples must not depend on each other, unless they are the steps.
        others = tuple(j for j in range(1, values.ndim) if j != self.mode)
        seen = np.count_nonzero(~np.isnan(values), others, keepdims=True)
        return stuck & (2 * stuck.sum(others, keepdims=True) < seen)
