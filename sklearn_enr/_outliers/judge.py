"""Outliers in series, from fills that did not see them.

The robust CP model either follows a spike or is too stiff to follow the weather. A Gaussian field
has neither fault if it is not shown what it judges. Each turn hides the last one's suspects, so
that they cannot vouch for each other or accuse their neighbours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._filling.clock import Clock
from .._filling.fillers.field import MOST_STEPS, Field
from .._filling.fillers.interpolation import distance_to_observed
from .._filling.fillers.season import Cycle, Season
from .._filling.model import VALUE_LIMIT
from .._stored import stored
from .._typing import Array
from .noise import ALARM
from .spikes import Evidence, LocalSpread, spike_scores
from .stretches import fills_of_runs, offsets, stretch_scores, stretch_spread, tempered
from .stuck import StuckRuns
from .windows import Runs, average, quantile, rolling_median

# A shorter block has too few neighbours to be judged as a series.
SHORTEST = 12
_TURNS = 4
# Steps of each solve. With half as many, long gaps are filled too poorly to show an offset.
_STEPS = 25
# A stretch that is this many spreads out may not vouch for itself in the next turn.
_SUSPECT = 2.5
# A season must save this share of the error in held-out runs, since it costs a second field.
_SEASON_GAIN = 0.1
# A season's profile has seen every entry, and with fewer cycles than this it would follow them.
_FEWEST_CYCLES = 8


class Verdict(NamedTuple):
    """Arrays that are shaped like the values."""

    scores: Array
    fills: Array
    """Of each entry from all the others, but for the suspects."""


def as_series(values: Array, mode: int) -> Array:
    return np.moveaxis(values, mode, 1) if mode else values[None]


def restored(series: Array, mode: int) -> Array:
    return np.moveaxis(series, 1, mode) if mode else series[0]


def _first_suspects(values: Array) -> tuple[Array, Array]:
    """Entries far from a rolling median, and those far outside their series' usual range."""
    sizes = abs(values - rolling_median(values, 7))
    low, high = quantile(values, 0.05, own=True), quantile(values, 0.95, own=True)
    margin = np.maximum(high - low, ALARM)
    spikes = sizes > ALARM * quantile(sizes, 0.95, own=True) + 0.1
    return spikes, (values < low - margin) | (values > high + margin)


