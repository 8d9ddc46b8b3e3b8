"""A calibration, from a fit's errors on its validation entries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import NUMPY
from .._filling import Fit
from .._filling.bands.calibration import Calibration, empty_slices
from .._filling.bands.classes import (
    N_KINDS,
    Term,
    gap_kinds,
    gap_terms,
    least_depth,
    misfits,
    size_term,
)
from .._filling.bands.surroundings import Surroundings
from .._filling.model import Model
from .._filling.root import Root
from .._filling.units import slices_of, standardized
from .._observations import Entries, Fold, Observations, model_at, observe_tensor
from .._typing import Array
from .averaging import cell_numbers
from .effects import fit_effects
from .lookup import look_up
from .split import Split

_SIZE_CLASSES = 12
_LEVELS, _BLIND_LEVELS = np.linspace(0, 1, 1001), np.linspace(0, 1, 201)
# A residual below this share of the typical validation error only shows how closely the model
# interpolates, and one below the second number only shows rounding.
_FLOOR, _ROUNDING = 0.5, 1e-6
# A depth in a gap counts as validated if this many errors were measured at least that deep.
_FEWEST_FAR = 10
# A kind of gap's quantiles are drawn towards those of all, as if by this many more groups.
_KIND_PRIOR = 50
# The errors of a random walk grow as the square root of the depth.
_FASTEST_GROWTH = 0.5
# About this many cells are predicted again as lone samples.
_LONE_CELLS = 2**17


def _by_position(groups: Array, entries: Entries, model: Model) -> Array:
    """Renumbered, so that the cross-fitting does not depend on the order of the entries."""
    firsts = np.full(groups.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(firsts, groups, cell_numbers(entries.indices, model.shape))
    return np.unique(firsts, return_inverse=True)[1][groups]


def _slope(x: Array, sizes: Array) -> tuple[float, float]:
    """The slope of log size on `x`, and its standard error."""
    x = x - x.mean()
    if not sizes.any() or x.std() < 1e-6:
        return 0.0, np.inf
    logs = np.log(sizes + 0.1 * np.median(sizes[sizes > 0]))
    return float(x @ logs / (x @ x)), float(logs.std() / np.linalg.norm(x))


def _beyond(depths: Array, sizes: Array) -> dict[str, float]:
    """How far the validation entries reach into a gap, and how errors may grow from there."""
    finite = np.isfinite(depths)
    slope, error = _slope(np.log(depths[finite].clip(1)), sizes[finite]) if finite.any() else (0, 0)
    reach = float(np.sort(depths)[-_FEWEST_FAR:][0])
    return {"reach": max(reach, 1), "growth": float(np.clip(slope + 2 * error, 0, _FASTEST_GROWTH))}


def _quantiles(sizes: Array, levels: Array) -> Array:
    return np.interp(levels, np.linspace(0, 1, len(sizes)), np.sort(sizes))


def _quantiles_by_kind(ratios: Array, kinds: Array, groups: Array) -> Array:
    """The errors in long gaps have other tails than those in short ones, which no scale mends."""
    rows = np.tile(_quantiles(ratios, _LEVELS), (N_KINDS, 1))
    for kind in np.unique(kinds):
        count = len(np.unique(groups[kinds == kind]))
        own = _quantiles(ratios[kinds == kind], _LEVELS)
        rows[kind] += (own - rows[kind]) * count / (count + _KIND_PRIOR)
    return rows


def _blind_quantiles(model: Model, root: Root, entries: Entries) -> Array:
    """`entries` are on the `root` scale."""
    factors, units, rows = model.with_scores(), model.units, []
    scales = units.scales[slices_of(entries.indices, units.mode)]
    for mode, factor in enumerate(factors):
        blind = [np.broadcast_to(f.mean(axis=0), f.shape) if f is factor else f for f in factors]
        errors = entries.values - root.forward(model_at(blind, entries.indices.T), entries.indices)
        # A new variable's scale is not known either.
        errors = abs(errors) / (model.scale if mode == units.mode else scales)
        rows.append(_quantiles(errors, _BLIND_LEVELS))
    return np.array(rows)


def _for_all_slices(effects: Array, present: Array, length: int) -> Array:
    """From the effects of the slices `present` in validation, and a last one for any other."""
    result = np.full(length + 1, effects[-1])
    result[present] = effects[:-1]
    return result


def calibrate(
    data: Observations, member: Fit, splits: Sequence[Split], predictions: Array, on_keys: bool
) -> Calibration:
    """From the `member`'s `predictions` at the validation entries.

    A band `on_keys` will be asked for with no data at hand, so it cannot depend on the gaps.
    """
    model, entries = member.model, Entries.join([split.entries for split in splits])
    groups = np.concatenate([split.groups for split in splits])
    if on_keys:
        return _calibration(data, member, entries, groups, predictions, None)

    def around(floor: float) -> list[Surroundings]:
        return [look_up(data.without(s.fold), s.model, floor, s.entries.indices) for s in splits]

    calibration = _calibration(data, member, entries, groups, predictions, around)
    if model.structure.finds_series and math.prod(data.shape[1:]) <= _LONE_CELLS:
        return replace(calibration, lone=_for_lone_samples(data, member, splits))
    return calibration


def _for_lone_samples(
    data: Observations, member: Fit, splits: Sequence[Split]
) -> Calibration | None:
    """From some samples' validation entries, predicted again without the samples around them."""
    whole = tuple(range(1, len(data.shape)))
    known = data.sample(Fold(0, min(1, _LONE_CELLS / data.size), along=whole))
    rows, known.indices[:, 0] = np.unique(known.indices[:, 0], return_inverse=True)
    values = np.full((len(rows), *data.shape[1:]), np.nan)
    values[tuple(known.indices.T)] = known.values
    structure, parts = member.model.structure.for_lone_samples(), []
    for split in splits:
        entries = split.entries.take(np.isin(split.entries.indices[:, 0], rows))
        indices = np.c_[np.searchsorted(rows, entries.indices[:, 0]), entries.indices[:, 1:]]
        rest, fitted = values.copy(), replace(member, model=split.model)
        rest[tuple(indices.T)] = np.nan
        low_rank = fitted.low_rank(
            solved := split.model.solve(observe_tensor(NUMPY, rest), structure), NUMPY
        )
        fills = fitted.fills(rest, low_rank, solved)[tuple(indices.T)]
        parts.append((entries, fills, rest, low_rank, indices))
    held, fills, *tensors = zip(*parts, strict=True)
    if not len((entries := Entries.join(held)).values):
        return None

    def around(floor: float) -> list[Surroundings]:
        return [
            Surroundings.in_tensor(rest, low_rank, structure.units, structure.ordered, floor).at(at)
            for rest, low_rank, at in zip(*tensors, strict=True)
        ]

    lone = replace(member, model=replace(member.model, structure=structure))
    return _calibration(data, lone, entries, entries.indices[:, 0], np.concatenate(fills), around)


