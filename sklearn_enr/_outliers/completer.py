"""The completer that replaces the faults in a robust fit's series or table."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._backend import NUMPY
from .._enr.datafit import LeastSquares
from .._enr.progress import Progress
from .._filling import Member
from .._observations import observe_tensor
from .._search import Task, fit
from .._typing import Array
from ..regularizers import Symmetric
from ..solvers import ALS

# Faults are filled mostly from their neighbours, so the CP model of that fit can be small.
_RANK = 8
# So many steps teach it nearly all that a longer record would.
_MOST_STEPS = 10_000
# A stretch will do only if it has this share of readings from every series that has any.
_LEAST_OBSERVED = 0.25


def samples_to_learn_from(sound: Array, mode: int) -> slice:
    """Return the best observed stretch if the samples are a long record, and otherwise all."""
    everything = slice(0, len(sound))
    if mode != 0 or len(sound) <= _MOST_STEPS:
        return everything
    seen = ~np.isnan(sound).reshape(len(sound), -1)
    totals = seen[:, seen.any(axis=0)].cumsum(axis=0, dtype=np.int32)
    # For each start, the readings that the worst series has in the stretch.
    fewest = (totals[_MOST_STEPS:] - totals[:-_MOST_STEPS]).min(axis=1, initial=_MOST_STEPS)
    if fewest.max() < _LEAST_OBSERVED * _MOST_STEPS:
        return everything
    start = int(fewest.argmax()) + 1
    return slice(start, start + _MOST_STEPS)


def fit_completer(
    task: Task, ordered_modes: Iterable[int], sound: Array, samples: slice | Array
) -> Member:
    """Fit a completer to the `sound` values of the task's `samples`."""
    clocks = dict(task.clocks)
    if 0 in clocks:
        clocks[0] = clocks[0].take(samples)
    categories = None if task.categories is None else task.categories.take(samples)
    groups = None if task.groups is None else task.groups.take(samples)
    present = task.present
    if present is not None and len(present) > 1:
        present = present[samples]
    settings = replace(
        task.settings,
        datafit=LeastSquares(),
        max_rank=_RANK,
        alpha=None,
        regularizers=(Symmetric(2 / sound.ndim),),
        solver=ALS(),
        smooth_modes=dict.fromkeys(ordered_modes),
        local=True,
        rooted=None,
        nonnegative=(),
        init="auto",
    )
    completion = replace(
        task,
        data=observe_tensor(NUMPY, sound),
        settings=settings,
        progress=Progress(False),
        tensor=sound,
        clocks=clocks,
        present=present,
        categories=categories,
        groups=groups,
        earlier=None,
        start=None,
    )
    return fit(completion).member
