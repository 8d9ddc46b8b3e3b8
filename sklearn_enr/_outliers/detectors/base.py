"""What every detector is given, and what it must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._filling.clock import Clock
from ..._filling.fillers.season import Cycle
from ..._typing import Array


class Verdict(NamedTuple):
    """What one detector makes of every entry."""

    scores: Array
    """With the sign of the error. An entry is flagged beyond `ALARM`."""
    expected: Array
    suspects: Array
    """True where the entry is not to serve as evidence about others. It need not be flagged."""
    spreads: Array | None = None
    """The standard deviation of a sound entry about the expected value, if that is known."""


@dataclass(frozen=True)
class Evidence:
    """Series, and what is known of them so far. Arrays are shaped (samples, steps, *series)."""

    values: Array
    """With NaN in the gaps. Each series has about centre 0 and scale 1."""
    resolution: Array
    """For each series, the step in which its readings are rounded."""
    at_limits: Array
    """-1 where a series rests on its floor, 1 on its ceiling, and 0 elsewhere."""
    repeats: Array
    """How many times as long an entry's run of equal values is as the shortest stuck one."""
    clock: Clock | None
    verdicts: Mapping[str, Verdict]
    """Each detector's latest. Before its first turn a detector has none, or a rough one."""
    turn: int = 0

    def suspects(self, *excepted: str) -> Array:
        """True where some detector, other than those named, suspects the entry."""
        suspects = np.zeros(self.values.shape, bool)
        for name, verdict in self.verdicts.items():
            if name not in excepted:
                suspects |= verdict.suspects
        return suspects

    def trusted(self, *excepted: str) -> Array:
        """The values, with gaps in place of the `suspects`."""
        return np.where(self.suspects(*excepted), np.nan, self.values)

    def errors(self, expected: Array) -> Array:
        """A value at a limit agrees with any expectation beyond that limit."""
        errors = self.values - expected
        return np.where(self.at_limits * errors < 0, 0, errors)


class Detector(ABC):
    """A way to find faults. A subclass is a frozen, `stored` dataclass of plain arrays."""

    scores_by_level: ClassVar[bool] = False
    """Whether all the entries of a long fault get the score of its level, however small that is
    beside the series. Such scores are capped when they are joined with the others."""

    @classmethod
    def propose(cls, cycles: Sequence[Cycle]) -> "Detector":
        """One that has yet to learn. The steps may follow some of these `cycles`."""
        return cls()

    def learn(self, evidence: Evidence, rng: np.random.Generator) -> tuple["Detector", Verdict]:
        """A copy that knows what is usual in these series, and its verdict on them.

        It is called once in each turn, with fewer faults left among the trusted entries each time.
        """
        return self, self.detect(evidence)

    @abstractmethod
    def detect(self, evidence: Evidence) -> Verdict:
        """By what it has learned to be usual."""
