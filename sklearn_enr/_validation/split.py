"""What is kept of a validation split once the search is over."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._filling import Model
from .._filling.clock import Clock
from .._filling.fillers.season import Cycle
from .._filling.units import slices_of
from .._observations import Entries, Fold, model_at
from .._typing import Array


class Split(NamedTuple):
    """A model of the data without a `fold`, and that fold's validation entries."""

    fold: Fold
    entries: Entries
    """In the data's units."""
    groups: Array
    """Labels that are equal for entries whose errors move together."""
    model: Model
    baselines: dict[str, Array]
    """The errors of simple methods, in the model's units."""

    def predicted(self) -> Entries:
        """The entries, with the model's values."""
        values = model_at(self.model.with_scores(), self.entries.indices.T)
        return self.entries._replace(values=values)

    def within(self, samples: Array) -> "Split":
        """With only these samples' entries, and no baselines."""
        kept = np.isin(self.entries.indices[:, 0], samples)
        return Split(self.fold, self.entries.take(kept), self.groups[kept], self.model, {})

    def with_seasonal_baseline(self, values: Array, cycle: Cycle, clock: Clock | None) -> "Split":
        indices = self.entries.indices
        units = self.model.units
        fills = cycle.between_cycles(self.fold.hide(values), clock)[tuple(indices.T)]
        errors = (self.entries.values - fills) / units.scales[slices_of(indices, units.mode)]
        errors = np.where(np.isnan(errors), self.baselines["mean"], errors)
        return self._replace(baselines=self.baselines | {"seasonal interpolation": errors})


def with_baselines(splits: Sequence[Split], errors: Mapping[str, Array]) -> tuple[Split, ...]:
    """The splits with more baselines, whose `errors` run through all of them."""
    result = []
    start = 0
    for split in splits:
        stop = start + len(split.groups)
        own = {name: each[start:stop] for name, each in errors.items()}
        result.append(split._replace(baselines=split.baselines | own))
        start = stop
    return tuple(result)
