"""Gaps that are too long to fill."""

from typing import NamedTuple

import numpy as np

from .._typing import Array, Tensor
from .batch import Batch
from .units import along


class GapLimit(NamedTuple):
    """The most `steps` in a gap along `mode` that is filled."""

    mode: int
    steps: float

    def too_long(self, batch: Batch) -> Array:
        """True in longer gaps, and in series with no observation."""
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
        return gaps & ((lengths > self.steps) | gaps.all(mode, keepdims=True))

    def reopen(self, result: Tensor, batch: Batch) -> Tensor:
        """`result` with NaN in those gaps. It may stack several copies on axis 1."""
        left_open = batch.owner.send(self.too_long(batch))
        if result.ndim > left_open.ndim:
            left_open = left_open[:, None]
        return batch.owner.xp.where(left_open, np.nan, batch.like_values(result))
