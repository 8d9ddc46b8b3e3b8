"""A season as a filler: what the same phase of other cycles says about a gap."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ... import _tuning as tuning
from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .field import ROUNDS
from .local_field import FIELD
from .season import Cycle, Season


@stored("season filler")
@dataclass(frozen=True)
class Seasonal(Filler):
    """A season's fills. It has nothing to say where the cycle cannot be followed."""

    fallback = FIELD

    cycle: Cycle
    season: Season | None = None

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        """Propose one place in the blend for each mode, so that it keeps at most one cycle."""
        margin = None if hints.cycles_are_given else tuning.SEASON_GAIN
        proposals = []
        for mode in sorted({cycle.mode for cycle in hints.cycles}):
            candidates = [cls(cycle) for cycle in hints.cycles if cycle.mode == mode]
            proposals.append(Proposal(f"season along mode {mode}", candidates, margin))
        return proposals

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "Seasonal | None":
        clock = data.clocks.get(self.cycle.mode)
        ordered = data.model.ordered
        season = Season.learn(
            self.cycle, data.values, clock, ordered, rng, rounds, self.season, data.backend
        )
        if season is None:
            return None
        return replace(self, season=season)

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        assert self.season is not None
        clock = data.clocks.get(self.cycle.mode)
        return self.season.fill(
            data.values, clock, data.in_order, rough=rough, backend=data.backend
        )

    def draw(
        self, data: FillerInput, spreads: Array, rng: np.random.Generator
    ) -> Iterator[Array] | None:
        assert self.season is not None
        clock = data.clocks.get(self.cycle.mode)
        return self.season.errors(data.values, clock, data.in_order, rng)

    def adapt(self, mode: int, data: FillerInput | None) -> Filler | None:
        assert self.season is not None
        if mode == self.cycle.mode:
            # The phase of the first step must now come from its date, or from the values.
            cycle = replace(self.cycle, start=None)
            return Seasonal(cycle, replace(self.season, cycle=cycle))
        # Each slice of another mode has its own profile, which takes two cycles to show.
        if data is None or data.values.shape[self.cycle.mode] < 2 * self.cycle.period:
            return None
        return Seasonal(self.cycle).learn(data, np.random.default_rng(0), ROUNDS)

    @property
    def periods(self) -> dict[int, int]:
        return {self.cycle.mode: self.cycle.period}

    def describe(self) -> str:
        return f"period {self.cycle.period} along {{{self.cycle.mode}}}"
