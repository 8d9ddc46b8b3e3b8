"""A sensor that repeats one value while the other evidence moves on."""

from dataclasses import dataclass

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._stored import stored
from ..._typing import Array
from ..windows import Runs
from .base import FINEST, Detector, Evidence, Verdict

# A series is at rest if this many readings on each side of a run lie within so many of its steps.
_BESIDE = 6
_CALM = 3


def _is_at_rest(evidence: Evidence) -> Array:
    """Mark the runs beside which the series hardly moves either, as water does at freezing point.

    A frozen sensor is different: when it wakes, the truth has moved on.
    """
    runs = Runs(evidence.values, ~np.isnan(evidence.values))
    values = runs.take(evidence.values)
    resolution = runs.take(np.broadcast_to(evidence.resolution, evidence.values.shape))
    starts = runs.starts[:, None]
    steps = np.arange(_BESIDE)
    beside = np.hstack([starts - 1 - steps, starts + runs.lengths[:, None] + steps])
    exists = np.pad(runs.lines, (0, _BESIDE), constant_values=-1)[beside] == runs.lines[starts]
    is_near = abs(values.take(beside, mode="clip") - values[starts]) <= _CALM * resolution[starts]
    is_calm = is_near.all(axis=1, where=exists) & exists.any(axis=1)
    return runs.put(is_calm.repeat(runs.lengths))


@stored("stuck detector")
@dataclass(frozen=True)
class Stuck(Detector):
    """The detector of stuck runs. It learns nothing, since `Evidence.repeats` shows them."""

    def detect(self, evidence: Evidence) -> Verdict:
        values = evidence.values
        stuck = evidence.repeats >= 1
        if stuck.any():
            stuck &= ~_is_at_rest(evidence)
        scores = np.zeros_like(values)
        # While the runs are suspects, their fills come from the other evidence alone.
        fills = evidence.verdicts.get("spike")
        if fills is None or fills.spreads is None or not stuck.any():
            return Verdict(scores, values, stuck)

        # However plausible each value is, the run is wrong if its errors exceed the usual ones.
        runs = Runs(np.where(stuck, values, np.inf), ~np.isnan(values))
        # A coarse sensor repeats itself until the truth has moved by a step or two of its own.
        # The least spread of a spike does not apply, since it is large in a series with a trend.
        roughness = np.sqrt((fills.spreads**2 - FINEST**2).clip(1e-12))
        spreads = np.maximum(roughness, 2 * evidence.resolution)
        errors = runs.take(evidence.errors(fills.expected) / spreads)
        mean_size = runs.put(runs.mean(abs(errors)))
        sign = np.copysign(1, runs.put(runs.over(np.add, errors)))
        # The score starts just beyond the alarm, and grows with the run's length and its errors.
        flagged = stuck & (mean_size > 1)
        growth = np.log(evidence.repeats[flagged] * mean_size[flagged])
        scores[flagged] = sign[flagged] * (ALARM + 0.1 + growth)
        return Verdict(scores, fills.expected, stuck)
