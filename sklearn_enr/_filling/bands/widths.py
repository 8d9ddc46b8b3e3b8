"""The half-widths of one model's bands, in the data's units.

A half-width is a quantile of the validation errors, times an effect for each thing that is known
about the entry: its predicted size, its slices, and what is observed around it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._enr.model import Model
from ..._enr.structure import Structure
from ..._enr.units import in_units, slices_of
from ..._observations import Observations
from ..._observations.base import other_grams
from ..._typing import Array
from .calibration import Calibration
from .classes import gap_kinds, gap_terms, least_depth, misfits, size_term
from .lookup import look_up
from .surroundings import Surroundings, depths


def _own_effects(calibration: Calibration, predictions: Array, positions: Sequence[Array]) -> Array:
    """Return the effects of size and slice. The `positions` broadcast against `predictions`."""
    effects = calibration.size_effects[size_term(predictions, calibration.size_edges).classes]
    for by_slice, position in zip(calibration.slice_effects, positions, strict=True):
        effects *= by_slice[position]
    return effects


def drift(model: Model, mode: int, steps: Array) -> Array:
    """Return how far the model moves in so many `steps` along a mode, over its own spread."""
    factors = model.with_scores()
    scaled = 0 if model.units.mode is None else model.units.mode
    factors[scaled] = factors[scaled] / model.units.scales[:, None]
    rows = factors[mode]
    gram = other_grams([factor.T @ factor for factor in factors], mode)

    def size(differences: Array) -> float:
        """Return the root mean square norm of the slices that have these rows."""
        return float(np.sqrt(max(np.vdot(differences @ gram, differences), 0) / len(differences)))

    spread = size(rows - rows.mean(axis=0))
    if len(rows) < 2 or not spread:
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
    """Return the half-widths at entries whose `positions` in each mode are -1 for a new label.

    `steps` say how far the label is from one that was observed; infinitely, if it has no place.
    """
    units = model.units
    slices = 0 if units.mode is None else positions[units.mode]
    # A new variable has the mean centre and the typical scale.
    centres = np.append(units.centres, units.centres.mean())[slices]
    scales = np.append(units.scales, model.scale)[slices]
    width = _own_effects(calibration, (predictions - centres) / scales, positions)
    width = np.minimum(width * calibration.by_kind(coverage)[0], calibration.largest_error)
    for mode, distances in enumerate(steps):
        blind = calibration.blind(coverage)[mode]
        placed = np.isfinite(distances)
        if (distances[placed] > 0).any():
            width = np.hypot(width, blind * drift(model, mode, np.where(placed, distances, 0)))
        width = np.where(placed, width, np.maximum(width, blind))
    return width * scales


def _sample_effects(calibration: Calibration, around: Surroundings) -> tuple[Array, Array]:
    """Return the factors that widen the bands of a sample whose observations are fitted poorly.

    The first factor is what validation showed. The second is for a misfit worse than any it saw.
    """
    misfit = misfits(around, calibration.usual_residual)
    validated = np.minimum(misfit, calibration.worst_misfit)

    def typical_residual(misfit: Array) -> Array:
        floor = calibration.floor
        return np.maximum(np.exp(calibration.usual_residual + misfit) - floor, 2 * floor)

    # Beyond the worst misfit that was validated, errors grow in proportion to the residuals.
    beyond = typical_residual(misfit) / typical_residual(validated)
    return np.exp(calibration.misfit_power * validated), beyond


def _blind_shares(
    model: Model, calibration: Calibration, structure: Structure, empty_samples: Array
) -> dict[int, Array]:
    """Return, for modes with empty slices, how nearly nothing is known of each, from 0 to 1."""
    shares = {}
    for mode, length in enumerate(model.shape):
        if mode == 0:
            empty = empty_samples
        else:
            empty = np.isin(np.arange(length), calibration.empty_slices[mode])
        if not empty.any():
            continue
        shares[mode] = empty.astype(float)
        if structure.ordered[mode] and not empty.all():
            steps = depths(~empty, 0)
            shares[mode] = np.where(steps > calibration.reach, drift(model, mode, steps / 2), 0)
    return shares


def _as_validated(
    model: Model, calibration: Calibration, structure: Structure
) -> tuple[Calibration, tuple[bool, ...]]:
    """Return the calibration for samples with this `structure`, and the modes that it ordered."""
    if not structure.ordered[0] and calibration.lone is not None:
        return calibration.lone, structure.ordered
    return calibration, model.ordered


class _Cells(NamedTuple):
    """What is known of some cells. The arrays of all but `empty_samples` broadcast together."""

    indices: Sequence[Array]
    """The cells' indices, in one array for each mode."""
    around: Surroundings
    fills: Array
    """The fills, in the structure's units."""
    spreads: Array | None
    empty_samples: Array