@stored("judge")
@dataclass(frozen=True, eq=False)
class Judge:
    """For series along `mode`. Its arrays hold a value for each."""

    mode: int
    centres: Array
    scales: Array
    field: Field
    season: Season | None = None
    local: LocalSpread | None = None
    stretch: Array | None = None
    """The spread of the errors in held-out runs."""

    @classmethod
    def learn(
        cls,
        values: Array,
        runs: StuckRuns,
        cycles: Sequence[Cycle],
        insist: bool,
        clock: Clock | None,
        rng: np.random.Generator,
    ) -> tuple["Judge", Verdict]:
        """It takes the best of the `cycles` if that helps, or if one is to `insist`."""
        mode = runs.mode
        series = as_series(np.where(runs.find(values), np.nan, values).astype(float), mode)
        sizes = abs(series - (centres := quantile(series, 0.5)))
        cap = quantile(np.where(sizes > 0, sizes, np.nan), 0.99)
        cap = np.where(cap > 0, cap, np.where(centres != 0, abs(centres), 1))
        scales = cap * (np.sqrt(average(np.minimum(sizes / cap, 1) ** 2)) + 1e-3)
        # A series with no reading is taken to be like the typical one of the others.
        empty = np.isnan(series).all((0, 1), keepdims=True)
        if not empty.all():
            centres[empty] = np.median(centres[~empty])
            scales[empty] = np.median(scales[~empty])
        standard = ((series - centres) / scales).clip(-VALUE_LIMIT, VALUE_LIMIT).astype(np.float32)
        rest = np.where(np.logical_or(*_first_suspects(standard)), np.nan, standard)
        ordered = tuple(axis == 1 for axis in range(series.ndim))
        judge = cls(mode, centres, scales, Field.learn(rest, ordered, rng, 2))
        rivals = [] if insist else [judge]
        for cycle in cycles:
            if insist or _FEWEST_CYCLES * cycle.period <= rest.shape[1]:
                own = replace(cycle, mode=1, start=cycle.start if mode else None)
                season = Season.learn(own, rest, clock, ordered, rng, 2)
                rivals.append(replace(judge, season=season))

        def error(rival: Judge) -> float:
            fills = fills_of_runs(rest, partial(rival._fill_runs, clock), 0, folds=2)
            return float(np.nansum(abs(rest - fills))) * (1 - _SEASON_GAIN * (rival is judge))

        judge = min(rivals, key=error) if len(rivals) > 1 else rivals[0]
        return judge._turns(values, runs, clock, rng)

    def _standard(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            standard = (as_series(values, self.mode) - self.centres) / self.scales
        return standard.clip(-VALUE_LIMIT, VALUE_LIMIT).astype(np.float32)

    def _fill_runs(self, clock: Clock | None, values: Array, max_steps: int = _STEPS) -> Array:
        if self.season is not None:
            fills = self.season.fill(values, clock, True, max_steps)
            if not np.isnan(fills).any():
                return fills
        return self.field.fill(values, max_steps=max_steps)

    def _relearned(self, rest: Array, clock: Clock | None, rng: np.random.Generator) -> "Judge":
        ordered = tuple(axis == 1 for axis in range(rest.ndim))
        season = self.season and Season.learn(
            self.season.cycle, rest, clock, ordered, rng, 1, self.season
        )
        return replace(self, field=Field.learn(rest, ordered, rng, 1, self.field), season=season)

    def _turns(
        self, given: Array, runs: StuckRuns, clock: Clock | None, rng: Any = None
    ) -> tuple["Judge", Verdict]:
        """With an `rng`, each turn also learns the fields and the spreads anew."""
        judge, values = self, self._standard(given)
        stuck, sides = (as_series(f(given), self.mode) for f in (runs.find, runs.at_limits))

        def errors_of(fills: Array) -> Array:
            """A value at a limit agrees with any fill beyond it."""
            return np.where(sides * (values - fills) < 0, 0, values - fills)

        (spikes, faults), seen = _first_suspects(values), ~np.isnan(values)
        spreads: Any = None
        doubts = faults
        for turn in range(_TURNS):
            rest = np.where(spikes | (faults := faults | stuck), np.nan, values)
            judge = judge._relearned(rest, clock, rng) if rng and turn else judge
            fills = judge.field.leave_one_out(rest, _STEPS)
            errors = np.nan_to_num(errors_of(fills))
            evidence = Evidence(
                np.where(spikes, np.nan, values), fills, errors, seen & ~faults, spreads
            )
            judge = replace(judge, local=LocalSpread.of(evidence)) if rng else judge
            assert judge.local is not None
            single = spike_scores(values, errors, spreads := judge.local.at(evidence))
            spikes = abs(single) > ALARM

            rest = np.where(spikes | faults | doubts, np.nan, values)
            far = errors_of(fills_of_runs(rest, partial(judge._fill_runs, clock), turn))
            judge = replace(judge, stretch=stretch_spread(far)) if rng else judge
            far /= judge.stretch
            joint = stretch_scores(far, shared := offsets(far))
            faults, doubts = abs(joint) > ALARM, np.maximum(abs(shared), abs(joint)) > _SUSPECT

        if stuck.any():
            # However plausible each value is, the run is wrong if the other evidence moves on.
            same = Runs(np.where(stuck, values, 0) + 1j * stuck, seen)
            excess = same.put(same.over(np.add, same.take(abs(errors) / spreads - 1)))
            beyond = np.copysign(np.maximum(abs(far), ALARM + 0.1), far)
            joint = np.where(stuck & (excess > 0), beyond, joint)
        joint = tempered(joint)
        scores = np.where(seen, np.where(abs(single) > abs(joint), single, joint), np.nan)
        fills = judge.centres + judge.scales * fills
        return judge, Verdict(restored(scores, self.mode), restored(fills, self.mode))

    def scores(self, values: Array, runs: StuckRuns, clock: Clock | None) -> Array:
        return self._turns(values, runs, clock)[1].scores

    def fill(self, values: Array, clock: Clock | None) -> Array:
        """A season serves deep in a gap, and the plain field beside an observation."""
        fills = self.field.fill(standard := self._standard(values))
        if self.season is not None:
            depths = distance_to_observed(np.isnan(standard), 1)
            seasonal = self._fill_runs(clock, standard, MOST_STEPS)
            fills += (1 - 1 / depths.clip(1)) * (seasonal - fills)
        return restored(self.centres + self.scales * fills, self.mode)
