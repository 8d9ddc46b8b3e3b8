"""The CP model as a filler."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..._enr.model import Model
from ..._enr.units import along, out_of_units
from ..._observations import Entries, model_tensor
from ..._stored import stored
from ..._typing import Array, Factors, Tensor
from ..adapting import solve_rows
from .base import CP, Filler, FillerInput, Hints, Proposal


def refitted(model: Model, entries: Entries) -> Iterator[Factors]:
    """Yield, for each mode, the model with that one mode's factor solved from `entries`."""
    scores = model.with_scores()[0]
    for mode, length in enumerate(model.shape):
        factors = list(model.factors)
        factors[mode] = solve_rows(model, mode, length, entries, scores)
        yield factors


def _refitted(model: Model, entries: Entries) -> Array:
    return reduce(np.add, map(model_tensor, refitted(model, entries)))


@stored("low-rank filler")
@dataclass(frozen=True)
class LowRank(Filler):
    """The CP model's fills. This filler learns nothing, since every filler is given that model."""

    # Where a sample holds few numbers, its errors are rare and wild, and validation can miss them.
    prior = 0.0

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        return [Proposal(CP, [cls()])]

    def fill(self, data: FillerInput, rough: bool = False) -> Tensor:
        return data.low_rank()

    def describe(self) -> str:
        return "the CP model"

    def draw(self, data: FillerInput, spreads: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield noise, less how far the model moves when the observations get such noise too."""
        model = data.model.of_samples(data.scores, data.structure)
        units = data.structure.units
        scales = along(units.scales, units.mode, data.values.ndim)
        seen = ~np.isnan(data.values)
        observed = out_of_units(data.values, units)[seen]
        entries = Entries(np.argwhere(seen), observed, np.ones(len(observed)))
        before = _refitted(model, entries) if seen.any() else None
        while True:
            errors = spreads * scales * rng.standard_normal(seen.shape)
            if before is not None:
                noisy = entries._replace(values=observed + errors[seen])
                errors -= _refitted(model, noisy) - before
            yield errors / scales
