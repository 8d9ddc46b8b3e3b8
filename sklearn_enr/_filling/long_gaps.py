"""Gaps that are too long to fill."""

from typing import NamedTuple

import numpy as np

from .._enr.units import along
from .._typing import Array, Tensor
from .batch import Batch

# Land takes up at least this share of a map.
_LEAST_LAND = 0.01


def find_land(values: Array, observed_elsewhere: Array | bool = False) -> Array | None:
    """Mark where none of some maps has an observation, unless chance explains that."""
    gaps = np.isnan(values)
    land = gaps.all(axis=0) & np.logical_not(observed_elsewhere)
    by_chance = gaps.mean(axis=tuple(range(1, gaps.ndim))).prod()
    return land if land.mean() > 2 * by_chance + _LEAST_LAND else None


class GapLimit(NamedTuple):
    """The most `steps` in a gap along `mode` that is filled."""

    mode: int
    steps: float
    land: Array | None = None
    """A mask of the positions on a map that the fit never saw observed."""
    empty_series: Array | None = None
    """A mask of the series with no observation, if a batch may hold only a part of each series."""

    def too_long(self, batch: Batch) -> Array:
        """Mark the gaps that are longer than the limit, and the series with no observation."""
        mode = self.mode
        gaps = np.isnan(batch.on_host)
        clock = batch.clocks.get(mode)
        steps = np.arange(gaps.shape[mode]) if clock is None else clock.steps
        places = along(steps, mode, gaps.ndim)
        # The steps of the observations on each side. Just beyond the ends, one is imagined.
        before = np.maximum.accumulate(np.where(gaps, steps[0] - 1, places), mode)
        backwards = np.flip(np.where(gaps, steps[-1] + 1, places), mode)
        after = np.flip(np.minimum.accumulate(backwards, mode), mode)
        lengths = after - before - 1
        empty = self.empty_series
        if empty is None:
            empty = np.asarray(gaps.all(mode, keepdims=True))
        left_open = (lengths > self.steps) | empty
        if self.land is not None and self.land.shape == gaps.shape[1:]:
            left_open |= self.land & gaps.all(axis=0)
        return gaps & left_open

    def reopen(self, result: Tensor, batch: Batch) -> Tensor:
        """Put NaN in those gaps of the `result`, which may stack several copies on axis 1."""
        left_open = batch.owner.send(self.too_long(batch))
        if result.ndim > left_open.ndim:
            left_open = left_open[:, None]
        return batch.owner.xp.where(left_open, np.nan, batch.like_values(result))
