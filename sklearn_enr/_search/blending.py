"""Whether a Gaussian field helps to fill the gaps, and with what weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from .. import _tuning as tuning
from .._observations import Sample, model_tensor
from .._predictors.blend import DISTANCES, Blend, at_gaps, distance_classes, shared_part
from .._predictors.cp import Model
from .._predictors.field import ROUNDS, Field, has_basis
from .._predictors.units import in_units, slices_of, standardized
from .._typing import Array
from .._validation import Split
from .._validation.validation_set import paired_gain
from .task import Task

_LEAST = 1e-9
# Huber's loss turns linear at this many mean errors, and its minimum takes a few reweightings.
_HUBER_WIDTH, _REWEIGHTINGS = 2, 5


def simplex_weights(errors: Array) -> Array:
    """The convex combination of the columns of `errors` with the least Huber loss."""
    mixture = np.full(errors.shape[1], 1 / errors.shape[1])
    for _ in range(_REWEIGHTINGS):
        sizes = abs(errors @ mixture)
        width = max(_HUBER_WIDTH * float(sizes.mean()), _LEAST)
        gram = (errors.T / np.maximum(sizes, width)) @ errors
        gram = gram / (gram.trace() or 1) + _LEAST * np.eye(len(gram))
        # Over w >= 0, w'Gw - 2 sum(w) is least at a multiple of the best convex combination.
        root = np.linalg.cholesky(gram)
        mixture = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
        mixture /= mixture.sum()
    return mixture


def weight_table(errors: Array, groups: Array, *labellings: tuple[Array, int]) -> Array:
    """Weights for each combination of labels. A labelling is its labels and how many there can be.

    Each label moves the overall weights towards its own, the further the more groups it has.
    """
    overall = table = simplex_weights(errors)
    for labels, length in labellings:
        moves = np.zeros((length, len(overall)))
        for label in np.unique(labels):
            count = len(np.unique(groups[own := labels == label]))
            trust = count / (count + tuning.BLEND_PRIOR)
            moves[label] = trust * (simplex_weights(errors[own]) - overall)
        table = table[..., None, :] + moves
    table = table.clip(0)
    return table / table.sum(axis=-1, keepdims=True)


def why_no_field(task: Task, model: Model, clear_rank: bool) -> str:
    """The reason not even to try a field; empty if there is none."""
    if task.settings.local is not None:
        return "" if task.settings.local else "not asked for"
    if task.values is None:
        return "the input is sparse or in Dask chunks"
    if clear_rank and not any(model.ordered):
        return "the CP model leaves only noise"
    if task.data.size > max(tuning.CELLS_PER_ENTRY * task.data.count, tuning.CHEAP_CELLS):
        return "too little is observed to repay its time"
    return ""


def fit_blend(
    task: Task, model: Model, splits: Sequence[Split], clear_rank: bool
) -> tuple[Blend, Array] | None:
    """A blend, and its predictions at the validation entries; None if it adds nothing."""
    assert task.values is not None
    insist, rng, units = bool(task.settings.local), np.random.default_rng(task.seed), model.units
    training = values = in_units(task.values(), units).astype(np.float32)
    for split in splits:
        training = split.hide(training)
    if not has_basis(training, model.ordered):
        return None
    modes = sorted(
        np.flatnonzero(model.ordered).tolist(), key=lambda j: -model.structure.strengths[j]
    )
    # Ordered samples are in the field already. A pattern needs several samples behind it.
    side_by_side = bool(modes) and not model.ordered[0] and model.fitted_columns.any()
    patterns = min(tuning.SHARED_PATTERNS, len(values) // tuning.SAMPLES_PER_PATTERN) * side_by_side

    def background(of: Model) -> Array | float:
        if not (patterns and of.fitted_columns.any()):
            return 0.0
        low_rank = in_units(model_tensor(of.with_scores()), of.units).astype(np.float32)
        return shared_part(of, low_rank, int(patterns))

    offset = float(np.nanmean(values - (whole := background(model))))
    training -= whole + offset
    entries = Sample.join([split.entries for split in splits])
    truth = standardized(entries, model.units)
    low_rank = np.concatenate([standardized(split.predicted(), model.units) for split in splits])
    groups = np.concatenate([split.groups for split in splits])
    # Standardized samples get no weights of their own, which would not carry over to new ones.
    mode = units.mode or None
    variables, n_variables = slices_of(entries.indices, mode), values.shape[mode] if mode else 1

    def weighed(field: Field) -> tuple[Blend, Array]:
        blend = Blend(field, offset, int(patterns), modes, np.empty(0), 0.0)
        parts = [
            blend.alternatives(
                split.hide(values),
                background(split.model) + offset,
                tuple(split.entries.indices.T),
                True,
            )
            for split in splits
        ]
        others, classes = map(np.concatenate, zip(*parts, strict=True))
        errors = (
            truth[:, None] - np.c_[low_rank, np.where(np.isnan(others), low_rank[:, None], others)]
        )
        labellings = (variables, n_variables), (classes, len(DISTANCES) + 1)
        weights = weight_table(errors, groups, *labellings)[..., 1:]
        # In an empty fibre there is nothing to interpolate, and CP has stood in.
        weights[:, -1, 1] = 0
        blend = replace(blend, weights=weights)
        return blend, blend.mix(low_rank, others, classes, variables)

    def helps(predictions: Array) -> bool:
        gain = paired_gain(truth - predictions, truth - low_rank, np.ones(len(truth)), groups)
        return insist or gain.mean > tuning.TIE

    field = Field.learn(training, model.ordered, rng, 1)
    # Where it may well add nothing, one round of learning is enough to show that.
    if (clear_rank or not modes) and not helps(weighed(field)[1]):
        return None
    field = Field.learn(training, model.ordered, rng, ROUNDS - 1, field)
    blend, predictions = weighed(field)
    if not helps(predictions):
        return None
    if len(splits) > 1:
        field = Field.learn(values - (whole + offset), model.ordered, rng, 1, field)
    gaps, shares = np.isnan(values), blend.weights.sum(axis=-1)
    share = float(shares[:, 0 if modes else -1].mean())
    if gaps.any():
        own = at_gaps(np.arange(n_variables), mode, gaps)
        share = float(shares[own, distance_classes(gaps, modes)[gaps]].mean())
    slices = slices_of(entries.indices, units.mode)
    return replace(blend, field=field, local_weight=share), predictions * units.scales[
        slices
    ] + units.centres[slices]
