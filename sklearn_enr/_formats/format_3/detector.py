"""How a robust fit that was stored in format 3 scores series, and must go on doing.

Its one field also filled runs of held-out steps, which showed the stretches. The present detectors
cannot be derived from it without the data.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._filling.clock import Clock
from ..._filling.fillers.field import MOST_STEPS, Field
from ..._filling.fillers.interpolation import distance_to_observed
from ..._filling.fillers.season import Season
from ..._outliers.detectors.spikes import (
    SOLVER_STEPS,
    LocalSpread,
    Surroundings,
    obvious_spikes,
    spike_scores,
)
from ..._outliers.detectors.windows import Runs
from ..._outliers.series import KINDS, Findings, as_series, far_out, restored, standardized
from ..._outliers.stuck_runs import StuckRuns
from ..._stored import stored
from ..._typing import Array
from ..plain import Plain
from .stretches import fills_of_runs, offsets, stretch_scores, tempered

_TURNS = 4
# A stretch that is this many spreads out may not vouch for itself in the next turn.
_SUSPECT = 2.5


@stored("judge")
@dataclass(frozen=True, eq=False)
class StoredDetector:
    """It stands in for `SeriesDetectors`, and gives the fills too."""

    mode: int
    centres: Array
    scales: Array
    field: Field
    season: Season | None
    local: LocalSpread
    stretch: Array
    """The spread of the errors in held-out runs."""

    @property
    def periods(self) -> dict[int, int]:
        return {} if self.season is None else {self.mode: self.season.cycle.period}

    def _fill_runs(self, clock: Clock | None, values: Array, steps: int = SOLVER_STEPS) -> Array:
        if self.season is not None:
            fills = self.season.fill(values, clock, True, steps)
            if not np.isnan(fills).any():
                return fills
        return self.field.fill(values, max_steps=steps)

    def examine(self, given: Array, runs: StuckRuns, clock: Clock | None) -> Findings:
        values = standardized(given, self.mode, self.centres, self.scales)
        stuck = as_series(runs.find(given), self.mode)
        sides = as_series(runs.at_limits(given), self.mode)
        seen = ~np.isnan(values)

        def errors_of(fills: Array) -> Array:
            """A value at a limit agrees with any fill beyond it."""
            return np.where(sides * (values - fills) < 0, 0, values - fills)

        spikes = obvious_spikes(values)
        faults = suspects = far_out(values)
        spreads: Any = None
        for turn in range(_TURNS):
            faults = faults | stuck
            fills = self.field.leave_one_out(
                np.where(spikes | faults, np.nan, values), SOLVER_STEPS
            )
            errors = np.nan_to_num(errors_of(fills))
            rest = np.where(spikes, np.nan, values)
            spreads = self.local.at(Surroundings(rest, fills, errors, seen & ~faults, spreads))
            single = spike_scores(values, errors, spreads)
            spikes = abs(single) > ALARM

            rest = np.where(spikes | faults | suspects, np.nan, values)
            far = errors_of(fills_of_runs(rest, partial(self._fill_runs, clock), turn))
            far /= self.stretch
            shared = offsets(far)
            joint = stretch_scores(far, shared)
            faults = abs(joint) > ALARM
            suspects = np.maximum(abs(shared), abs(joint)) > _SUSPECT

        same = Runs(np.where(stuck, values, np.inf), seen)
        stuck = stuck & (same.put(same.over(np.add, same.take(abs(errors) / spreads - 1))) > 0)
        beyond = np.copysign(np.maximum(abs(far), ALARM + 0.1), far)
        joint = tempered(np.where(stuck, beyond, joint))
        scores = np.where(seen, np.where(abs(single) > abs(joint), single, joint), np.nan)
        named = [KINDS.index(name) for name in ("stuck", "stretch")]
        kinds = np.select([stuck, faults], named, KINDS.index("spike"))
        found = scores, kinds, self.centres + self.scales * fills, self.scales * spreads
        return Findings(*(restored(array, self.mode) for array in found))

    def fill(self, values: Array, clock: Clock | None) -> Array:
        """A season serves deep in a gap, and the plain field beside an observation."""
        series = standardized(values, self.mode, self.centres, self.scales)
        fills = self.field.fill(series)
        if self.season is not None:
            depths = distance_to_observed(np.isnan(series), 1)
            seasonal = self._fill_runs(clock, series, MOST_STEPS)
            fills += (1 - 1 / depths.clip(1)) * (seasonal - fills)
        return restored(self.centres + self.scales * fills, self.mode)


def _robust_fit(plain: Plain) -> Plain:
    """Its field for the detector had another name."""
    upgraded = dict(plain)
    upgraded["detectors"] = upgraded.pop("judge", None)
    return upgraded


UPGRADES = {"robust member": _robust_fit}
