"""What every detector is given, and what it must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._filling.clock import Clock
from ..._filling.fillers.season import Cycle
from ..._typing import Array
from ..own_scale import OwnScale

# No spread is below this share of its series' own.
FINEST = 0.05


def below_alarm(scores: Array) -> Array:
    """Draw `scores` in, so that they keep their order and flag nothing."""
    return ALARM * scores / np.hypot(scores, ALARM)


class Verdict(NamedTuple):
    """What one detector makes of every entry."""

    scores: Array
    """A score has the sign of the error. An entry is flagged beyond `ALARM`."""
    expected: Array
    suspects: Array
    """A mask of the entries that are no evidence about others. They need not be flagged."""
    spreads: Array | None = None
    """The standard deviation of a sound entry about the expected value, if that is known."""


@dataclass(frozen=True)
class Evidence:
    """Series, and what is known of them so far. Arrays are shaped (samples, steps, *series)."""

    values: Array
    """The readings, with NaN in the gaps. Each series has about centre 0 and scale 1."""
    own_scale: OwnScale
    """The curve that makes the `values` of a skewed series vary alike at every height."""
    resolution: Array
    """The step in which each series' readings are rounded."""
    at_limits: Array
    """This is -1 where a series rests on its floor, 1 on its ceiling, and 0 elsewhere."""
    repeats: Array
    """How many times as long an entry's run of equal values is as the shortest stuck one."""
    clock: Clock | None
    verdicts: Mapping[str, Verdict]
    """Each detector's latest verdict. Before its first turn a detector has none, or a rough one."""
    turn: int = 0

    def on_own_scale(self) -> "Evidence":
        """Put the values and the resolution on the own scale. The verdicts stay as they are."""
        values = self.own_scale.forward(self.values)
        resolution = self.resolution / self.own_scale.unit_at(np.nan_to_num(values))
        return replace(self, values=values, resolution=resolution)

    def suspects(self, *excepted: str) -> Array:
        """Mark the entries that some detector suspects, other than the detectors named."""
        suspects = np.zeros(self.values.shape, bool)
        for name, verdict in self.verdicts.items():
            if name not in excepted:
                suspects |= verdict.suspects
        return suspects

    def trusted(self, *excepted: str) -> Array:
        """Return the values, with gaps in place of the `suspects`."""
        return np.where(self.suspects(*excepted), np.nan, self.values)

    def errors(self, expected: Array) -> Array:
        """Subtract the `expected` values. A value at a limit agrees with any beyond it."""
        errors = self.values - expected
        return np.where(self.at_limits * errors < 0, 0, errors)


class Detector(ABC):
    """A way to find faults. A subclass is a frozen, `stored` dataclass of plain arrays."""

    scores_by_level: ClassVar[bool] = False
    """Whether all the entries of a long fault get the score of its level, however small that is
    beside the series. Such scores are capped when they are joined with the others."""

    @classmethod
    def propose(cls, cycles: Sequence[Cycle]) -> "Detector":
        """Make a detector that has yet to learn. The steps may follow some of these `cycles`."""
        return cls()

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["Detector", Verdict]:
        """Return a copy that knows what is usual in these series, and its verdict on them.

        It is called once in each turn, with fewer faults left among the trusted entries each time.
        """
        return self, self.detect(evidence)

    @abstractmethod
    def detect(self, evidence: Evidence) -> Verdict:
        """Score every entry by what the detector has learned to be usual."""
