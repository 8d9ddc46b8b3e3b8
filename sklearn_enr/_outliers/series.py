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
from .detectors.drift import Drift
from .detectors.spikes import obvious_spikes
from .own_scale import OwnScale, resolution_of, units_of
from .ranges import FEWEST_READINGS
from .stuck_runs import StuckRuns
from .windows import peaks, quantile, rolling_mean

# A shorter block has too few neighbours to be scored as a series.
SHORTEST = 12
_TURNS = 3
# Beyond the alarm, a long fault scores at most this much for each of its series' own standard
# deviations that it is off. It is one event, whose many entries must not outrank every spike.
_GROWTH = 0.5
# The evidence around an entry is gathered over this many steps.
_SURROUNDINGS = 101
# Those steps are calm if the mean square of their scores is below this, as that of noise mostly is.
_CALM = 1.1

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


def without_peaks(values: Array, mode: int) -> Array:
    """Return the `values` with gaps where they lie far outside the usual range of their series."""
    return np.where(restored(peaks(as_series(values, mode)), mode), np.nan, values)


def _standardized(values: Array, mode: int, centres: Array, scales: Array) -> Array:
    with np.errstate(over="ignore"):
        result = (as_series(values, mode) - centres) / scales
    return result.clip(-VALUE_LIMIT, VALUE_LIMIT).astype(np.float32)


def _with_surroundings(scores: Array) -> Array:
    """Raise the scores where those around them are larger than noise, though never to the alarm.

    Trouble comes in spells. So an entry in one is more suspect than a lone, moderate error.
    """
    # The mean square of noise is 1.
    unrest = rolling_mean(np.minimum(scores**2, (2 * ALARM) ** 2), _SURROUNDINGS)
    # Where most steps are near some fault, being near one says little.
    is_calm = (unrest < _CALM).astype(scores.dtype)
    weights = (4 * is_calm.mean(axis=1, keepdims=True) - 1).clip(0, 1)
    shares = weights * (1 - np.maximum(unrest, 1) ** -3)
    return scores + np.copysign(shares * (ALARM - abs(scores)).clip(0), scores)


def _apart(scores: Array) -> Array:
    """Return as much of each score as the other steps of its series do not share."""
    apart = scores - quantile(scores, 0.5, own=True)
    return apart.clip(np.minimum(scores, 0), np.maximum(scores, 0))


def without_levels(by_rows: Findings, mode: int) -> Findings:
    """Excuse what the rows of a short series along `mode` share, such as a firm's size."""
    scores = as_series(by_rows.scores, mode)
    counts = np.count_nonzero(~np.isnan(scores), axis=1, keepdims=True)
    scores = np.where(counts >= FEWEST_READINGS, _apart(scores), scores)
    return by_rows._replace(scores=restored(scores, mode))


@stored("detectors")
@dataclass(frozen=True, eq=False)
class SeriesDetectors:
    """The detectors of the series along `mode`. The arrays hold a value for each series."""

    mode: int
    centres: Array
    scales: Array
    own_scale: OwnScale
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
        centres, scales = units_of(as_series(unstuck, mode))
        series = _standardized(unstuck, mode, centres, scales)
        own_scale = OwnScale.of(series, origins=(-centres / scales).astype(np.float32))
        # Where the steps are the samples, a later batch may begin at any phase.
        cycles = [replace(each, mode=1, start=each.start if mode else None) for each in cycles]
        detectors = {name: kind.propose(cycles) for name, kind in DETECTORS.items()}
        unlearned = cls(mode, centres, scales, own_scale, resolution_of(series), detectors)
        return unlearned._take_turns(values, runs, clock, rng)

    @property
    def periods(self) -> dict[int, int]:
        """The length of the cycle that the detectors draw on, by mode."""
        cycle = getattr(self.by_name["drift"], "cycle", None)
        return {} if cycle is None else {self.mode: cycle.period}

    def examine(self, values: Array, runs: StuckRuns, clock: Clock | None) -> Findings:
        """Find the faults in `values`, by what has been learned to be usual."""
        return self._take_turns(values, runs, clock, None)[1]

    def allowing_for_wander(self, by_rows: Findings) -> Findings:
        """Lower the scores of single steps, by up to half, in the series whose level wanders.

        What sets a step apart from the others of its batch is no wandering, and counts in full.
        """
        drift = self.by_name["drift"]
        assert isinstance(drift, Drift) and drift.confidence is not None
        scores = as_series(by_rows.scores, self.mode)
        lowered = scores * (1 + drift.confidence) / 2
        apart = _apart(scores)
        scores = np.where(abs(apart) > abs(lowered), apart, lowered)
        return by_rows._replace(scores=restored(scores, self.mode))

    def _evidence(self, given: Array, runs: StuckRuns, clock: Clock | None) -> Evidence:
        values = _standardized(given, self.mode, self.centres, self.scales)
        nothing = np.zeros_like(values)
        return Evidence(
            values=values,
            own_scale=self.own_scale,
            resolution=self.resolution,
            at_limits=as_series(runs.at_limits(given), self.mode),
            repeats=as_series(runs.relative_lengths(given), self.mode),
            clock=clock,
            verdicts={
                "spike": Verdict(nothing, values, obvious_spikes(values)),
                "drift": Verdict(nothing, nothing, peaks(values)),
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
        sound_scales = units_of(evidence.trusted())[1]
        learned = replace(self, by_name=detectors, sound_scales=sound_scales)
        return learned, learned._findings(evidence)

    def _findings(self, evidence: Evidence) -> Findings:
        scores = np.zeros_like(evidence.values)
        kinds = np.full(scores.shape, KINDS.index("spike"), np.int8)
        for name, detector in reversed(self.by_name.items()):
            own, expected, *_ = evidence.verdicts[name]
            if detector.scores_by_level:
                sizes = np.nan_to_num(abs(evidence.values - expected)) / self.sound_scales
                most = ALARM + _GROWTH * sizes
                own = own.clip(-most, most)
            np.copyto(scores, own, where=abs(own) > abs(scores))
            kinds[abs(own) > ALARM] = KINDS.index(name)
        scores[np.isnan(evidence.values)] = np.nan
        scores = _with_surroundings(scores)
        nearest = evidence.verdicts["spike"]
        fills = self.centres + self.scales * nearest.expected
        found = scores, kinds, fills, self.scales * nearest.spreads
        return Findings(*(restored(array, self.mode) for array in found))
