"""Fillers learn on the training entries, and are weighed on the validation entries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..._enr.model import Model
from ..._enr.units import in_units, slices_of, standardized
from ..._filling.blend import DISTANCES, Blend, distance_classes, fills_at_once, with_fallbacks
from ..._filling.fillers import CP, Filler, FillerInput
from ..._filling.root import Root
from ..._observations import Entries, Units, model_tensor
from ..._observations.folds import without
from ..._threads import run_all
from ..._typing import Array
from ..splits import Split
from ..task import Task
from .weights import weight_table


class WeighedBlend(NamedTuple):
    """A blend, and what it makes of the validation entries."""

    blend: Blend
    fills: dict[str, Array]
    """Each filler's, on the blend's scale."""
    predictions: Array
    """The blend's, in the data's units."""


def _scaled_tensor(values: Array, root: Root, units: Units) -> Array:
    """On the scale that the fillers work on."""
    return in_units(root.forward(values), units).astype(np.float32)


@dataclass(frozen=True)
class BlendTrials:
    """Some `samples` of the data and their validation entries, on one `root` scale."""

    task: Task
    model: Model
    """Fitted to every entry. Each split has a model of its own, which did not see its entries."""
    splits: Sequence[Split]
    """With only the entries of the samples."""
    root: Root
    samples: Array
    rng: np.random.Generator

    @classmethod
    def on(
        cls, task: Task, model: Model, splits: Sequence[Split], root: Root, samples: Array
    ) -> "BlendTrials":
        splits = [split.within(samples) for split in splits]
        return cls(task, model, splits, root, samples, np.random.default_rng(task.seed))

    @cached_property
    def entries(self) -> Entries:
        """The validation entries of all the splits, in the data's units."""
        return Entries.join([split.entries for split in self.splits])

    @cached_property
    def groups(self) -> Array:
        labels = np.concatenate([split.groups for split in self.splits])
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def cp_predictions(self) -> Array:
        return np.concatenate([split.predicted().values for split in self.splits])

    @cached_property
    def _values(self) -> Array:
        assert self.task.values is not None
        values = self.task.values()
        if len(self.samples) < len(values):
            values = values[self.samples]
        return _scaled_tensor(values, self.root, self.model.units)

    @cached_property
    def _held_out(self) -> list[Array]:
        """For each split, the flat positions of its cells among the samples."""
        return [split.fold.cells(self.model.shape, self.samples) for split in self.splits]

    def _scaled(self, values: Array) -> Array:
        """Values at the validation entries, on the scale that the fillers work on."""
        rooted = self.root.forward(values, self.entries.indices)
        return standardized(self.entries._replace(values=rooted), self.model.units)

    def _unscaled(self, values: Array) -> Array:
        mode, centres, scales = self.model.units
        slices = slices_of(self.entries.indices, mode)
        return self.root.inverse(values * scales[slices] + centres[slices], self.entries.indices)

    @cached_property
    def _low_ranks(self) -> list[Callable[[], Array]]:
        """For each split's model and then the final one, its tensor, computed on first need."""
        # If the functions held `self`, a cycle would keep all its tensors alive after the trials.
        root = self.root
        units = self.model.units

        def on_demand(model: Model) -> Callable[[], Array]:
            factors = model.with_scores(model.with_scores()[0][self.samples])
            return cache(lambda: _scaled_tensor(model_tensor(factors), root, units))

        return [on_demand(split.model) for split in self.splits] + [on_demand(self.model)]

    def _input(self, values: Array, number: int = -1) -> FillerInput:
        """With the model of the split that has this `number`, or else with the final one."""
        model = self.model if number < 0 else self.splits[number].model
        scores = model.with_scores()[0][self.samples]
        categories = self.task.categories
        return FillerInput(
            values=values,
            low_rank=self._low_ranks[number],
            model=model,
            scores=scores,
            structure=model.structure,
            clocks=self.task.clocks,
            categories=None if categories is None else categories.take(self.samples),
            places=self.samples if self.task.named_samples else None,
        )

    @cached_property
    def training(self) -> FillerInput:
        """The samples without the entries of any split, so that one lesson serves them all."""
        return self._input(without(self._values, np.concatenate(self._held_out)))

    @property
    def everything(self) -> FillerInput:
        return self._input(self._values)

    def learn(
        self, fillers: Mapping[str, Filler], rounds: int, data: FillerInput | None = None
    ) -> dict[str, Filler]:
        """Those of the `fillers` that can learn from the training entries, or from `data`."""
        learned = {}
        for name, filler in fillers.items():
            result = filler.learn(data or self.training, self.rng, rounds)
            if result is not None:
                learned[name] = result
        return learned

    def _at_entries(self, function: Callable[[FillerInput], Array]) -> Array:
        """A tensor that is made from each split's training entries, at its validation entries."""

        def of_split(number: int) -> Array:
            data = self._input(without(self._values, self._held_out[number]), number)
            rows, *others = self.splits[number].entries.indices.T
            cells = self.samples.searchsorted(rows), *others
            wanted = np.zeros(data.values.shape, bool)
            wanted[cells] = True
            return function(replace(data, wanted=wanted))[cells]

        n_threads = fills_at_once(self.model.structure)
        return np.concatenate(run_all(of_split, range(len(self.splits)), n_threads))

    def _fills(self, name: str, filler: Filler, rough: bool) -> Array:
        if name == CP:
            # This costs only as much as there are validation entries.
            return self._scaled(self.cp_predictions)
        return self._at_entries(lambda data: filler.fill(data, rough))

    @cached_property
    def _variables(self) -> tuple[Array, int]:
        """Each validation entry's variable, and how many there are."""
        mode = self.model.units.variable_mode
        n_variables = 1 if mode is None else self.model.shape[mode]
        return slices_of(self.entries.indices, mode), n_variables

    @cached_property
    def _distances(self) -> tuple[Array, int]:
        """Each validation entry's class of distance from an observation, and how many there are."""
        structure = self.model.structure
        classes = self._at_entries(lambda data: distance_classes(np.isnan(data.values), structure))
        return classes, len(DISTANCES) + 1

    def weigh(
        self, fillers: Mapping[str, Filler], rough: bool = True, base: WeighedBlend | None = None
    ) -> WeighedBlend:
        """The best blend of the `fillers`, with those of any `base`, which need not fill again."""
        n_threads = fills_at_once(self.model.structure) if len(self.splits) == 1 else 1
        each = run_all(lambda name: self._fills(name, fillers[name], rough), [*fillers], n_threads)
        fills = dict(zip(fillers, each, strict=True))
        if base is not None:
            fillers = base.blend.fillers | dict(fillers)
            fills = base.fills | fills

        complete = with_fallbacks(fillers, fills)
        truth = self._scaled(self.entries.values)
        errors = np.stack([truth - complete[name] for name in fillers], axis=1)
        table = weight_table(errors, self.groups, self._variables, self._distances)
        weights = {name: table[..., column] for column, name in enumerate(fillers)}

        return self.with_weights(fillers, fills, weights)

    def with_weights(
        self, fillers: Mapping[str, Filler], fills: dict[str, Array], weights: dict[str, Array]
    ) -> WeighedBlend:
        cells = self._variables[0], self._distances[0]
        local_weight = 0.0
        for name in fillers:
            if name != CP:
                local_weight += float(np.mean(weights[name][cells] * ~np.isnan(fills[name])))
        blend = Blend(dict(fillers), weights, self.root, local_weight)
        predictions = self._unscaled(fills[CP] + blend.correction(fills, *cells))
        return WeighedBlend(blend, fills, predictions)

    def spreads(self, blend: Blend) -> Array | None:
        """The standard deviations of the validation entries, if a filler knows them."""
        model = blend.model_of(self.training)
        return None if model is None else self._at_entries(model.spread)

    def baseline_errors(self, blend: Blend) -> dict[str, Array]:
        """Those of the fillers' simpler relatives."""
        errors = {}
        for filler in blend.fillers.values():
            for name, simpler in filler.baselines().items():
                errors[name] = self.errors(self._unscaled(self._fills(name, simpler, rough=False)))
        return errors

    def scaled_errors(self, predictions: Array) -> Array:
        """On the scale that the fillers work on."""
        return self._scaled(self.entries.values) - self._scaled(predictions)

    def errors(self, predictions: Array) -> Array:
        """On the data's own scale, so that those of trials on any two scales compare."""
        indices, values, _ = self.entries
        units = self.model.units
        limits = self.model.structure.limits
        predictions = limits.clip_at(predictions, slices_of(indices, limits.mode))
        return (values - predictions) / units.scales[slices_of(indices, units.mode)]
