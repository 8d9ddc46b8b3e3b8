"""A sensor that repeats one value while the other evidence moves on."""

from dataclasses import dataclass

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._stored import stored
from .base import Detector, Evidence, Verdict
from .windows import Runs


@stored("stuck detector")
@dataclass(frozen=True)
class Stuck(Detector):
    """The detector of stuck runs. It learns nothing, since `Evidence.repeats` shows them."""

    def detect(self, evidence: Evidence) -> Verdict:
        values = evidence.values
        stuck = evidence.repeats >= 1
        scores = np.zeros_like(values)
        # While the runs are suspects, their fills come from the other evidence alone.
        fills = evidence.verdicts.get("spike")
        if fills is None or fills.spreads is None or not stuck.any():
            return Verdict(scores, values, stuck)

        # However plausible each value is, the run is wrong if its errors exceed the usual ones.
        runs = Runs(np.where(stuck, values, np.inf), ~np.isnan(values))
        # A coarse sensor repeats itself until the truth has moved by a step or two of its own.
        spreads = np.maximum(fills.spreads, 2 * evidence.resolution)
        errors = runs.take(evidence.errors(fills.expected) / spreads)
        lengths = runs.lengths.repeat(runs.lengths)
        mean_size = runs.put(runs.over(np.add, abs(errors)) / lengths)
        sign = np.copysign(1, runs.put(runs.over(np.add, errors)))
        # The score starts just beyond the alarm, and grows with the run's length and its errors.
        flagged = stuck & (mean_size > 1)
        growth = np.log(evidence.repeats[flagged] * mean_size[flagged])
        scores[flagged] = sign[flagged] * (ALARM + 0.1 + growth)
        return Verdict(scores, fills.expected, stuck)
