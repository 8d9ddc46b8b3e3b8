"""A calibration, from a fit's errors on its validation entries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backend import NUMPY
from ..._enr.model import Model
from ..._enr.units import slices_of, standardized
from ..._filling import Batch, Member
from ..._filling.bands.calibration import Calibration, empty_slices, relative_spreads
from ..._filling.bands.classes import (
    N_KINDS,
    Term,
    gap_kinds,
    gap_terms,
    least_depth,
    misfits,
    size_term,
)
from ..._filling.bands.lookup import look_up
from ..._filling.bands.surroundings import Surroundings
from ..._filling.fillers.lenders import LoneSeries
from ..._observations import Entries, Fold, Observations, model_at
from ..._typing import Array
from ..blend.weights import Labelling
from ..splits import Split
from .averaging import cell_numbers
from .effects import fit_effects

_SIZE_CLASSES = 12
_LEVELS = np.linspace(0, 1, 1001)
_BLIND_LEVELS = np.linspace(0, 1, 201)
# A residual below this share of the typical validation error only shows how closely the model
# interpolates.
_FLOOR = 0.5
# One below this only shows rounding.
_ROUNDING = 1e-6
# A depth in a gap counts as validated if this many errors were measured at least that deep.
_FEWEST_FAR = 10
# A kind of gap's quantiles are drawn towards those of all, as if by this many more groups.
_KIND_PRIOR = 50
_FEWEST_IN_A_COLUMN = 10
# Each variable's bands are checked at this place in `_LEVELS`. The result counts half if it rests
# on so many errors.
_CHECKED_PLACE = 900
_CHECK_PRIOR = 10
_MOST_SPREAD_POWER = 2.5
# The errors of a random walk grow as the square root of the depth.
_FASTEST_GROWTH = 0.5
# About this many cells are predicted again as lone samples.
_LONE_CELLS = 2**17


class Validated(NamedTuple):
    """Validation entries and their predictions, in the data's units."""

    entries: Entries
    groups: Array
    predictions: Array
    surroundings: Callable[[float], Surroundings] | None
    """What was observed around them, given the floor on residuals. Keys alone do not show it."""
    spreads: Array | None = None
    """The standard deviations that a filler gave for them, in the model's units."""


def calibrate(
    data: Observations,
    fit: Member,
    splits: Sequence[Split],
    predictions: Array,
    on_keys: bool,
    spreads: Array | None = None,
) -> Calibration:
    """Calibrate the bands on the fit's `predictions` of the validation entries.

    A band `on_keys` will be asked for with no data at hand, so it cannot depend on the gaps.
    """
    entries = Entries.join([split.entries for split in splits])
    groups = np.concatenate([split.groups for split in splits])
    if on_keys:
        return _calibration(data, fit, Validated(entries, groups, predictions, None))

    def surroundings(floor: float) -> Surroundings:
        parts = [look_up(data.without(s.fold), s.model, floor, s.entries.indices) for s in splits]
        return Surroundings.join(parts)

    validated = Validated(entries, groups, predictions, surroundings, spreads)
    calibration = _calibration(data, fit, validated)
    if fit.blend is not None and fit.blend.has_lender(LoneSeries):
        # That lender gives the bands of lone samples itself.
        return calibration
    if fit.model.structure.finds_series and math.prod(data.shape[1:]) <= _LONE_CELLS:
        return replace(calibration, lone=_for_lone_samples(data, fit, splits))
    return calibration


def _with_lone_samples(fit: Member, model: Model) -> Member:
    return replace(fit, model=replace(model, structure=model.structure.for_lone_samples()))


def _for_lone_samples(
    data: Observations, fit: Member, splits: Sequence[Split]
) -> Calibration | None:
    """Calibrate on some samples' entries, predicted again without the samples around them."""
    other_modes = tuple(range(1, len(data.shape)))
    known = data.sample(Fold(0, min(1, _LONE_CELLS / data.size), along=other_modes))
    rows, known.indices[:, 0] = np.unique(known.indices[:, 0], return_inverse=True)
    values = np.full((len(rows), *data.shape[1:]), np.nan)
    values[tuple(known.indices.T)] = known.values

    held_out = []
    places = []
    results = []
    for split in splits:
        entries = split.entries.take(np.isin(split.entries.indices[:, 0], rows))
        indices = np.c_[np.searchsorted(rows, entries.indices[:, 0]), entries.indices[:, 1:]]
        rest = values.copy()
        rest[tuple(indices.T)] = np.nan
        held_out.append(entries)
        places.append(indices)
        results.append(_with_lone_samples(fit, split.model).fill(Batch(rest, NUMPY)))
    entries = Entries.join(held_out)
    if not len(entries.values):
        return None

    pairs = list(zip(results, places, strict=True))
    predictions = np.concatenate([filled.centres[tuple(indices.T)] for filled, indices in pairs])

    def surroundings(floor: float) -> Surroundings:
        parts = []
        for filled, indices in pairs:
            units = filled.structure.units
            ordered = filled.structure.ordered
            rest = filled.batch.values
            around = Surroundings.in_tensor(rest, filled.low_rank, units, ordered, floor)
            parts.append(around.at(indices))
        return Surroundings.join(parts)

    validated = Validated(entries, entries.indices[:, 0], predictions, surroundings)
    return _calibration(data, _with_lone_samples(fit, fit.model), validated)


