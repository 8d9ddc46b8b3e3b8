"""A model, carried to other slices of modes that are not the samples': later years, new places.

Only rows of factors are learned, from the batch's own entries. The rank, the penalty, the
smoothness and the factors of all the other modes stay those of the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY
from .._enr.limits import Limits
from .._enr.model import Model
from .._enr.units import completed_units, mean_units, median_units, standardized
from .._observations import Entries, Observations, Units, model_at, observe_entries
from .._typing import Array, Factors
from ..solvers._penalty import column_norms

# Where several modes have rows to learn, they are solved in turn, each to this looser tolerance.
# The rounds end once one saves less than the given share of the error.
_ROUND_TOL = 1e-4
_LEAST_GAIN = 0.003
_MOST_ROUNDS = 50
# The centres of new variables are corrected so many times.
_CENTRE_ROUNDS = 3


class Moved(NamedTuple):
    """How a batch lies against the fit, if modes after the first have other labels."""

    samples: Array
    """The position of each sample in the fit, which is -1 if it is new."""
    slices: Mapping[int, Array]
    """For each mode that has other labels, this holds the same for each of its slices."""


def carried(per_slice: Array, positions: Array, new: Array | float) -> Array:
    """Return the items at these `positions`, with `new` wherever a position is -1."""
    items = per_slice[positions]
    items[positions < 0] = new
    return items


def _roughness_factor(model: Model, mode: int) -> Array:
    """Return how much smoothness raises the penalty on each unit vector of `mode`."""
    steps = column_norms(np.diff(model.factors[mode], axis=0))
    return 1 + model.structure.strengths[mode] * steps**2


def _swapped(model: Model, mode: int, others: Mapping[int, Array]) -> Model:
    """Return the model whose samples are the slices of `mode`, with `others` as some factors."""
    modes = list(range(len(model.shape)))
    modes[0], modes[mode] = mode, 0

    units = model.units
    if units.mode is not None:
        units = units._replace(mode=modes[units.mode])
    order = tuple(model.structure.order[j] for j in modes)
    factors = [others.get(j, factor) for j, factor in enumerate(model.factors)]
    unseen = [np.empty(0, int) if j in others else own for j, own in enumerate(model.unseen)]
    # At the optimum, every mode's vector of a component bears the same penalty.
    ridge = model.ridge * _roughness_factor(model, 0) / _roughness_factor(model, mode)
    return replace(
        model,
        factors=[factors[j] for j in modes],
        ridge=ridge,
        structure=replace(model.structure, units=units, order=order),
        nonnegative=tuple(sorted(modes[j] for j in model.nonnegative)),
        score_basis=model.score_basis if mode == 0 else None,
        unseen=[unseen[j] for j in modes] if unseen else (),
        offsets=[(column, modes[own]) for column, own in model.offsets],
    )


def _observe_swapped(entries: Entries, shape: Sequence[int], mode: int) -> Observations:
    """Return the entries of a tensor of this `shape`, with the slices of `mode` as the samples."""
    modes = list(range(len(shape)))
    modes[0], modes[mode] = mode, 0
    columns = [np.ascontiguousarray(entries.indices[:, j]) for j in modes]
    return observe_entries(NUMPY, [shape[j] for j in modes], columns, entries.values)


def solve_rows(model: Model, mode: int, length: int, entries: Entries, scores: Array) -> Array:
    """Solve for `length` rows of a mode's factor, times the weights, given the samples' `scores`.

    This is the same least-squares problem as that of a sample's scores, with two modes swapped.
    """
    shape = [len(scores), *model.shape[1:]]
    shape[mode] = length
    if mode != 0:
        model = _swapped(model, mode, {0: scores / model.weights})
    data = _observe_swapped(entries, shape, mode)
    return model.solve(data, model.structure_of(data, dated=True))


def _learned_positions(model: Model, moved: Moved) -> dict[int, Array]:
    """Return each slice's position by mode, counting as new those that were empty in the fit."""
    positions = {0: moved.samples, **moved.slices}
    if not model.unseen:
        return positions
    return {j: np.where(np.isin(own, model.unseen[j]), -1, own) for j, own in positions.items()}


def _measure(model: Model, entries: Entries, mode: int, length: int) -> Units:
    """Measure the centre and the spread of each slice, in the way that suits the model's loss."""
    if model.loss.robust:
        return median_units(entries, mode, length)
    return mean_units(entries, mode, length)


def _units_of_batch(model: Model, positions: Mapping[int, Array], entries: Entries) -> Units:
    """Return the units of the fit, with those of new variables measured on their `entries`."""
    units = model.units
    mode = units.mode
    if mode is None or mode not in positions:
        return units
    own = positions[mode]
    seen = np.bincount(entries.indices[:, mode], minlength=len(own)) > 0
    _, centres, scales = completed_units(_measure(model, entries, mode, len(own)), seen, units)
    if model.centre_column is None:
        centres = np.zeros_like(centres)
    if mode == 0:
        # Samples that have units of their own are always measured afresh.
        return Units(mode, centres, scales)
    is_new = own < 0
    centres = carried(units.centres, own, centres[is_new])
    return Units(mode, centres, carried(units.scales, own, scales[is_new]))


def _without_units(model: Model) -> Model:
    """Return the model of the standardized data, in which any two modes can be swapped."""
    mode = model.units.mode or 0
    factors = list(model.factors)
    standard = factors[mode] / model.units.scales[:, None]
    norms = column_norms(standard)
    factors[mode] = standard / norms
    ridge = model.ridge
    score_basis = model.score_basis
    if mode != 0:
        # The scores take over the norms that this mode's vectors lose.
        ridge = ridge / (model.scale * norms) ** 2
        if score_basis is not None:
            score_basis = score_basis * norms[model.fitted_columns]
    return replace(
        model,
        weights=model.weights * norms,
        factors=factors,
        ridge=ridge,
        structure=replace(model.structure, units=Units.plain()),
        scale=1.0,
        score_basis=score_basis,
    )


