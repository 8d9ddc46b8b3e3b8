"""Faults in series, as several detectors find them together.

The detectors take turns. Each hides its suspects from the others, so that the entries of a fault
neither vouch for each other nor make their neighbours look wrong. An entry's score is the largest
that it gets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._enr.model import VALUE_LIMIT
from .._enr.robust.noise import ALARM
from .._filling.clock import Clock
from .._filling.fillers.season import Cycle
from .._stored import stored
from .._typing import Array
from .detectors import DETECTORS, Detector, Evidence, Verdict
from .detectors.spikes import obvious_spikes
from .detectors.windows import average, last_before, quantile
from .stuck_runs import StuckRuns

# A shorter block has too few neighbours to be scored as a series.
SHORTEST = 12
_TURNS = 3
# A series must change this often to show its resolution.
_FEWEST_CHANGES = 5
# Beyond the alarm, a long fault scores at most this much for each of its series' own standard
# deviations that it is off. It is one event, whose many entries must not outrank every spike.
_GROWTH = 0.5

KINDS = list(DETECTORS)


class Findings(NamedTuple):
    """What the detectors found together, in arrays that are shaped like the values."""

    scores: Array
    kinds: Array
    """The place in `KINDS` of the detector that names the fault of each flagged entry."""
    fills: Array
    """The fill of each entry from all the others that are trusted."""
    spreads: Array
    """The standard deviation of a sound entry about its fill."""


def as_series(values: Array, mode: int) -> Array:
    """Arrange `values` as (samples, steps, *series). Steps along mode 0 make one sample."""
    return values[None] if mode == 0 else np.moveaxis(values, mode, 1)


def restored(series: Array, mode: int) -> Array:
    """Undo `as_series`."""
    return series[0] if mode == 0 else np.moveaxis(series, 1, mode)


def _standardized(values: Array, mode: int, centres: Array, scales: Array) -> Array:
    with np.errstate(over="ignore"):
        result = (as_series(values, mode) - centres) / scales
    return result.clip(-VALUE_LIMIT, VALUE_LIMIT).astype(np.float32)


def _far_out(values: Array) -> Array:
    """Entries far outside their series' usual range. They are suspects in the first turn."""
    low = quantile(values, 0.05, own=True)
    high = quantile(values, 0.95, own=True)
    margin = np.maximum(high - low, ALARM)
    return (values < low - margin) | (values > high + margin)


def _units(series: Array) -> tuple[Array, Array]:
    """Each series' median, and its spread with the largest deviations drawn in."""
    centres = quantile(series, 0.5)
    sizes = abs(series - centres)
    cap = quantile(np.where(sizes > 0, sizes, np.nan), 0.95)
    # A constant's own size is the only scale that follows its unit.
    cap = np.where(cap > 0, cap, np.where(centres != 0, abs(centres), 1))
    scales = cap * (np.sqrt(average(np.minimum(sizes / cap, 1) ** 2)) + 1e-3)
    # A series with no reading is taken to be like the typical one of the others.
    empty = np.isnan(series).all((0, 1), keepdims=True)
    if not empty.all():
        centres[empty] = np.median(centres[~empty])
        scales[empty] = np.median(scales[~empty])
    return centres, scales


def _resolution(series: Array, at_limits: Array) -> Array:
    """The step in which each series is rounded, as a low quantile of its changes."""
    changes = abs(series - last_before(series))
    moved = changes > 0
    # A sensor that mostly repeats itself may have uneven steps, and its typical one counts.
    repeats = average(np.where(np.isnan(changes), np.nan, (changes == 0) & (at_limits == 0)))
    resolution = quantile(np.where(moved, changes, np.nan), np.maximum(repeats / 2, 0.1))
    return resolution * (moved.sum((0, 1), keepdims=True) >= _FEWEST_CHANGES)


