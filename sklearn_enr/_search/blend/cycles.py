"""The cycles that a fit is to try."""

from collections.abc import Sequence

import numpy as np

from ..._filling.fillers.season import Cycle
from ..task import Task
from .periods import propose_periods


def cycles_to_try(task: Task, ordered: Sequence[bool]) -> list[Cycle]:
    """Return the given cycles, or else those that the data propose along the `ordered` modes."""
    if task.tensor is None:
        return []
    ordered_modes = np.flatnonzero(ordered).tolist()
    cycles = []
    if task.settings.periods is None:
        for mode in ordered_modes:
            clock = task.clocks.get(mode)
            periods = propose_periods(task.tensor, mode, clock)
            cycles += [Cycle.of(mode, period, clock) for period in periods]
        return cycles

    for named, period in task.settings.periods.items():
        mode = _mode_of_a_lone_period(task, period, ordered_modes) if named is None else named
        length = task.data.shape[mode]
        if 2 * period > length:
            raise ValueError(
                f"period={period} needs two cycles, but mode {mode} has only {length} steps. "
                "Give a shorter one, or leave period='auto'."
            )
        cycles.append(Cycle.of(mode, period, task.clocks.get(mode)))
    return cycles


def _mode_of_a_lone_period(task: Task, period: int, ordered_modes: list[int]) -> int:
    """Return the one mode that has dates, or else the one that is ordered."""
    dated_modes = [mode for mode in ordered_modes if mode in task.clocks]
    likely = dated_modes or ordered_modes
    if len(likely) != 1:
        example = min(ordered_modes, default=0)
        raise ValueError(
            f"period={period} needs exactly one ordered mode, but the fit has "
            f"{ordered_modes or 'none'}. Name the mode, as in period={{{example}: {period}}}."
        )
    return likely[0]