@dataclass(frozen=True)
class Widths:
    """All that the half-widths at some cells depend on, but for the coverage."""

    calibration: Calibration
    effects: Array
    excess_misfit: Array
    """A factor for samples that are fitted worse than any that was validated."""
    kinds: Array
    """Each cell's kind of gap."""
    ordered_modes: list[int]
    growth: Array | None
    """How much larger errors may be where a gap is deeper than any that was validated."""
    blind_shares: dict[int, Array]
    scales: Array

    @classmethod
    def in_tensor(
        cls,
        model: Model,
        calibration: Calibration,
        structure: Structure,
        values: Array,
        low_rank: Array,
        fills: Array,
        spreads: Array | None = None,
    ) -> "Widths":
        """Describe every cell of some samples, which may be new. `values` has NaN in its gaps.

        `spreads` are the standard deviations of the gaps, if a filler knows them.
        """
        units = structure.units
        calibration, ordered = _as_validated(model, calibration, structure)
        around = Surroundings.in_tensor(values, low_rank, units, ordered, calibration.floor)
        indices = np.indices(values.shape, sparse=True)
        empty_samples = around.counts.ravel() == 0
        cells = _Cells(indices, around, in_units(fills, units), spreads, empty_samples)
        return cls._of(model, calibration, structure, ordered, cells)

    @classmethod
    def at_cells(
        cls,
        model: Model,
        calibration: Calibration,
        of_samples: Model,
        data: Observations,
        indices: Array,
        fills: Array,
    ) -> "Widths":
        """Describe the `fills` at some `indices`. `of_samples` is the model of the `data`."""
        structure = of_samples.structure
        calibration, ordered = _as_validated(model, calibration, structure)
        around = look_up(data, of_samples, calibration.floor, indices)
        mode, centres, scales = structure.units
        slices = slices_of(indices, mode)
        standardized = (fills - centres[slices]) / scales[slices]
        empty_samples = data.summary.slice_weights[0] == 0
        cells = _Cells(list(indices.T), around, standardized, None, empty_samples)
        return cls._of(model, calibration, structure, ordered, cells)

    @classmethod
    def _of(
        cls,
        model: Model,
        calibration: Calibration,
        structure: Structure,
        ordered: tuple[bool, ...],
        cells: _Cells,
    ) -> "Widths":
        indices, around, fills, spreads, empty_samples = cells
        if ordered != structure.ordered:
            # Lone samples were not validated, so they count as lying in an endless gap.
            around.fibres[0] = np.full([1] * fills.ndim, np.inf)

        # Every sample counts as new, which is position -1.
        positions = [np.array(-1), *indices[1:]]
        effects = _own_effects(calibration, fills, positions)
        terms = gap_terms(around, ordered, (len(empty_samples), *model.shape[1:]))
        for by_class, term in zip(calibration.gap_effects, terms, strict=True):
            effects *= by_class[term.classes]
        by_misfit, excess_misfit = _sample_effects(calibration, around)
        effects *= by_misfit
        kinds = gap_kinds(around, ordered)
        if calibration.usual_spread:
            kinds = np.minimum(positions[-1], len(calibration.quantiles) - 1)
        if spreads is not None and calibration.usual_spread:
            effects *= calibration.spread_effects(spreads)

        ordered_modes = np.flatnonzero(ordered).tolist()
        growth = None
        if ordered_modes and calibration.reach < np.inf:
            longest = max(model.shape[mode] for mode in ordered_modes)
            steps = np.minimum(least_depth(around, ordered), longest)
            growth = (steps / calibration.reach) ** calibration.growth
        blind_shares = _blind_shares(model, calibration, structure, empty_samples)
        units = structure.units
        return cls(
            calibration=calibration,
            effects=effects,
            excess_misfit=excess_misfit,
            kinds=kinds,
            ordered_modes=ordered_modes,
            growth=growth,
            blind_shares={mode: shares[indices[mode]] for mode, shares in blind_shares.items()},
            scales=units.scales[0 if units.mode is None else indices[units.mode]],
        )

    @property
    def span(self) -> Array:
        """How far apart values can plausibly be, in the data's units."""
        return self.calibration.span * self.excess_misfit * self.scales

    def at(self, coverage: float) -> Array:
        """Return the half-width in every cell."""
        width = self.effects * self.calibration.by_kind(coverage)[self.kinds]
        np.minimum(width, self.calibration.largest_error, out=width)
        width *= self.excess_misfit
        blind = self.calibration.blind(coverage)
        if self.growth is not None:
            # Errors stop growing where the neighbours no longer tell anything.
            grown = np.minimum(width * self.growth, blind[self.ordered_modes].max())
            np.maximum(width, grown, out=width)
        # Validation says little or nothing about a slice that is wholly missing.
        for mode, shares in self.blind_shares.items():
            np.maximum(width, shares * blind[mode], out=width)
        width *= self.scales
        return width
