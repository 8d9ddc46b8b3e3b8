"""What is kept of a validation split once the search is over."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._enr.model import Model
from .._enr.path.search import Search
from .._enr.structure import Structure
from .._enr.units import slices_of
from .._filling.clock import Clock
from .._filling.fillers.season import Cycle
from .._observations import Entries, Fold, model_at
from .._typing import Array
from .._validation.baselines import baseline_errors
from .._validation.offsets import Offsets


class Split(NamedTuple):
    """A model of the data without a `fold`, and that fold's validation entries."""

    fold: Fold
    entries: Entries
    """The validation entries, in the data's units."""
    groups: Array
    """Labels that are equal for entries whose errors move together."""
    model: Model
    baselines: dict[str, Array]
    """The errors of simple methods, in the model's units."""

    def predicted(self) -> Entries:
        """Return the entries, with the model's values."""
        values = model_at(self.model.with_scores(), self.entries.indices.T)
        return self.entries._replace(values=values)

    def within(self, samples: Array) -> "Split":
        """Return the split with only these samples' entries, and no baselines."""
        kept = np.isin(self.entries.indices[:, 0], samples)
        return Split(self.fold, self.entries.take(kept), self.groups[kept], self.model, {})

    def with_seasonal_baseline(self, values: Array, cycle: Cycle, clock: Clock | None) -> "Split":
        indices = self.entries.indices
        units = self.model.units
        fills = cycle.between_cycles(self.fold.hide(values), clock)[tuple(indices.T)]
        errors = (self.entries.values - fills) / units.scales[slices_of(indices, units.mode)]
        errors = np.where(np.isnan(errors), self.baselines["mean"], errors)
        return self._replace(baselines=self.baselines | {"seasonal interpolation": errors})


def hand_over(
    search: Search, structure: Structure, offsets: Sequence[Offsets]
) -> tuple[Split, ...]:
    """End a search, and return its splits, with any `offsets` of each as one more baseline.

    The training data are dropped, to make room for the last solve.
    """
    numbers = range(len(search.validation.folds))
    splits = tuple(_split(search, number, structure, offsets) for number in numbers)
    search.validation.drop_training_data()
    return splits


def _split(search: Search, number: int, structure: Structure, offsets: Sequence[Offsets]) -> Split:
    validation = search.validation
    objective = search.trials.objective(search.best.point, validation.trains[number])
    # The cutoff only steadies the path. Samples are solved without it, as in `transform`.
    objective = replace(objective, loss=replace(objective.loss, cutoff=np.inf))
    subtracted = validation.offsets[number] if validation.offsets else None
    factors = search.best.models[number]
    model = search.settings.datafit.model(objective, factors, structure, subtracted)

    whole = validation.before_offsets or validation
    test = whole.tests[number]
    baselines = baseline_errors(whole.trains[number], test, model.ordered)
    if offsets:
        baselines["damped offsets"] = test.values - offsets[number].at(test.indices)

    mode, centres, scales = structure.units
    slices = slices_of(test.indices, mode)
    entries = test._replace(values=test.values * scales[slices] + centres[slices])
    groups = validation.test_groups[number]
    return Split(validation.folds[number], entries, groups, model, baselines)


def with_baselines(splits: Sequence[Split], errors: Mapping[str, Array]) -> tuple[Split, ...]:
    """Return the splits with more baselines, whose `errors` run through all of them."""
    result = []
    start = 0
    for split in splits:
        stop = start + len(split.groups)
        own = {name: each[start:stop] for name, each in errors.items()}
        result.append(split._replace(baselines=split.baselines | own))
        start = stop
    return tuple(result)