def _calibration(data: Observations, fit: Member, validated: Validated) -> Calibration:
    model = fit.model
    entries = validated.entries
    groups = _by_position(validated.groups, entries, model)

    def in_units(values: Array) -> Array:
        return standardized(entries._replace(values=values), model.units)

    truth = in_units(fit.root.forward(entries.values, entries.indices))
    centres = fit.beside(validated.predictions, entries)
    errors = truth - in_units(fit.root.forward(centres, entries.indices))
    sizes = np.minimum(abs(errors), 1e100)
    predictions = in_units(validated.predictions)
    size_edges = np.quantile(predictions, np.arange(1, _SIZE_CLASSES) / _SIZE_CLASSES)

    usual_spread = 0.0
    spread_power = 1.0
    typical_spreads = None
    if validated.spreads is not None:
        usual_spread = float(validated.spreads.mean())
        relative = relative_spreads(validated.spreads, usual_spread)
        spread_power = _spread_power(relative, sizes, entries.indices[:, -1])
        sizes = sizes / relative**spread_power
        typical_spreads = np.full(model.shape[-1], usual_spread)
        for column, own in Labelling(entries.indices[:, -1], model.shape[-1]).members():
            typical_spreads[column] = np.median(validated.spreads[own])
        # The filler knows how each column's errors follow its size. A table has no common rule.
        size_edges = size_edges[:0]

    gaps: list[Term] = []
    kinds = np.zeros(len(sizes), int)
    by_surroundings: dict[str, float] = {}
    if validated.surroundings is not None:
        floor = max(_FLOOR * float(np.median(sizes)), _ROUNDING)
        around = validated.surroundings(floor)
        gaps = list(gap_terms(around, model.ordered, model.shape))
        kinds += gap_kinds(around, model.ordered)
        if any(model.ordered):
            by_surroundings |= _growth_in_gaps(least_depth(around, model.ordered), sizes)
        usual = float(around.log_residuals.sum() / max(around.counts.sum(), 1))
        misfit = misfits(around, usual)
        power = float(np.clip(_slope(misfit, sizes)[0], 0, 1))
        sizes = sizes / np.exp(power * misfit)
        by_surroundings |= {
            "floor": floor,
            "usual_residual": usual,
            "misfit_power": power,
            "worst_misfit": float(misfit.max()),
        }

    n_kinds = N_KINDS
    if usual_spread:
        # The errors of a table's columns differ in shape: a flag's are not like a height's.
        # A column with only a few errors would hardly move from the shape that they all share.
        n_kinds = model.shape[-1] if len(sizes) >= _FEWEST_IN_A_COLUMN * model.shape[-1] else 1
        kinds = np.minimum(entries.indices[:, -1], n_kinds - 1)

    slices = _SliceTerms.of(entries, model, on_keys=validated.surroundings is None)
    terms = [*gaps, size_term(predictions, size_edges), *slices.terms]
    effects, ratios = fit_effects(sizes, terms, groups)
    quantiles = _quantiles_by_kind(ratios, kinds, n_kinds, groups)
    slice_effects = slices.for_all_slices(effects[len(gaps) + 1 :])
    mode = model.units.variable_mode
    if mode is not None:
        variables = Labelling(entries.indices[:, mode], model.shape[mode])
        slice_effects[mode][:-1] *= _widening(ratios, quantiles[kinds, _CHECKED_PLACE], variables)
    return Calibration(
        count=len(ratios),
        quantiles=quantiles,
        blind_quantiles=_blind_quantiles(fit, entries),
        size_edges=size_edges,
        size_effects=effects[len(gaps)],
        slice_effects=slice_effects,
        empty_slices=empty_slices(data),
        gap_effects=effects[: len(gaps)],
        largest_error=float(abs(errors).max()),
        span=float(np.ptp(in_units(entries.values))),
        usual_spread=usual_spread,
        spread_power=spread_power,
        typical_spreads=typical_spreads,
        **by_surroundings,  # type: ignore[arg-type]
    )