@stored("detectors")
@dataclass(frozen=True, eq=False)
class SeriesDetectors:
    """The detectors of the series along `mode`. The arrays hold a value for each series."""

    mode: int
    centres: Array
    scales: Array
    resolution: Array
    by_name: dict[str, Detector]
    sound_scales: Array | None = None
    """The standard deviations of the trusted entries, as shares of the `scales`."""

    @classmethod
    def learn(
        cls,
        values: Array,
        runs: StuckRuns,
        cycles: Sequence[Cycle],
        clock: Clock | None,
        rng: np.random.Generator,
    ) -> tuple["SeriesDetectors", Findings]:
        """Learn what is usual in these series, and find the faults that they have themselves."""
        mode = runs.mode
        unstuck = np.where(runs.find(values), np.nan, values).astype(float)
        centres, scales = _units(as_series(unstuck, mode))
        at_limits = as_series(runs.at_limits(values), mode)
        resolution = _resolution(_standardized(unstuck, mode, centres, scales), at_limits)
        # Where the steps are the samples, a later batch may begin at any phase.
        cycles = [replace(each, mode=1, start=each.start if mode else None) for each in cycles]
        detectors = {name: kind.propose(cycles) for name, kind in DETECTORS.items()}
        unlearned = cls(mode, centres, scales, resolution, detectors)
        return unlearned._take_turns(values, runs, clock, rng)

    @property
    def periods(self) -> dict[int, int]:
        """The length of the cycle that the detectors draw on, by mode."""
        cycle = getattr(self.by_name["drift"], "cycle", None)
        return {} if cycle is None else {self.mode: cycle.period}

    def examine(self, values: Array, runs: StuckRuns, clock: Clock | None) -> Findings:
        """Find the faults in `values`, by what has been learned to be usual."""
        return self._take_turns(values, runs, clock, None)[1]

    def _evidence(self, given: Array, runs: StuckRuns, clock: Clock | None) -> Evidence:
        values = _standardized(given, self.mode, self.centres, self.scales)
        nothing = np.zeros_like(values)
        return Evidence(
            values=values,
            resolution=self.resolution,
            at_limits=as_series(runs.at_limits(given), self.mode),
            repeats=as_series(runs.relative_lengths(given), self.mode),
            clock=clock,
            verdicts={
                "spike": Verdict(nothing, values, obvious_spikes(values)),
                "drift": Verdict(nothing, nothing, _far_out(values)),
            },
        )

    def _take_turns(
        self, given: Array, runs: StuckRuns, clock: Clock | None, rng: np.random.Generator | None
    ) -> tuple["SeriesDetectors", Findings]:
        """Let the detectors take their turns. With an `rng`, each also learns in its turn."""
        evidence = self._evidence(given, runs, clock)
        detectors = dict(self.by_name)
        for turn in range(_TURNS):
            evidence = replace(evidence, turn=turn)
            for name, detector in detectors.items():
                if rng is None:
                    verdict = detector.detect(evidence)
                else:
                    detectors[name], verdict = detector.learn(evidence, rng)
                evidence = replace(evidence, verdicts={**evidence.verdicts, name: verdict})
        if rng is None:
            return self, self._findings(evidence)
        sound_scales = _units(evidence.trusted())[1]
        learned = replace(self, by_name=detectors, sound_scales=sound_scales)
        return learned, learned._findings(evidence)

    def _findings(self, evidence: Evidence) -> Findings:
        scores = np.zeros_like(evidence.values)
        kinds = np.zeros(scores.shape, np.int8)
        for name, detector in reversed(self.by_name.items()):
            own, expected, *_ = evidence.verdicts[name]
            if detector.scores_by_level:
                sizes = np.nan_to_num(abs(evidence.values - expected)) / self.sound_scales
                most = ALARM + _GROWTH * sizes
                own = own.clip(-most, most)
            np.copyto(scores, own, where=abs(own) > abs(scores))
            kinds[abs(own) > ALARM] = KINDS.index(name)
        scores[np.isnan(evidence.values)] = np.nan
        nearest = evidence.verdicts["spike"]
        fills = self.centres + self.scales * nearest.expected
        found = scores, kinds, fills, self.scales * nearest.spreads
        return Findings(*(restored(array, self.mode) for array in found))
