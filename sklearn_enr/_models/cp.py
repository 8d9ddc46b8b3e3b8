"""A fitted model, in plain arrays and numbers."""

from dataclasses import dataclass

import numpy as np

from .._observations import Loss, Observations
from .._typing import Array, Factors
from ..solvers._objective import Objective
from ..solvers._penalty import column_norms
from ..solvers._samples import solve_samples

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


@dataclass(frozen=True)
class Model:
    """A CP model in the data's units, with what it takes to solve for new samples.

    These fields are the stored format: see docs/contributing.md before changing them.
    """

    weights: Array
    factors: Factors
    """Unit columns, in order of falling weight."""
    ridge: Array
    """The penalty on a sample's scores, which are its row of mode 0 times the weights."""
    smoothness: tuple[float, ...]
    smooth: tuple[bool, ...]
    """Which modes are ordered, even if their strength is zero."""
    nonnegative: bool
    scale: float
    threshold: float
    """Where outliers begin, in multiples of `scale`; infinite for completion."""
    outlier_p: float

    @classmethod
    def from_solution(
        cls, objective: Objective, factors: Factors, smooth: tuple[bool, ...]
    ) -> "Model":
        penalty, loss = objective.penalty, objective.loss
        ridge = penalty.ridge(penalty.norms(factors), 0)
        factors = [factor.astype(float) for factor in factors]
        ridge /= np.prod([column_norms(factor) for factor in factors[1:]], axis=0) ** 2
        for mode, weights in enumerate(objective.data.summary.slice_weights):
            fill_rows(factors[mode], weights > 0, smooth[mode])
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
            penalty.smoothness,
            smooth,
            objective.nonnegative,
            penalty.scale,
            loss.threshold,
            loss.exponent,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.factors))

    @property
    def peak(self) -> float:
        """The largest entry of any one component."""
        peaks = np.prod([abs(factor).max(axis=0) for factor in self.factors], axis=0)
        return float((self.weights * peaks).max(initial=0))

    @property
    def loss(self) -> Loss:
        return Loss(self.threshold, self.outlier_p)

    def with_scores(self, scores: Array | None = None) -> Factors:
        """Factors whose product is the model of these samples, by default the fitted ones."""
        return [self.factors[0] * self.weights if scores is None else scores, *self.factors[1:]]

    def solve_scores(self, data: Observations) -> Array:
        """The scores of new samples. One with nothing observed gets typical scores."""
        typical = self.factors[0].mean(axis=0) * (self.weights / self.scale)
        scores = np.tile(typical, (data.shape[0], 1))
        if data.count:
            seen = data.summary.slice_weights[0] > 0
            limit = VALUE_LIMIT if self.loss.robust else np.inf
            scores = solve_samples(
                data.rescaled(self.scale, np.dtype(float), limit),
                self.with_scores(scores if self.loss.robust else np.zeros_like(scores)),
                self.ridge,
                self.loss,
                self.smoothness[0],
                self.nonnegative,
                self.peak / self.scale,
            )
            scores[~seen] = typical
            if self.smooth[0]:
                fill_rows(scores, seen, smooth=True)
        return scores * self.scale