class _SliceTerms(NamedTuple):
    """Terms with a class for each slice that has validation entries, and one for any other."""

    terms: list[Term]
    present: list[Array]
    lengths: list[int]

    @classmethod
    def of(cls, entries: Entries, model: Model, on_keys: bool) -> "_SliceTerms":
        lengths = list(model.shape)
        columns = list(entries.indices.T)
        if not on_keys:
            # New samples have no effect of their own. How well they are fitted stands in for one.
            lengths[0] = 0
            columns[0] = np.zeros_like(columns[0])
        terms = []
        present = []
        for column in columns:
            slices, classes = np.unique(column, return_inverse=True)
            present.append(slices)
            terms.append(Term(classes, len(slices) + 1, "exchangeable"))
        return cls(terms, present, lengths)

    def for_all_slices(self, effects: Sequence[Array]) -> list[Array]:
        """Spread the classes' effects out to one for each slice and a last one for a new slice."""
        result = []
        for by_class, present, length in zip(effects, self.present, self.lengths, strict=True):
            by_slice = np.full(length + 1, by_class[-1])
            by_slice[present] = by_class[:-1]
            result.append(by_slice)
        return result


def _by_position(groups: Array, entries: Entries, model: Model) -> Array:
    """Renumber the groups, so that cross-fitting does not depend on the order of the entries."""
    firsts = np.full(groups.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(firsts, groups, cell_numbers(entries.indices, model.shape))
    return np.unique(firsts, return_inverse=True)[1][groups]


def _slope(x: Array, sizes: Array) -> tuple[float, float]:
    """Return the slope of log size on `x`, and its standard error."""
    x = x - x.mean()
    if not sizes.any() or x.std() < 1e-6:
        return 0.0, np.inf
    logs = np.log(sizes + 0.1 * np.median(sizes[sizes > 0]))
    return float(x @ logs / (x @ x)), float(logs.std() / np.linalg.norm(x))


def _spread_power(spreads: Array, sizes: Array, columns: Array) -> float:
    """Return the power of a filler's `spreads` that the errors' `sizes` follow within a column.

    A mixture's components share a part of their covariance, so its spreads differ too little.
    """
    logs = np.log(spreads)
    means = np.bincount(columns, logs) / np.bincount(columns).clip(1)
    slope, error = _slope(logs - means[columns], sizes / np.exp(means[columns]))
    return float(np.clip(slope - error, 1, _MOST_SPREAD_POWER))


def _growth_in_gaps(depths: Array, sizes: Array) -> dict[str, float]:
    """Measure how deep the validation entries lie in gaps, and how errors may grow from there."""
    finite = np.isfinite(depths)
    growth = 0.0
    if finite.any():
        slope, error = _slope(np.log(depths[finite].clip(1)), sizes[finite])
        growth = float(np.clip(slope + 2 * error, 0, _FASTEST_GROWTH))
    reach = float(np.sort(depths)[-_FEWEST_FAR:][0])
    return {"reach": max(reach, 1), "growth": growth}


def _quantiles(sizes: Array, levels: Array) -> Array:
    return np.interp(levels, np.linspace(0, 1, len(sizes)), np.sort(sizes))


def _quantiles_by_kind(ratios: Array, kinds: Array, n_kinds: int, groups: Array) -> Array:
    """Return quantiles for each kind of gap, since long gaps' errors have other tails."""
    rows = np.tile(_quantiles(ratios, _LEVELS), (n_kinds, 1))
    for kind in np.unique(kinds):
        count = len(np.unique(groups[kinds == kind]))
        own = _quantiles(ratios[kinds == kind], _LEVELS)
        rows[kind] += (own - rows[kind]) * count / (count + _KIND_PRIOR)
    return rows


def _widening(ratios: Array, limits: Array, variables: Labelling) -> Array:
    """Return a factor for each variable whose `ratios` exceed their `limits` too often.

    The effects fit the errors' mean sizes. A variable that is nearly always filled exactly has
    errors of another shape, and would narrow the bands of all the others.
    """
    factors = np.ones(variables.length)
    excess = ratios / np.where(limits > 0, limits, np.inf)
    for variable, own in variables.members():
        needed = float(_quantiles(excess[own], _LEVELS[_CHECKED_PLACE]))
        factors[variable] = max(needed, 1) ** (len(own) / (len(own) + _CHECK_PRIOR))
    return factors


def _blind_quantiles(fit: Member, entries: Entries) -> Array:
    """Return, for each mode, the errors' quantiles when its mean factor replaces an entry's own."""
    model = fit.model
    indices = entries.indices
    truth = fit.root.forward(entries.values, indices)
    scales = model.units.scales[slices_of(indices, model.units.mode)]
    rows = []
    for mode in range(len(model.shape)):
        factors = model.with_scores()
        factors[mode] = np.broadcast_to(factors[mode].mean(axis=0), factors[mode].shape)
        sizes = abs(truth - fit.root.forward(model_at(factors, indices.T), indices))
        # A new variable's scale is not known either.
        sizes /= model.scale if mode == model.units.mode else scales
        rows.append(_quantiles(sizes, _BLIND_LEVELS))
    return np.array(rows)
