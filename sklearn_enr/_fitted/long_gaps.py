"""The parameter `max_gap`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import is_integer
from .._filling.clock import Clock
from .._filling.long_gaps import GapLimit
from .._inputs.arrays.tensors import TensorInput
from .._inputs.labels.stamps import seconds_of
from .._inputs.storage import LazyStorage
from .._inputs.storage.slabs import slab_length

# A duration allows this share of a step more, for jitter and for months of unequal length.
_ALLOWANCE = 0.1


def check_max_gap(given: Any) -> None:
    if given is None:
        return
    if is_integer(given):
        valid = given >= 0
    else:
        seconds = seconds_of(given)
        valid = seconds is not None and seconds > 0
    if not valid:
        raise ValueError(
            "max_gap must be None, a number of steps, or a duration such as '90min', '6h' or "
            f"'2d'; got {given!r}."
        )


def gap_limit(given: Any, ordered: Sequence[bool], clocks: Mapping[int, Clock]) -> GapLimit | None:
    """Measure gaps along the ordered mode that has dates, or else the first ordered one."""
    if given is None:
        return None
    modes = np.flatnonzero(ordered).tolist()
    if not modes:
        raise ValueError(
            f"max_gap={given!r} needs an ordered mode to measure gaps along, and the fit has "
            "none. Name it, as in smooth_modes=(0,), or leave max_gap=None."
        )
    dated_modes = [mode for mode in modes if mode in clocks]
    mode = (dated_modes or modes)[0]
    if is_integer(given):
        return GapLimit(mode, given)
    if not (dated_modes and clocks[mode].in_seconds):
        raise ValueError(
            f"max_gap={given!r} is a duration, but X has no dates along mode {mode}. Give it "
            "as a number of steps."
        )
    seconds = seconds_of(given)
    assert seconds is not None
    return GapLimit(mode, seconds / clocks[mode].step + _ALLOWANCE)


def across_slabs(source: TensorInput, limit: GapLimit) -> tuple[TensorInput, GapLimit]:
    """Change the input and the limit, so that each slab can tell which gaps are too long."""
    n_samples = source.shape[0]
    if limit.mode != 0 or slab_length(source.shape) >= n_samples:
        return source, limit
    clock = source.clocks().get(0)
    n_steps = n_samples if clock is None else clock.steps[-1] - clock.steps[0] + 1
    if limit.steps < n_steps:
        # A gap that runs through so much overlap is too long, wherever it ends.
        return source.with_overlap(int(limit.steps) + 1), limit
    # No gap can be too long, so only empty series stay open. It takes a pass to know them.
    assert isinstance(source.storage, LazyStorage)
    empty_series = np.isnan(source.storage.floats()).all(axis=0, keepdims=True).compute()
    return source, limit._replace(empty_series=empty_series)
