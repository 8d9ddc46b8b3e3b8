"""A fitted model, in plain arrays and numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from .._observations import SQUARED, Fold, Loss, Observations, Units
from .._starts.components import join
from .._stored import stored
from .._typing import Array, Factors
from ..solvers._objective import Objective
from ..solvers._penalty import column_norms, keep_columns
from ..solvers._samples import solve_samples
from .clock import Clock
from .structure import Structure
from .units import along, completed_units, mean_units, median_units
from .variogram import variogram

# Robust fits clip values at this many times the data's scale. An outlier that large pulls on the
# model no harder than one at the limit, and would only cost precision.
VALUE_LIMIT = 1e6


def fill_rows(factor: Array, seen: Array, smooth: bool) -> None:
    """Give the rows not `seen` the mean of the others, or interpolate them in a smooth mode."""
    if seen.all() or not seen.any():
        return
    if not smooth:
        factor[~seen] = factor[seen].mean(axis=0)
        return
    positions = np.arange(len(factor))
    for column in factor.T:
        column[~seen] = np.interp(positions[~seen], positions[seen], column[seen])


def centre_component(shape: Sequence[int], mode: int | None, centres: Array) -> Factors:
    """The rank-one tensor that equals each slice's centre."""
    factors = [np.ones((length, 1)) for length in shape]
    factors[mode or 0] *= centres[:, None]
    return factors


class Solved(NamedTuple):
    """Some samples' scores, and the structure as it applies to those samples."""

    scores: Array
    structure: Structure
    clocks: Mapping[int, Clock] = {}


