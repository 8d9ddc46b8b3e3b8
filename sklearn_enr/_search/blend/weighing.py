"""Fillers learn on the training entries, and are weighed on the validation entries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._backend import NUMPY, Backend, backend_of, move
from ..._enr.model import Model
from ..._enr.units import in_units, slices_of
from ..._filling.blend import (
    DISTANCES,
    Blend,
    classify_gaps,
    fill_gaps,
    weighed_mode,
    with_fallbacks,
)
from ..._filling.fillers import CP, FILLERS, Filler, FillerInput
from ..._filling.fillers.gaussian import GAUSSIAN
from ..._filling.root import LINEAR, Root
from ..._observations import Entries, Units, model_tensor
from ..._observations.folds import without_folds
from ..._threads import run_both, side_by_side
from ..._typing import Array, Tensor
from ..splits import Split
from ..task import Task
from .rehearsal import Rehearsal
from .weights import Labelling, weight_table


class WeighedBlend(NamedTuple):
    """A blend, and what it makes of the validation entries."""

    blend: Blend
    fills: list[dict[str, Tensor]]
    """Each filler's fills of the gaps in each split, on the blend's scale."""
    predictions: Array
    """The finished fills of the validation entries, in the data's units."""


def _scaled_tensor(values: Tensor, root: Root, units: Units) -> Tensor:
    """Convert a tensor to the scale that the fillers work on."""
    return backend_of(values).cast(in_units(root.forward(values), units), np.float32)


def _in_order(fillers: Mapping[str, Filler]) -> dict[str, Filler]:
    """Sort fillers by their kinds, so that each comes after any that it builds on."""
    return dict(sorted(fillers.items(), key=lambda pair: FILLERS.index(type(pair[1]))))


