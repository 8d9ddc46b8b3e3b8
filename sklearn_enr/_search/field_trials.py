"""Rough fields on the validation entries, which show the search what the CP model has to add.

The fill is a blend of the CP model and a field. A change that helps the CP model alone may be worth
nothing to that blend.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._backend import backend_of, count_observed
from .._enr.structure import Structure
from .._enr.units import in_units
from .._filling.fillers.field import Field, has_basis
from .._filling.fillers.field.basis import modes_with_basis
from .._filling.fillers.local_field import count_patterns, observed_mean, shared_part
from .._observations import model_tensor
from .._observations.folds import without_folds
from .._typing import Array, Factors
from .._validation import Margin, SquaredErrors, ValidationSet, challenge
from .blend.weights import simplex_weights
from .task import Task


def is_too_sparse_for_a_field(task: Task) -> bool:
    """Whether a large tensor has too few entries to repay a field, which works on every cell."""
    return task.data.size > max(tuning.CELLS_PER_ENTRY * task.data.count, tuning.CHEAP_CELLS)


def expects_a_field(task: Task) -> bool:
    """Whether a field is likely to share the fill with the CP model."""
    if task.values is None or not task.settings.datafit.fills_gaps:
        return False
    if task.settings.local is not None:
        return task.settings.local
    return not is_too_sparse_for_a_field(task)


def trial_samples(task: Task, structure: Structure, rows: Array, n_groups: int) -> Array:
    """Choose the samples to compare fields on: all, unless they are many, alike and independent.

    The validation entries lie in the samples `rows`, and form `n_groups` groups.
    """
    data = task.data
    every_sample = np.arange(data.shape[0])
    share = max(tuning.CHEAP_CELLS / data.size, tuning.FEWEST_GROUPS / n_groups)
    if share > 1 / 2 or structure.ordered[0] or structure.units.mode == 0:
        return every_sample
    # Too few entries would leave a long mode without its covariance.
    with_some = modes_with_basis(data.shape, structure.ordered, int(share / 2 * data.count))
    with_all = modes_with_basis(data.shape, structure.ordered, data.count)
    if with_some != with_all:
        return every_sample
    # A sample with no validation entry would cost as much as any other, and say nothing.
    shuffled = np.random.default_rng(task.seed).permutation(np.unique(rows))
    return np.sort(shuffled[: math.ceil(share * data.shape[0])])


class FieldErrors(NamedTuple):
    """A rough field's errors at some of the validation entries."""

    covered: Array
    """A mask of the validation entries that the field has filled."""
    errors: Array


def field_errors(
    task: Task, structure: Structure, validation: ValidationSet, samples: Array, model: Factors
) -> FieldErrors | None:
    """Learn a field for one round on these `samples`, or return None if they can have none.

    It varies about what the series share in a CP `model` of the training entries.
    """
    shape = task.data.shape
    backend = backend_of(task.tensor)
    training = backend.cast(in_units(task.take(samples), structure.units), np.float32)
    training = without_folds(training, validation.folds, shape, samples)
    if not has_basis(training, structure.ordered):
        return None
    background = backend.xp.zeros_like(training)
    n_patterns = count_patterns(shape, structure.ordered, count_observed(training))
    if n_patterns:
        low_rank = model_tensor([backend.send(each) for each in (model[0][samples], *model[1:])])
        factors = [factor.astype(float) for factor in model]
        background += shared_part(factors, low_rank, training, n_patterns, structure.ordered[0])
    background += observed_mean(training - background)
    training -= background
    rng = np.random.default_rng(validation.seed)
    field = Field.learn(training, structure.ordered, rng, rounds=1)
    filled = background + field.fill(training, rough=True)

    covered = np.isin(validation.entries.indices[:, 0], samples)
    indices, truth, _ = validation.entries.take(covered)
    indices[:, 0] = samples.searchsorted(indices[:, 0])
    fills = backend.fetch(filled[tuple(map(backend.send, indices.T))])
    return FieldErrors(covered, truth - fills)


@dataclass
class RoughField:
    """A field that tells the path when more components are of no use. It learns on first need."""

    task: Task
    structure: Structure
    validation: ValidationSet
    is_learned: bool = False
    errors: FieldErrors | None = None

    def _learn(self, model: Factors) -> FieldErrors | None:
        """Return the field's errors, or None if it is of no use."""
        entries = self.validation.entries
        n_groups = self.validation.groups.max() + 1
        samples = trial_samples(self.task, self.structure, entries.indices[:, 0], n_groups)
        found = field_errors(self.task, self.structure, self.validation, samples, model)
        if found is None:
            return None
        # Where the field explains little, the CP model may yet find its components.
        truth = entries.values[found.covered]
        variation = abs(truth - np.median(truth)).mean()
        if abs(found.errors).mean() < tuning.UNEXPLAINED * variation:
            return found
        return None

    def makes_growth_futile(self, model: Factors, new: Array, old: Array, older: Array) -> bool:
        """Whether the blend hardly uses the CP model, and gained nothing from its last step.

        That step led to `model`, and took the validation residuals from `old` to `new`. The step
        before began at `older`.
        """
        if not self.is_learned:
            self.errors = self._learn(model)
            self.is_learned = True
        if self.errors is None:
            return False
        covered, errors = self.errors
        new_pair = np.c_[new[covered], errors]
        old_pair = np.c_[old[covered], errors]
        weights = simplex_weights(new_pair)
        if weights[0] >= tuning.MINOR_WEIGHT:
            return False
        # A tiny weight can show no gain. The CP model's own pace then tells if it will catch up.
        size, older_size, field_size = map(np.linalg.norm, (new[covered], older[covered], errors))
        pace = np.sqrt(size / older_size)
        in_three_steps = size * pace**3
        if weights[0] < tuning.PROGRESS and in_three_steps < field_size:
            return False
        new_blend = new_pair @ weights
        old_blend = old_pair @ simplex_weights(old_pair)
        groups = np.unique(self.validation.groups[covered], return_inverse=True)[1]
        return not challenge(new_blend, old_blend, SquaredErrors(groups), Margin(0, 2)).won