def _calibration(
    data: Observations,
    member: Fit,
    entries: Entries,
    groups: Array,
    predictions: Array,
    surroundings: Callable[[float], list[Surroundings]] | None,
) -> Calibration:
    model, root, indices = member.model, member.root, entries.indices
    on_keys, groups = surroundings is None, _by_position(groups, entries, model)
    entries = entries._replace(values=root.forward(entries.values, indices))
    rooted, predictions = (
        standardized(entries._replace(values=each), model.units)
        for each in (root.forward(predictions, indices), predictions)
    )
    sizes = np.minimum(abs(standardized(entries, model.units) - rooted), 1e100)
    edges = np.quantile(predictions, np.arange(1, _SIZE_CLASSES) / _SIZE_CLASSES)

    # New samples have no effect of their own. How well they are fitted stands in for one.
    lengths = [length if mode or on_keys else 0 for mode, length in enumerate(model.shape)]
    columns = [column * bool(n) for column, n in zip(entries.indices.T, lengths, strict=True)]
    present, codes = zip(*(np.unique(c, return_inverse=True) for c in columns), strict=True)
    slices = [Term(each, int(each.max()) + 2, "exchangeable") for each in codes]
    gaps: list[Term] = []
    kinds = np.zeros(len(sizes), int)
    found: dict[str, Any] = {}
    if surroundings is not None:
        floor = max(_FLOOR * float(np.median(sizes)), _ROUNDING)
        fibres, *rest = zip(*surroundings(floor), strict=True)
        around = Surroundings(list(np.concatenate(fibres, axis=1)), *map(np.concatenate, rest))
        gaps = list(gap_terms(around, model.ordered, model.shape))
        kinds += gap_kinds(around, model.ordered)
        if any(model.ordered):
            found = _beyond(least_depth(around, model.ordered), sizes)
        usual = float(around.log_residuals.sum() / max(around.counts.sum(), 1))
        misfit = misfits(around, usual)
        power = float(np.clip(_slope(misfit, sizes)[0], 0, 1))
        sizes = sizes / np.exp(power * misfit)
        found |= {"misfit_power": power, "worst_misfit": float(misfit.max())}
        found |= {"floor": floor, "usual_residual": usual}

    effects, ratios = fit_effects(sizes, [*gaps, size_term(predictions, edges), *slices], groups)
    return Calibration(
        count=len(ratios),
        quantiles=_quantiles_by_kind(ratios, kinds, groups),
        blind_quantiles=_blind_quantiles(model, root, entries),
        size_edges=edges,
        size_effects=effects[len(gaps)],
        slice_effects=list(map(_for_all_slices, effects[len(gaps) + 1 :], present, lengths)),
        empty_slices=empty_slices(data),
        gap_effects=effects[: len(gaps)],
        **found,
    )
