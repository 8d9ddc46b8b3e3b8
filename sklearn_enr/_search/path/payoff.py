"""What a step of the path adds to the fill, of which the CP model is only a part."""

from functools import cached_property

import numpy as np

from ... import _tuning as tuning
from ..._filling import Structure
from ..._filling.fillers.field import Field, has_basis
from ..._filling.units import in_units
from ..._observations.folds import without
from ..._typing import Array
from ..._validation import ValidationSet
from ..._validation.validation_set import paired_gain
from ..blend.trials import trial_samples
from ..blend.weights import simplex_weights
from ..task import Task


class Payoff:
    """Blends validation errors with those of a rough field, which is learned on first need."""

    def __init__(self, task: Task, structure: Structure, validation: ValidationSet) -> None:
        self.task, self.structure, self.validation = task, structure, validation

    @cached_property
    def _field_errors(self) -> tuple[Array, Array] | None:
        """Some validation entries, and the field's errors there; None if it is of no use."""
        assert self.task.values is not None
        held, ordered, whole = self.validation, self.structure.ordered, self.task.values()
        rows = held.entries.indices[:, 0]
        samples = trial_samples(self.task, self.structure, rows, held.groups.max() + 1)
        hidden = np.concatenate([fold.cells(whole.shape, samples) for fold in held.folds])
        values = without(in_units(whole[samples], self.structure.units).astype("f4"), hidden)
        if not has_basis(values, ordered):
            return None
        values -= (offset := np.nanmean(values))
        field = Field.learn(values, ordered, np.random.default_rng(held.seed), 1)
        indices, truth, _ = held.entries.take(judged := np.isin(rows, samples))
        indices[:, 0] = samples.searchsorted(indices[:, 0])
        errors = truth - offset - field.fill(values, rough=True)[tuple(indices.T)]
        # Where nothing explains much, a CP model may yet find its components.
        useful = abs(errors).mean() < tuning.UNEXPLAINED * abs(truth - np.median(truth)).mean()
        return (judged, errors) if useful else None

    def is_idle(self, new: Array, old: Array) -> bool:
        """Whether the fill hardly uses the model with the `new` residuals, or gains from it."""
        if self._field_errors is None:
            return False
        judged, errors = self._field_errors
        pairs = [np.c_[each[judged], errors] for each in (new, old)]
        weights = list(map(simplex_weights, pairs))
        groups = np.unique(self.validation.groups[judged], return_inverse=True)[1]
        new, old = map(np.matmul, pairs, weights)
        gain = paired_gain(new, old, np.ones(len(new)), groups)
        return weights[0][0] < tuning.IDLE_WEIGHT and gain.mean < max(tuning.FILL_GAIN, gain.error)
