"""A field over all the samples at once, for a few named series that lie side by side.

Other fillers take each sample alone, so that any can be filled. Stations that have names can be
recognized again, and so can draw on each other step by step, as they do when time is mode 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from ... import _tuning as tuning
from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .field import Field
from .local_field import FIELD, observed_mean

JOINT_FIELD = "joint field"


@stored("joint field filler")
@dataclass(frozen=True)
class JointField(Filler):
    """A field across the fit's named samples. It has nothing to say about any other sample."""

    fallback = FIELD

    n_samples: int
    offset: float = 0.0
    field: Field | None = None

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        n_samples = data.model.shape[0]
        n_steps = max((data.shape[mode] for mode in data.clocks if mode != 0), default=0)
        if data.places is None or data.in_order or data.shape[0] < n_samples:
            return []
        if n_samples == 1 or n_steps < tuning.STEPS_PER_SERIES * n_samples:
            return []
        # It needs no margin: a trial's one round of learning shows only a part of what it gains.
        return [Proposal(JOINT_FIELD, [cls(n_samples)])]

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "JointField":
        offset = observed_mean(data.tensor) if self.field is None else self.offset
        ordered = (False, *data.model.ordered)
        field = Field.learn(data.tensor[None] - offset, ordered, rng, rounds, self.field)
        return replace(self, offset=offset, field=field)

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        assert self.field is not None
        fills = np.full_like(data.values, np.nan)
        if data.places is None or np.count_nonzero(data.places >= 0) < 2:
            return fills
        known = data.places >= 0
        values = np.full((self.n_samples, *fills.shape[1:]), np.nan, fills.dtype)
        values[data.places[known]] = data.values[known] - self.offset
        filled = self.field.fill(data.backend.send(values[None]), rough=rough)
        fills[known] = self.offset + data.backend.fetch(filled)[0, data.places[known]]
        return fills

    def adapt(self, mode: int, data: FillerInput | None) -> Filler | None:
        return None

    def describe(self) -> str:
        return "a field across {0}"
