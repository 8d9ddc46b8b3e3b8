"""Gaps that are too long to fill."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import is_integer
from .._filling import Batch
from .._filling.units import along
from .._inputs.labels.stamps import seconds_of
from .._typing import Array, Tensor


def check_max_gap(given: Any) -> None:
    if not (given is None or (given >= 0 if is_integer(given) else (seconds_of(given) or -1) > 0)):
        raise ValueError(
            "max_gap must be None, a number of steps, or a duration such as '90min', '6h' or "
            f"'2d'; got {given!r}."
        )


class GapLimit(NamedTuple):
    """The most `steps` in a gap along `mode` that is filled."""

    mode: int
    steps: float

    @classmethod
    def of(cls, given: Any, ordered: Sequence[bool], clocks: Any) -> "GapLimit":
        """Along the ordered mode that has dates, or else the first that is ordered."""
        if not (modes := np.flatnonzero(ordered).tolist()):
            raise ValueError(
                f"max_gap={given!r} needs an ordered mode to measure gaps along, and the fit has "
                "none. Name it, as in smooth_modes=(0,), or leave max_gap=None."
            )
        mode = min(modes, key=lambda j: j not in clocks)
        if is_integer(given):
            return cls(mode, given)
        if mode not in clocks:
            raise ValueError(
                f"max_gap={given!r} is a duration, but X has no dates along mode {mode}. Give it "
                "as a number of steps."
            )
        # The allowance is for jitter, and for months of unequal length.
        return cls(mode, (seconds_of(given) or 0) / clocks[mode].step + 0.1)

    def too_long(self, batch: Batch) -> Array:
        """True in longer gaps, and in series with no observation."""
        gaps = np.isnan(batch.owner.fetch(batch.values))
        mode, clock = self.mode, batch.clocks.get(self.mode)
        steps = np.arange(gaps.shape[mode]) if clock is None else clock.steps
        places = along(steps, mode, gaps.ndim)
        before = np.maximum.accumulate(np.where(gaps, steps[0] - 1, places), mode)
        ahead = np.flip(np.where(gaps, steps[-1] + 1, places), mode)
        lengths = np.flip(np.minimum.accumulate(ahead, mode), mode) - before - 1
        return gaps & ((lengths > self.steps) | gaps.all(mode, keepdims=True))

    def applied(self, function: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        """`function` of the batch, with NaN in those gaps. It may stack results on axis 1."""
        result, left = batch.like_values(function(batch)), batch.owner.send(self.too_long(batch))
        left = left if left.ndim == result.ndim else left[:, None]
        return batch.owner.xp.where(left, np.nan, result)
