"""The half-widths of one model's bands, in the data's units."""

from collections.abc import Sequence

import numpy as np

from ..._observations.base import other_grams
from ..._typing import Array
from ..model import Model
from ..structure import Structure
from ..units import along, in_units
from .calibration import Calibration
from .classes import gap_kinds, gap_terms, least_depth, misfits, size_term
from .surroundings import Surroundings, depths


def _own_effects(calibration: Calibration, predictions: Array, positions: Sequence[Array]) -> Array:
    """Of size and slice. Each mode's `positions` broadcast against the `predictions`."""
    width = calibration.size_effects[size_term(predictions, calibration.size_edges).classes]
    for effects, position in zip(calibration.slice_effects, positions, strict=True):
        width *= effects[position]
    return width


def drift(model: Model, mode: int, steps: Array) -> Array:
    """How far the model moves in so many `steps` along a mode, over its spread about the mean."""
    factors = [factor.copy() for factor in model.with_scores()]
    factors[model.units.mode or 0] /= model.units.scales[:, None]
    rows, gram = factors[mode], other_grams([factor.T @ factor for factor in factors], mode)

    def size(differences: Array) -> float:
        return float(np.sqrt(max(np.vdot(differences @ gram, differences), 0) / len(differences)))

    if len(rows) < 2 or not (spread := size(rows - rows.mean(axis=0))):
        return np.minimum(steps, 1.0)
    lags = 2 ** np.arange(int(np.log2(len(rows) - 1)) + 1)
    sizes = np.maximum.accumulate([size(rows[lag:] - rows[:-lag]) / spread for lag in lags])
    return np.interp(steps, [0, *lags], [0, *sizes])


def width_at_keys(
    model: Model,
    calibration: Calibration,
    coverage: float,
    predictions: Array,
    positions: Sequence[Array],
    steps: Sequence[Array],
) -> Array:
    """At entries whose `positions` in each mode are -1 for a new label.

    `steps` say how far the label is from one that was observed; infinitely, if it has no place.
    """
    mode, centres, scales = model.units
    slices = 0 if mode is None else positions[mode]
    # A new variable has the mean centre and the typical scale.
    centres, scales = np.append(centres, centres.mean()), np.append(scales, model.scale)
    width = _own_effects(calibration, (predictions - centres[slices]) / scales[slices], positions)
    width *= calibration.by_kind(coverage)[0]
    for mode, distances in enumerate(steps):
        blind, placed = calibration.blind(coverage)[mode], np.isfinite(distances)
        if (distances[placed] > 0).any():
            width = np.hypot(width, blind * drift(model, mode, np.where(placed, distances, 0)))
        width = np.where(placed, width, np.maximum(width, blind))
    return width * scales[slices]


def _sample_effects(calibration: Calibration, around: Surroundings) -> Array:
    usual, floor = calibration.usual_residual, calibration.floor
    misfit = misfits(around, usual)
    known = np.minimum(misfit, calibration.worst_misfit)
    # Beyond the worst misfit that was validated, errors grow in proportion to the residuals.
    residual, worst = (np.maximum(np.exp(usual + m) - floor, 2 * floor) for m in (misfit, known))
    return np.exp(calibration.misfit_power * known) * residual / worst


def _beyond_reach(
    model: Model,
    calibration: Calibration,
    coverage: float,
    width: Array,
    around: Surroundings,
    ordered: Sequence[bool],
) -> Array:
    """Widen the bands that lie deeper in a gap than any validation entry did."""
    modes = np.flatnonzero(ordered).tolist()
    steps = np.minimum(least_depth(around, ordered), max(model.shape[mode] for mode in modes))
    ceiling = calibration.blind(coverage)[modes].max()
    grown = np.minimum(width * (steps / calibration.reach) ** calibration.growth, ceiling)
    return np.maximum(width, grown, out=grown)


def width_in_tensor(
    model: Model,
    calibration: Calibration,
    coverage: float,
    values: Array,
    low_rank: Array,
    fills: Array,
    structure: Structure,
) -> Array:
    """At every cell of some samples, which may be new. `values` has NaN in its gaps."""
    units, ordered, shape, order = structure.units, model.ordered, values.shape, values.ndim
    if not structure.ordered[0] and calibration.lone is not None:
        calibration, ordered = calibration.lone, structure.ordered
    around = Surroundings.in_tensor(values, low_rank, units, ordered, calibration.floor)
    if ordered != structure.ordered:
        # Lone samples were not validated, so they count as lying in an endless gap.
        around.fibres[0] = np.full([1] * order, np.inf)

    positions = [np.array(-1), *np.indices(shape, sparse=True)[1:]]
    width = _own_effects(calibration, in_units(fills, units), positions)
    width *= calibration.by_kind(coverage)[gap_kinds(around, ordered)]
    terms = gap_terms(around, ordered, shape)
    for effects, term in zip(calibration.gap_effects, terms, strict=True):
        width *= effects[term.classes]
    width *= _sample_effects(calibration, around)
    if any(ordered) and calibration.reach < np.inf:
        width = _beyond_reach(model, calibration, coverage, width, around, ordered)

    # Validation says little or nothing about a slice that is wholly missing.
    for mode, length in enumerate(shape):
        empty = around.counts.ravel() == 0
        if mode:
            empty = np.isin(np.arange(length), calibration.empty_slices[mode])
        if not empty.any():
            continue
        share = empty * 1.0
        if structure.ordered[mode] and not empty.all():
            steps = depths(~empty, 0)
            share = np.where(steps > calibration.reach, drift(model, mode, steps / 2), 0)
        np.maximum(width, along(share, mode, order) * calibration.blind(coverage)[mode], out=width)
    width *= along(units.scales, units.mode, order)
    return width
