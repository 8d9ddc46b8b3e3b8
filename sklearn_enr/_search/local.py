"""Whether a Gaussian field helps to fill the gaps, and with what weights."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from .. import _tuning as tuning
from .._backend import NUMPY
from .._models.blend import DISTANCES, Blend, distance_classes, in_units
from .._models.field import ROUNDS, Field, has_basis
from .._models.scaling import standardized
from .._observations import Fold, Observations
from .._typing import Array
from .._validation.validation_set import paired_gain
from .results import Fit
from .settings import Settings

_LEAST = 1e-9


def simplex_weights(errors: Array) -> Array:
    """The convex combination of the columns of `errors` with the least Huber loss."""
    mixture = np.full(errors.shape[1], 1 / errors.shape[1])
    for _ in range(tuning.REWEIGHTINGS):
        sizes = abs(errors @ mixture)
        width = max(tuning.BLEND_WIDTH * float(sizes.mean()), _LEAST)
        gram = (errors.T / np.maximum(sizes, width)) @ errors
        gram = gram / (gram.trace() or 1) + _LEAST * np.eye(len(gram))
        # Over w >= 0, w'Gw - 2 sum(w) is least at a multiple of the best convex combination.
        root = np.linalg.cholesky(gram)
        mixture = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
        mixture /= mixture.sum()
    return mixture


def class_weights(errors: Array, classes: Array, groups: Array) -> Array:
    """Weights for each distance class, drawn towards the overall ones where groups are few."""
    overall = simplex_weights(errors)
    table = np.tile(overall, (len(DISTANCES) + 1, 1))
    for label in np.unique(classes):
        own = classes == label
        count = len(np.unique(groups[own]))
        trust = count / (count + tuning.BLEND_PRIOR)
        table[label] += trust * (simplex_weights(errors[own]) - overall)
    return table


def _hidden(values: Array, folds: list[Fold]) -> Array:
    hidden = np.zeros(values.shape, bool)
    for fold in folds:
        hidden |= fold.holds(sum(np.ix_(*fold.tables(values.shape, NUMPY))))
    return np.where(hidden, np.nan, values)


def why_no_field(data: Observations, fit: Fit, settings: Settings, dense: bool) -> str:
    """The reason not even to try a field; empty if there is none."""
    if settings.local is not None:
        return "" if settings.local else "not asked for"
    if not dense:
        return "the input is sparse or in Dask chunks"
    if fit.clear_rank and not any(fit.model.smooth):
        return "the CP model leaves only noise"
    if data.size > max(tuning.CELLS_PER_ENTRY * data.count, tuning.CHEAP_CELLS):
        return "too little is observed to repay its time"
    return ""


def fit_blend(
    values: Array, fit: Fit, insist: bool, rng: np.random.Generator
) -> tuple[Blend, Array] | None:
    """A blend, and its predictions at the validation entries in the model's units.

    It is None if the field adds nothing, unless the caller does `insist`.
    """
    model, splits = fit.model, fit.splits
    values = in_units(values, model.units).astype(np.float32)
    training = _hidden(values, [split.fold for split in splits])
    if not splits or not has_basis(training, model.smooth):
        return None
    offset = float(np.nanmean(values))
    training -= offset
    modes = sorted(np.flatnonzero(model.smooth).tolist(), key=lambda j: -model.smoothness[j])
    truth = np.concatenate([standardized(split.entries, model.units) for split in splits])
    low_rank = np.concatenate([standardized(split.predicted(), model.units) for split in splits])
    groups = np.concatenate([split.groups for split in splits])

    def weighed(field: Field) -> tuple[Blend, Array]:
        blend = Blend(dict(vars(field)), offset, modes, np.empty(0), 0.0)
        parts = [
            blend.alternatives(_hidden(values, [split.fold]), tuple(split.entries.indices.T), True)
            for split in splits
        ]
        others, classes = map(np.concatenate, zip(*parts, strict=True))
        fills = np.c_[low_rank, np.where(np.isnan(others), low_rank[:, None], others)]
        weights = class_weights(truth[:, None] - fills, classes, groups)[:, 1:]
        # In an empty fibre there is nothing to interpolate, and CP has stood in.
        weights[-1, 1] = 0
        blend = replace(blend, weights=weights)
        return blend, blend.mix(low_rank, others, classes)

    def helps(predictions: Array) -> bool:
        gain = paired_gain(truth - predictions, truth - low_rank, np.ones(len(truth)), groups)
        return insist or gain.mean > tuning.TIE

    field = Field.learn(training, model.smooth, rng, 1)
    # Where it may well add nothing, one round of learning is enough to show that.
    if (fit.clear_rank or not modes) and not helps(weighed(field)[1]):
        return None
    field = Field.learn(training, model.smooth, rng, ROUNDS - 1, field)
    blend, predictions = weighed(field)
    if not helps(predictions):
        return None
    if len(splits) > 1:
        field = Field.learn(values - offset, model.smooth, rng, 1, field)
    gaps = np.isnan(values)
    classes = distance_classes(gaps, modes)[gaps] if gaps.any() else [0 if modes else -1]
    share = float(blend.weights.sum(axis=1)[classes].mean())
    return replace(blend, field=dict(vars(field)), local_weight=share), predictions
