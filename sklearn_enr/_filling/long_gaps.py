"""Gaps that are too long to fill."""

from typing import NamedTuple

import numpy as np

from .._enr.units import along
from .._typing import Array
from .batch import Batch


class GapLimit(NamedTuple):
    """The most `steps` in a gap along `mode` that is filled."""

    mode: int
    steps: float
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
        return gaps & ((lengths > self.steps) | empty)
