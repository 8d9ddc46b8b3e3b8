"""The CP model: a sum of components, each the outer product of one vector for each mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from .._backend import backend_of
from .._observations import SQUARED, Fold, Loss, Observations, Units
from .._stored import stored
from .._typing import Array, Factors, Modes, Tensor
from ..solvers._objective import Objective
from ..solvers._penalty import column_norms, keep_columns
from ..solvers._samples import solve_samples
from ..solvers._signs import with_standard_signs
from .starts.components import join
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


def _scaled_mode(mode: int | None) -> int:
    """The mode whose factor carries the units. If all slices share a unit, any one will do."""
    return 0 if mode is None else mode


def centre_component(shape: Sequence[int], mode: int | None, centres: Array) -> Factors:
    """The rank-one tensor that equals each slice's centre."""
    factors = [np.ones((length, 1)) for length in shape]
    factors[_scaled_mode(mode)] *= centres[:, None]
    return factors


def _canonical(factors: Factors, nonnegative: Modes) -> tuple[Array, Factors, Array]:
    """Return weights, factors with unit columns, and the column that each came from.

    The weights fall, components of size zero are dropped, and the signs are made definite.
    """
    norms = np.array([column_norms(factor) for factor in factors])
    sizes = norms.prod(axis=0)
    columns = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    factors = [f.take(columns, axis=1) / n[columns] for f, n in zip(factors, norms, strict=True)]
    return sizes[columns], with_standard_signs(factors, nonnegative), columns


class _Standardized(NamedTuple):
    """A model's free components for data in its units, with unit vectors after mode 0."""

    typical: Array
    """The mean scores of the fitted samples."""
    others: Factors
    """The factors of the modes after the first."""
    norms: Array
    """The norms that the vectors of `others` had, which the scores make up for."""
    peak: float
    """The largest value of any one component."""


