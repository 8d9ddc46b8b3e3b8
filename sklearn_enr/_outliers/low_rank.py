"""The scores that the CP model gives the fitted entries, and whether they can be trusted."""

from typing import Any, cast

import numpy as np

from .._enr.robust.noise import ALARM
from .._enr.units import slices_of
from .._observations import model_at
from .._search import Result, Task
from .._search.structure.variables import sample_for
from .._typing import Array
from .member import RobustMember

# The CP model sees no stretch and has seen each entry. So it gives the scores only if its typical
# error is this many times smaller than that of the neighbours, or of the rest of the row.
LOCAL_ERROR = 1.5
# The CP model may flag this much more of one variable than twice what it does of most.
_UNEVEN_FLAGS = 0.1


def low_rank_scores(robust: RobustMember, indices: Array, values: Array) -> Array:
    """Score some fitted entries by their distance from the CP model."""
    model = robust.model
    fitted = model_at(model.with_scores(), indices.T)
    scales = model.units.scales[slices_of(indices, model.units.mode)]
    with np.errstate(over="ignore"):
        return (values - fitted) / scales / robust.spread.at(fitted / scales, indices)


def misfits_a_variable(task: Task, result: Result) -> bool:
    """Tell whether the CP model would flag far more of one variable than of another.

    It then owes its small typical error to variables that are easy, such as those that never move.
    """
    robust = cast(RobustMember, result.member)
    mode = None if robust.ranges is None else robust.ranges.mode
    entries = sample_for(task.data, mode)
    flagged = abs(low_rank_scores(robust, entries.indices, entries.values)) > ALARM
    slices = slices_of(entries.indices, mode)
    counts = np.bincount(slices)
    shares = np.bincount(slices, flagged)[counts > 0] / counts[counts > 0]
    return bool(shares.max() > _UNEVEN_FLAGS + 2 * np.quantile(shares, 0.25))


def report_flags(indices: Array, scores: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    """Report the share of some entries that is flagged, and the worst slice of each mode."""
    flagged = abs(scores) > ALARM
    worst = []
    for column, length in zip(indices.T, shape, strict=True):
        counts = np.bincount(column, flagged, length)
        worst.append([int(counts.argmax()), float(counts.max() / max(flagged.sum(), 1))])
    return {"share": float(flagged.mean()), "worst": worst}