@stored("model")
@dataclass(frozen=True)
class Model:
    """A CP model in the data's units, with what it takes to solve for new samples."""

    weights: Array
    factors: Factors
    """Unit columns, in order of falling weight."""
    ridge: Array
    """The penalty on a sample's scores, which are its row of mode 0 times the weights."""
    structure: Structure
    nonnegative: bool
    scale: float
    """The size of a typical value, once the centres are out."""
    loss: Loss
    """On residuals in the structure's units."""
    centre_column: int | None = None
    """The component that holds the centres. It is not fitted, and has no penalty."""
    stiffness: float = 1.0
    """The factor on `ridge` under which new samples' outliers are first told apart."""
    score_basis: Array | None = None
    """Rows of which every sample's scores are a combination, if they are not free."""
    unseen: Sequence[Array] = ()
    """For each mode, the slices of which the fit learned nothing, not even their unit."""
    offsets: Sequence[tuple[int, int]] = ()
    """Each component that holds the offsets of a mode, and that mode."""

    @classmethod
    def from_solution(
        cls, objective: Objective, factors: Factors, structure: Structure, offsets: Any = None
    ) -> "Model":
        """From the factors of data in the structure's units, less any `offsets`."""
        penalty, units = objective.penalty, structure.units
        ridge = penalty.ridge(penalty.norms(factors), 0)
        factors = [f.astype(float) for f in factors]
        weights, first = objective.data.summary.slice_weights, len(ridge)
        if offsets is not None:
            factors = join(offsets.spread_out(factors), offsets.factors(np.dtype(float)))
            ridge = np.append(ridge, np.nan_to_num(offsets.damping, posinf=0))
            weights = offsets.spread_out(list(weights))
        factors[units.mode or 0] *= units.scales[:, None] / penalty.scale
        # Offsets that are all zero have no norm, and are dropped below.
        ridge /= np.prod([column_norms(f) for f in factors[1:]], axis=0).clip(1e-100) ** 2
        unseen = []
        for mode, own in enumerate(weights):
            unseen.append(np.flatnonzero((own == 0) & (not structure.ordered[mode])))
            # Along a smooth mode the solver has already interpolated.
            if not penalty.smoothness[mode]:
                fill_rows(factors[mode], own > 0, structure.ordered[mode])
        fitted = len(ridge)
        if units.centres.any():
            centre = centre_component(
                list(map(len, factors)), units.mode, units.centres / penalty.scale
            )
            factors, ridge = join(factors, centre), np.append(ridge, 0)
        norms = np.array([column_norms(factor) for factor in factors])
        sizes = norms.prod(axis=0)
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        for mode, factor in enumerate(factors):
            factors[mode] = factor.take(order, axis=1)
            factors[mode] /= norms[mode, order]
        # Each vector's largest entry is made positive, and mode 0 takes the signs.
        for factor in factors[1:]:
            signs = np.sign(factor[abs(factor).argmax(axis=0), np.arange(len(order))])
            factor *= signs
            factors[0] *= signs
        return cls(
            sizes[order] * penalty.scale,
            factors,
            ridge[order],
            structure,
            objective.nonnegative,
            penalty.scale,
            objective.loss,
            int(order.argmax()) if fitted in order else None,
            unseen=unseen if any(map(len, unseen[1:])) else (),
            offsets=[(k, c - first) for k, c in enumerate(order.tolist()) if first <= c < fitted],
        )

    @property
    def units(self) -> Units:
        """What the solver's data were measured in."""
        return self.structure.units

    @property
    def ordered(self) -> tuple[bool, ...]:
        return self.structure.ordered

    @property
    def standardize(self) -> int | Literal["center"] | None:
        """The parameter that gives such units."""
        if self.units.mode is None and self.centre_column is not None:
            return "center"
        return self.units.mode

    @property
    def fitted_columns(self) -> Array:
        """True for the components in which a sample has a score of its own."""
        fixed = [self.centre_column, *(column for column, mode in self.offsets if mode)]
        return np.array([column not in fixed for column in range(len(self.weights))], bool)

    @property
    def interactions(self) -> Array:
        """True for the components that are neither centres nor offsets."""
        offsets = [column for column, _ in self.offsets]
        return self.fitted_columns & ~np.isin(np.arange(len(self.weights)), offsets)

    @property
    def fitted_factors(self) -> Factors:
        """`with_scores`, without the centres."""
        return keep_columns(self.with_scores(), self.fitted_columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

    def known(self, values: Array) -> Array:
        """Some samples, with gaps in the slices that are `unseen`."""
        for mode, slices in enumerate(self.unseen[1:], start=1):
            unseen = np.isin(np.arange(values.shape[mode]), slices)
            values = np.where(along(unseen, mode, values.ndim), np.nan, values)
        return values

    def with_scores(self, scores: Array | None = None) -> Factors:
        """Factors whose product is the model of these samples, by default the fitted ones."""
        return [self.factors[0] * self.weights if scores is None else scores, *self.factors[1:]]

    def structure_of(self, data: Observations, dated: bool = False) -> Structure:
        """The structure as it applies to new samples, which may be `dated` in order.

        An order that was only found among the fitted samples must show in these too. If mode 0 is
        standardized, each sample has its own units.
        """
        structure = self.structure
        if structure.finds_series and not (dated or variogram(data, 0, self.units).suggests_order):
            structure = structure.for_lone_samples()
        if self.units.mode != 0:
            return structure
        measure = median_units if self.loss.robust else mean_units
        measured = measure(data.sample(Fold(0, 1)), 0, data.shape[0])
        units = completed_units(measured, data.summary.slice_weights[0] > 0, self.units)
        centres = units.centres * (self.centre_column is not None)
        return replace(structure, units=units._replace(centres=centres))

    def solve(self, data: Observations, structure: Structure) -> Solved:
        """The scores of new samples with that `structure`. An empty sample gets typical scores."""
        fitted, scores, units = self.fitted_columns, self.with_scores()[0], structure.units
        if fixed := [column for column, mode in self.offsets if mode]:
            shared = self.with_scores(np.tile(scores.mean(axis=0), (data.shape[0], 1)))
            data = data.converted(Units.plain(), np.dtype(float), np.inf)
            data = data.residual([np.ascontiguousarray(f[:, fixed]) for f in shared], SQUARED)
        factors = keep_columns([scores / self.scale, *self.factors[1:]], fitted)
        factors[units.mode or 0] = factors[units.mode or 0] / (
            self.units.scales[:, None] / self.scale
        )
        # A scale changes its mode's norms, which the scores make up for.
        norms = np.prod([column_norms(factor) for factor in factors[1:]], axis=0)
        if units.mode:
            factors[0], factors[units.mode] = factors[0] * norms, factors[units.mode] / norms
        span = self.score_basis if self.score_basis is None else self.score_basis * norms
        ridge = self.ridge[fitted] / norms**2
        for mode, slices in enumerate(self.unseen[1:], start=1):
            factors[mode] = factors[mode].copy()
            factors[mode][slices] = 0  # So values there do not bear on the scores.
        solved = self._solve(data, structure, factors, ridge, span) / norms

        result = np.tile(scores.mean(axis=0), (data.shape[0], 1))
        result[:, fitted] = solved * (units.scales[:, None] if units.mode == 0 else self.scale)
        if units.mode == 0:
            result[:, ~fitted] = units.centres[:, None] * math.sqrt(math.prod(self.shape[1:]))
        return Solved(result, structure)

    def _solve(
        self,
        data: Observations,
        structure: Structure,
        factors: Factors,
        ridge: Array,
        span: Array | None,
    ) -> Array:
        """`solve`, for `factors` and a `ridge` that suit data in the structure's units."""
        typical, loss = factors[0].mean(axis=0), self.loss
        scores = np.tile(typical, (data.shape[0], 1))
        if not data.count:
            return scores
        smoothness = self.structure.strengths[0]
        if not structure.ordered[0]:
            # Without its neighbours a row has the variance of a whole smooth vector's entries.
            ridge, smoothness = ridge * math.sqrt(1 + 4 * smoothness), 0.0
        peak = np.prod([abs(factor).max(axis=0) for factor in factors], axis=0).max(initial=0)
        # New samples may be larger than the fitted ones, whose peaks can come near the limit.
        limit = max(VALUE_LIMIT, math.sqrt(VALUE_LIMIT) * peak) if loss.robust else np.inf
        data = data.converted(structure.units, np.dtype(float), limit)
        scores = solve_samples(
            data,
            [scores if loss.robust else np.zeros_like(scores), *factors[1:]],
            ridge,
            loss,
            smoothness,
            self.nonnegative,
            float(peak),
            self.stiffness,
            span,
        )
        if not smoothness:
            seen = data.summary.slice_weights[0] > 0
            scores[~seen] = typical
            if structure.ordered[0]:
                fill_rows(scores, seen, smooth=True)
        return scores