def _first_guess(factor: Array, positions: Array) -> Array:
    """Return a row for each slice. A new one borrows any of the fit's to begin with.

    The mean row would not do. If all rows were alike, so would all components become.
    """
    borrowed = np.arange(len(positions)) % len(factor)
    return factor[np.where(positions < 0, borrowed, positions)]


def _residuals(model: Model, factors: Factors, entries: Entries) -> Array:
    """Return the residuals of these `factors`, leaving out the centres."""
    weights = model.weights.copy()
    if model.centre_column is not None:
        weights[model.centre_column] = 0
    fitted = model_at([factors[0] * weights, *factors[1:]], list(entries.indices.T))
    return entries.values - fitted


def _learn_factors(model: Model, positions: Mapping[int, Array], entries: Entries) -> Factors:
    """Return the factors at the batch's slices, for a model and entries that have no units."""
    factors = list(model.factors)
    for mode, own in positions.items():
        factors[mode] = _first_guess(factors[mode], own)
    shape = [len(factor) for factor in factors]

    # Known samples and places keep what the whole fit taught. The steps of a later mode are tied
    # together, so all of them are solved.
    is_free = {j: (own < 0) | (j > 0 and model.ordered[j]) for j, own in positions.items()}
    data = {j: _observe_swapped(entries, shape, j) for j in positions if is_free[j].any()}
    takes_turns = len(data) > 1 and len(entries.values) > 0
    if takes_turns:
        model = replace(model, tol=max(model.tol, _ROUND_TOL))
    last_error = np.inf
    for _ in range(_MOST_ROUNDS):
        for mode, observed in data.items():
            swapped = _swapped(model, mode, {j: factors[j] for j in positions if j != mode})
            rows = swapped.solve(observed, swapped.structure) / model.weights
            factors[mode][is_free[mode]] = rows[is_free[mode]]
        if not takes_turns:
            break
        error = abs(_residuals(model, factors, entries)).mean()
        if error >= (1 - _LEAST_GAIN) * last_error:
            break
        last_error = error
    return factors


def _rows_in_units(model: Model, rows: Array, units: Units) -> Array:
    """Undo `_without_units` for `rows` of the mode of the variables, which have these `units`."""
    assert units.mode is not None
    fitted = model.factors[units.mode]
    norms = column_norms(fitted / model.units.scales[:, None])
    rows = rows * norms * units.scales[:, None]
    if model.centre_column is not None:
        # This column is the centres times a constant.
        constant = 1 / (fitted[:, model.centre_column] @ model.units.centres)
        rows[:, model.centre_column] = constant * units.centres
    return rows


def _limits_for(limits: Limits, moved: Moved) -> Limits:
    """Return the bounds of the batch's slices. A new variable gets the loosest ones."""
    if limits.mode is None or limits.mode not in moved.slices:
        return limits
    positions = moved.slices[limits.mode]
    low = carried(limits.low, positions, limits.low.min())
    high = carried(limits.high, positions, limits.high.max())
    whole = None if limits.whole is None else carried(limits.whole, positions, False)
    return replace(limits, low=low, high=high, whole=whole)


def _with_rows(model: Model, mode: int, rows: Array) -> Model:
    """Return the model with these `rows`, whose columns may have any norms, as a factor."""
    norms = np.maximum(column_norms(rows), 1e-12)
    factors = list(model.factors)
    factors[mode] = rows / norms
    unseen = list(model.unseen)
    if unseen:
        unseen[mode] = np.empty(0, int)
    score_basis = model.score_basis
    if score_basis is not None:
        score_basis = score_basis * norms[model.fitted_columns]
    return replace(
        model,
        weights=model.weights * norms,
        factors=factors,
        # Scores carry the weights, so the same penalty on a component is another ridge on them.
        ridge=model.ridge / norms**2,
        unseen=unseen,
        score_basis=score_basis,
    )


def adapt_model(model: Model, moved: Moved, entries: Entries) -> Model:
    """Return `model` with a row for each slice of the moved modes, learned from the `entries`."""
    positions = _learned_positions(model, moved)
    units = _units_of_batch(model, positions, entries)
    plain = _without_units(model)
    standard = entries._replace(values=standardized(entries, units))
    factors = _learn_factors(plain, positions, standard)

    # The other components need not average zero over a new variable's readings. So its mean is not
    # its centre, which takes up whatever level they leave.
    if model.centre_column is not None and units.mode is not None and units.mode in moved.slices:
        is_new = positions[units.mode] < 0
        for _ in range(_CENTRE_ROUNDS if is_new.any() else 0):
            residuals = standard._replace(values=_residuals(plain, factors, standard))
            levels = _measure(model, residuals, units.mode, len(is_new)).centres
            units = units._replace(centres=units.centres + is_new * levels * units.scales)
            standard = entries._replace(values=standardized(entries, units))
            factors = _learn_factors(plain, positions, standard)

    structure = replace(model.structure, limits=_limits_for(model.structure.limits, moved))
    if units.mode is not None and units.mode in moved.slices:
        factors[units.mode] = _rows_in_units(model, factors[units.mode], units)
        structure = replace(structure, units=units)
    for mode in moved.slices:
        model = _with_rows(model, mode, factors[mode])
    return replace(model, structure=structure)