@stored("model")
@dataclass(frozen=True)
class Model:
    """A CP model in the data's units, with what it takes to solve for new samples.

    A sample is a slice of mode 0. Its *scores* are its row of that factor times the weights.
    """

    weights: Array
    factors: Factors
    """Unit columns, in order of falling weight."""
    ridge: Array
    """The penalty on a sample's scores."""
    structure: Structure
    nonnegative: Modes
    scale: float
    """The size of a typical value, once the centres are out."""
    loss: Loss
    """The loss on residuals in the structure's units."""
    centre_column: int | None = None
    """The component that holds the centres. It is not fitted, and has no penalty."""
    stiffness: float = 1.0
    """The factor on `ridge` under which new samples' outliers are first told apart."""
    score_basis: Array | None = None
    """Rows of which every sample's scores are a combination, if they are not free."""
    unseen: Sequence[Array] = ()
    """Each mode lists the slices of which the fit learned nothing, not even their unit."""
    offsets: Sequence[tuple[int, int]] = ()
    """Each component that holds the offsets of a mode, and that mode."""
    tol: float = 1e-7
    """The tolerance to which the scores of new samples are solved."""
    interpolates_empty: bool = False
    """Whether an empty sample lies on the line between its neighbours even if mode 0 is smoothed.
    The penalty otherwise draws it towards zero."""

    @classmethod
    def from_solution(
        cls, objective: Objective, factors: Factors, structure: Structure, offsets: Any = None
    ) -> "Model":
        """Build the model from factors fitted in the structure's units, without any `offsets`."""
        penalty = objective.penalty
        units = structure.units
        ridge = penalty.ridge(penalty.norms(factors), 0)
        factors = [factor.astype(float) for factor in factors]
        slice_weights = objective.data.summary.slice_weights

        # The columns are the solver's components, then one of offsets a mode, then the centres.
        first_offset = len(ridge)
        if offsets is not None:
            factors = join(offsets.spread_out(factors), offsets.factors(np.dtype(float)))
            ridge = np.append(ridge, np.nan_to_num(offsets.damping, posinf=0))
            slice_weights = offsets.spread_out(list(slice_weights))
        centres_at = len(ridge)

        factors[_scaled_mode(units.mode)] *= units.scales[:, None] / penalty.scale
        # Scores take over the other modes' norms. Offsets that are all zero have none.
        other_norms = np.prod([column_norms(factor) for factor in factors[1:]], axis=0)
        ridge /= other_norms.clip(1e-100) ** 2

        unseen = []
        for mode, weights in enumerate(slice_weights):
            ordered = structure.ordered[mode]
            unseen.append(np.flatnonzero((weights == 0) & (not ordered)))
            # Along a smooth mode the solver has already interpolated.
            if not penalty.smoothness[mode]:
                fill_rows(factors[mode], weights > 0, ordered)

        if units.centres.any():
            shape = [len(factor) for factor in factors]
            centres = centre_component(shape, units.mode, units.centres / penalty.scale)
            factors = join(factors, centres)
            ridge = np.append(ridge, 0)

        sizes, factors, columns = _canonical(factors, objective.nonnegative)
        position = {column: k for k, column in enumerate(columns.tolist())}
        offset_columns = [column for column in position if first_offset <= column < centres_at]
        return cls(
            weights=sizes * penalty.scale,
            factors=factors,
            ridge=ridge[columns],
            structure=structure,
            nonnegative=objective.nonnegative,
            scale=penalty.scale,
            loss=objective.loss,
            centre_column=position.get(centres_at),
            unseen=unseen if any(map(len, unseen[1:])) else (),
            offsets=[(position[column], column - first_offset) for column in offset_columns],
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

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
    def _shared_offsets(self) -> list[int]:
        """The components that hold offsets which are the same for every sample."""
        return [column for column, mode in self.offsets if mode != 0]

    @property
    def fitted_columns(self) -> Array:
        """A mask of the components in which a sample has a score of its own."""
        fixed = [self.centre_column, *self._shared_offsets]
        return np.array([column not in fixed for column in range(len(self.weights))], bool)

    @property
    def interactions(self) -> Array:
        """A mask of the components that are neither centres nor offsets."""
        offsets = [column for column, _ in self.offsets]
        return self.fitted_columns & ~np.isin(np.arange(len(self.weights)), offsets)

    @property
    def fitted_factors(self) -> Factors:
        """The factors from `with_scores`, without the components that every sample shares."""
        return keep_columns(self.with_scores(), self.fitted_columns)

    def with_scores(self, scores: Array | None = None) -> Factors:
        """Return factors for the samples with these `scores`, by default the fitted ones."""
        if scores is None:
            scores = self.factors[0] * self.weights
        return [scores, *self.factors[1:]]

    def of_samples(self, scores: Array, structure: Structure) -> "Model":
        """Return the model of other samples, which have these `scores` and this `structure`."""
        weights = np.maximum(column_norms(scores), 1e-100)
        factors = [scores / weights, *self.factors[1:]]
        return replace(self, weights=weights, factors=factors, structure=structure)

    def known(self, values: Tensor) -> Tensor:
        """Return some samples with gaps in the slices that are `unseen`."""
        backend = backend_of(values)
        for mode, slices in enumerate(self.unseen[1:], start=1):
            unseen = along(np.isin(np.arange(values.shape[mode]), slices), mode, values.ndim)
            values = backend.xp.where(backend.send(unseen), np.nan, values)
        return values

    def structure_of(self, data: Observations, dated: bool = False) -> Structure:
        """Return the structure as it applies to new samples, which may be `dated` in order.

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
        if self.centre_column is None:
            units = units._replace(centres=np.zeros_like(units.centres))
        return replace(structure, units=units)

    def solve(self, data: Observations, structure: Structure) -> Array:
        """Solve for the scores of new samples. An empty sample gets typical scores."""
        free = self.fitted_columns
        scores = np.tile(self.typical_scores, (data.shape[0], 1))
        if self._shared_offsets:
            columns = self._shared_offsets
            offsets = [np.ascontiguousarray(f[:, columns]) for f in self.with_scores(scores)]
            data = data.converted(Units.plain(), np.dtype(float), np.inf)
            data = data.residual(offsets, SQUARED)

        norms = self._standardized.norms
        span = None if self.score_basis is None else self.score_basis * norms
        ridge = self.ridge[free] / norms**2
        solved = self._solve_standardized(data, structure, ridge, span) / norms

        units = structure.units
        if units.mode == 0:
            scores[:, free] = solved * units.scales[:, None]
            # The other vectors of the centres' component are constant, with unit length.
            scores[:, ~free] = units.centres[:, None] * math.sqrt(math.prod(self.shape[1:]))
        else:
            scores[:, free] = solved * self.scale
        return scores

    # These two read every fitted sample. They are kept, so that one new row costs next to nothing.

    @cached_property
    def typical_scores(self) -> Array:
        return self.with_scores()[0].mean(axis=0)

    @cached_property
    def _standardized(self) -> _Standardized:
        factors = self.fitted_factors
        factors[0] = factors[0] / self.scale
        mode = _scaled_mode(self.units.mode)
        factors[mode] = factors[mode] / (self.units.scales[:, None] / self.scale)
        norms = np.ones(factors[0].shape[1])
        for mode in range(1, len(factors)):
            own = column_norms(factors[mode]).clip(1e-30)
            factors[mode] = factors[mode] / own
            norms *= own
        factors[0] = factors[0] * norms
        for mode, slices in enumerate(self.unseen[1:], start=1):
            factors[mode][slices] = 0  # So values there do not bear on the scores.
        peak = float(np.prod([abs(f).max(axis=0) for f in factors], axis=0).max(initial=0))
        return _Standardized(factors[0].mean(axis=0), factors[1:], norms, peak)

    def _solve_standardized(
        self,
        data: Observations,
        structure: Structure,
        ridge: Array,
        span: Array | None,
    ) -> Array:
        """Solve for scores under a `ridge` that suits data in the structure's units."""
        typical, others, _, peak = self._standardized
        start = np.tile(typical, (data.shape[0], 1))
        if not data.count:
            return start
        smoothness = self.structure.strengths[0]
        has_lost_neighbours = smoothness > 0 and not structure.ordered[0]
        if has_lost_neighbours:
            # Without its neighbours a row has the variance of a whole smooth vector's entries.
            ridge = ridge * math.sqrt(1 + 4 * smoothness)
            smoothness = 0.0

        if self.loss.robust:
            # New samples may be larger than the fitted ones, whose peaks can come near the limit.
            limit = max(VALUE_LIMIT, math.sqrt(VALUE_LIMIT) * peak)
        else:
            limit = np.inf
            start = np.zeros_like(start)
        standardized = data.converted(structure.units, np.dtype(float), limit)

        # The stronger ridge would pull a row of uncentred data far towards zero. A robust loss
        # then takes every reading for an outlier. So that ridge is centred on the typical scores.
        origins = np.zeros_like(start)
        is_unconstrained = span is None and 0 not in self.nonnegative
        if has_lost_neighbours and self.loss.robust and is_unconstrained:
            origins = start
            standardized = standardized.residual([origins, *others], SQUARED)
        scores = origins + solve_samples(
            standardized,
            [start - origins, *others],
            ridge,
            self.loss,
            smoothness,
            0 in self.nonnegative,
            peak,
            self.stiffness,
            span,
            self.tol,
        )
        if not smoothness or self.interpolates_empty:
            seen = data.summary.slice_weights[0] > 0
            scores[~seen] = typical
            if structure.ordered[0]:
                fill_rows(scores, seen, smooth=True)
        return scores