@dataclass(frozen=True)
class BlendTrials:
    """Some `samples` of the data and their validation entries, on one `root` scale."""

    task: Task
    model: Model
    """The model of every entry. Each split has one of its own, which did not see its entries."""
    splits: Sequence[Split]
    """The splits, with only the entries of the samples."""
    rehearsals: Sequence[Rehearsal]
    root: Root
    samples: Array

    @classmethod
    def on(cls, task: Task, model: Model, splits: Sequence[Split], samples: Array) -> "BlendTrials":
        """Prepare trials on the data's own scale."""
        splits = [split.within(samples) for split in splits]
        rehearsals = [Rehearsal.of(task, split, samples) for split in splits]
        return cls(task, model, splits, rehearsals, LINEAR, samples)

    def on_scale(self, root: Root) -> "BlendTrials":
        """Return the same trials on another scale."""
        return replace(self, root=root)

    @property
    def backend(self) -> Backend:
        return backend_of(self.task.tensor)

    @property
    def rng(self) -> np.random.Generator:
        """A new generator. Every lesson has its own, so that their order does not matter."""
        return np.random.default_rng(self.task.seed)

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
        """The CP model's fills of the validation entries."""
        return np.concatenate([each.at_entries(each.filled.fills) for each in self.rehearsals])

    @cached_property
    def everything(self) -> FillerInput:
        """The samples with all their entries, for fillers to learn from."""
        values = self.task.take(self.samples)
        send = backend_of(values).send
        # If the function held `self`, a cycle would keep all its tensors alive after the trials.
        model = self.model
        root = self.root
        scores = model.with_scores()[0][self.samples]

        @cache
        def low_rank() -> Tensor:
            factors = [send(factor) for factor in model.with_scores(scores)]
            return _scaled_tensor(model_tensor(factors), root, model.units)

        batch = self.rehearsals[0].filled.batch
        return FillerInput(
            tensor=_scaled_tensor(values, root, model.units),
            low_rank=low_rank,
            model=model,
            scores=scores,
            structure=model.structure,
            clocks=batch.clocks,
            categories=batch.categories,
            places=batch.places,
            groups=batch.groups,
        )

    @cached_property
    def training(self) -> FillerInput:
        """The samples without the entries of any split, so that one lesson serves them all."""
        folds = [split.fold for split in self.splits]
        tensor = without_folds(self.everything.tensor, folds, self.model.shape, self.samples)
        return replace(self.everything, tensor=tensor, is_a_trial=True)

    def learn(
        self, fillers: Mapping[str, Filler], rounds: int, data: FillerInput | None = None
    ) -> dict[str, Filler]:
        """Teach the `fillers` on the training entries or on `data`, and drop any that fail."""
        learned: dict[str, Filler] = {}
        data = replace(data or self.training, learned=learned)

        def teach(name: str) -> Filler | None:
            return fillers[name].learn(data, self.rng, rounds)

        # Other fillers build on the Gaussian, so it learns first.
        first = [name for name in fillers if name == GAUSSIAN]
        others = [name for name in fillers if name != GAUSSIAN]
        for names in (first, others):
            for name, result in zip(names, side_by_side(teach, names, self.backend), strict=True):
                if result is not None:
                    learned[name] = result
        return _in_order(learned)

    def learn_to_weigh(self, fillers: Mapping[str, Filler], rounds: int) -> dict[str, Filler]:
        """Do what `learn` does, and meanwhile solve the scores that `weigh` will need."""
        learn = partial(self.learn, fillers, rounds)
        return run_both(learn, lambda: self._inputs, self.backend)[0]

    @cached_property
    def _inputs(self) -> list[FillerInput]:
        """What the fillers are given in each rehearsal."""
        return [rehearsal.filler_input(self.root) for rehearsal in self.rehearsals]

    def _fill(self, fillers: Mapping[str, Filler], rough: bool) -> list[dict[str, Tensor]]:
        """Return, for each split, what each of the `fillers` makes of the gaps."""
        return side_by_side(partial(fill_gaps, fillers, rough=rough), self._inputs, self.backend)

    def _at_entries(self, at_gaps: Sequence[Tensor]) -> Array:
        """Pick the validation entries out of an array for the gaps of each split."""
        pairs = zip(at_gaps, self.rehearsals, strict=True)
        return np.concatenate([move(array[each.among_gaps], NUMPY) for array, each in pairs])

    @cached_property
    def _classes(self) -> tuple[Array, Array]:
        """Each validation entry's variable and class of distance."""
        classes = [classify_gaps(data) for data in self._inputs]
        variables, distances = zip(*classes, strict=True)
        return self._at_entries(variables), self._at_entries(distances)

    @property
    def _table_shape(self) -> tuple[int, int]:
        """The numbers of variables and of classes of distance."""
        mode = weighed_mode(self.model)
        n_variables = 1 if mode is None else self.model.shape[mode]
        return n_variables, len(DISTANCES) + 1

    def weigh(
        self, fillers: Mapping[str, Filler], rough: bool = True, base: WeighedBlend | None = None
    ) -> WeighedBlend:
        """Find the best blend of the `fillers` and those of any `base`, which do not fill again."""
        fills = self._fill(fillers, rough)
        if base is not None:
            fillers = base.blend.fillers | dict(fillers)
            fills = [old | new for old, new in zip(base.fills, fills, strict=True)]
        fillers = _in_order(fillers)

        validated = {name: self._at_entries([each[name] for each in fills]) for name in fillers}
        complete = with_fallbacks(fillers, validated)
        truth = np.concatenate([each.truth(self.root) for each in self.rehearsals])
        errors = np.stack([truth - complete[name] for name in fillers], axis=1)
        prior = np.array([filler.prior for filler in fillers.values()])
        labellings = map(Labelling, self._classes, self._table_shape)
        table = weight_table(errors, self.groups, prior / prior.sum(), *labellings)
        weights = {name: table[..., column] for column, name in enumerate(fillers)}
        return self._with_weights(fillers, fills, weights)

    def alone(self, name: str, weighed: WeighedBlend) -> WeighedBlend:
        """Give all the weight to the filler that has this `name` in a blend."""
        fillers = {each: weighed.blend.fillers[each] for each in (CP, name)}
        weights = {each: np.full(self._table_shape, float(each == name)) for each in fillers}
        return self._with_weights(fillers, weighed.fills, weights)

    def _with_weights(
        self,
        fillers: Mapping[str, Filler],
        fills: list[dict[str, Tensor]],
        weights: dict[str, Array],
    ) -> WeighedBlend:
        local_weight = 0.0
        for name in fillers:
            if name != CP:
                has_a_say = ~np.isnan(self._at_entries([each[name] for each in fills]))
                local_weight += float(np.mean(weights[name][self._classes] * has_a_say))
        blend = Blend(dict(fillers), weights, self.root, local_weight)
        return WeighedBlend(blend, fills, self.predict(blend, fills))

    def predict(self, blend: Blend, fills: list[dict[str, Tensor]]) -> Array:
        """Return the finished fills of the validation entries, given the fillers' `fills`."""
        predictions = []
        for rehearsal, data, by_filler in zip(self.rehearsals, self._inputs, fills, strict=True):
            predictions.append(rehearsal.predict(blend, data, by_filler))
        return np.concatenate(predictions)

    def spreads(self, blend: Blend) -> Array | None:
        """Return the standard deviations of the validation entries, if a filler knows them."""
        model = blend.model_of(self.training)
        if model is None:
            return None
        spreads = []
        for rehearsal, data in zip(self.rehearsals, self._inputs, strict=True):
            spreads.append(rehearsal.at_entries(model.spread(data)))
        return np.concatenate(spreads)

    def baseline_errors(self, weighed: WeighedBlend) -> dict[str, Array]:
        """Return the errors that each of a blend's simple fillers would have alone."""
        # Fills that add up cost some absolute error, so the simple ones must pay for them too.
        amounts = tuple(scale for scale in weighed.blend.scales if not scale.replaces_root)
        errors = {}
        for name, filler in weighed.blend.fillers.items():
            if filler.simple_name is not None:
                blend, fills, predictions = self.alone(name, weighed)
                if amounts:
                    predictions = self.predict(replace(blend, scales=amounts), fills)
                errors[filler.simple_name] = self.errors(predictions)
        return errors

    def scaled_errors(self, predictions: Array) -> Array:
        """Return the errors on the scale that the fillers work on."""
        indices, values, _ = self.entries
        errors = self.root.forward(values, indices) - self.root.forward(predictions, indices)
        return errors / self._scales

    def errors(self, predictions: Array) -> Array:
        """Return the errors on the data's own scale, where trials on any two scales compare."""
        return (self.entries.values - predictions) / self._scales

    @property
    def _scales(self) -> Array:
        units = self.model.units
        return units.scales[slices_of(self.entries.indices, units.mode)]
