"""Whether a Gaussian field helps to fill the gaps, and with what weights."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from .. import _tuning as tuning
from .._backend import NUMPY
from .._models.blend import DISTANCES, Blend, at_gaps, distance_classes, in_units
from .._models.cp import Model
from .._models.field import ROUNDS, Field, has_basis
from .._models.scaling import slices_of, standardized
from .._observations import Fold, Observations, Sample, model_tensor
from .._typing import Array
from .._validation.validation_set import paired_gain
from .results import Fit
from .settings import Settings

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
    modes = sorted(np.flatnonzero(model.smooth).tolist(), key=lambda j: -model.smoothness[j])
    # Ordered samples are in the field already. A pattern needs several samples behind it.
    side_by_side = bool(modes) and not model.smooth[0] and model.fitted_columns.any()
    patterns = min(tuning.SHARED_PATTERNS, len(values) // tuning.SAMPLES_PER_PATTERN) * side_by_side
    plain = Blend({}, 0.0, int(patterns), modes, np.empty(0), 0.0)

    def background(of: Model) -> Array | float:
        if not (patterns and of.fitted_columns.any()):
            return 0.0
        low_rank = in_units(model_tensor(of.with_scores()), of.units).astype(np.float32)
        return plain.background(of, low_rank)

    offset = float(np.nanmean(values - (whole := background(model))))
    training -= whole + offset
    entries = Sample.join([split.entries for split in splits])
    truth = standardized(entries, model.units)
    low_rank = np.concatenate([standardized(split.predicted(), model.units) for split in splits])
    groups = np.concatenate([split.groups for split in splits])
    # Standardized samples get no weights of their own, which would not carry over to new ones.
    mode = model.standardized_mode or None
    variables, n_variables = slices_of(entries.indices, mode), values.shape[mode] if mode else 1

    def weighed(field: Field) -> tuple[Blend, Array]:
        blend = replace(plain, field=dict(vars(field)), offset=offset)
        parts = [
            blend.alternatives(
                _hidden(values, [split.fold]),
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

    field = Field.learn(training, model.smooth, rng, 1)
    # Where it may well add nothing, one round of learning is enough to show that.
    if (fit.clear_rank or not modes) and not helps(weighed(field)[1]):
        return None
    field = Field.learn(training, model.smooth, rng, ROUNDS - 1, field)
    blend, predictions = weighed(field)
    if not helps(predictions):
        return None
    if len(splits) > 1:
        field = Field.learn(values - (whole + offset), model.smooth, rng, 1, field)
    gaps, shares = np.isnan(values), blend.weights.sum(axis=-1)
    share = float(shares[:, 0 if modes else -1].mean())
    if gaps.any():
        own = at_gaps(np.arange(n_variables), mode, gaps)
        share = float(shares[own, distance_classes(gaps, modes)[gaps]].mean())
    return replace(blend, field=dict(vars(field)), local_weight=share), predictions
