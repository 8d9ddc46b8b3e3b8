"""One minimization: the data, the loss and the penalty."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._observations import SQUARED, Block, Loss, Observations
from .._typing import Array, Factors
from ..regularizers import Regularizer
from ._penalty import Penalty, column_norms, keep_columns, scale_columns, smoothed

# A component whose ridge exceeds the data's curvature this many times has all but vanished.
_VANISHED = 1e6


@dataclass(frozen=True)
class Problem:
    """What a solver minimizes. The estimators build it, in units that keep the data near 1.

    Factors are lists of NumPy matrices, one a mode, on every backend: only the methods here touch
    the data. With outliers, the loss is what remains once they are minimized out.

    Examples
    --------
    >>> from sklearn_enr.testing import make_problem
    >>> problem, factors = make_problem()
    >>> problem.objective(problem.balance(factors)) <= problem.objective(factors)
    True
    """

    _data: Observations
    _penalty: Penalty
    _loss: Loss = SQUARED
    _nonnegative: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's shape."""
        return self._data.shape

    @property
    def regularizer(self) -> Regularizer:
        """The regularizer."""
        return self._penalty.regularizer

    @property
    def smoothness(self) -> tuple[float, ...]:
        """The strength in each mode's norm; zero for a mode that is not smooth."""
        return self._penalty.smoothness

    @property
    def nonnegative(self) -> bool:
        """Whether the factors must be non-negative."""
        return self._nonnegative

    def objective(self, factors: Factors) -> float:
        """The loss plus the penalty."""
        return self._data.total_loss(factors, self._loss) + self.penalty(factors)

    def penalty(self, factors: Factors) -> float:
        """The weighted regularizer."""
        return float(self._penalty.costs(self._penalty.norms(factors)).sum())

    def block(self, factors: Factors, mode: int) -> Block:
        """The loss, its gradient and its curvature in one mode's factor."""
        return self._data.block(factors, mode, self._loss)

    def sweep(self, factors: Factors) -> Iterator[Block]:
        """Each mode's block in turn, sharing work. Replace ``factors[mode]`` between them."""
        return self._data.sweep(factors, self._loss)

    def gradient(self, factors: Factors) -> tuple[float, Factors]:
        """The objective and its gradient, for factors with no zero column."""
        norms, blocks = self._penalty.norms(factors), list(self.sweep(factors))
        gradients = [
            smoothed(factors[j], self.smoothness[j])
            * self._penalty.reweight(np.maximum(norms[j], 1e-12), j).astype(factors[j].dtype)
            - block.descent
            for j, block in enumerate(blocks)
        ]
        return blocks[0].loss + float(self._penalty.costs(norms).sum()), gradients

    def prox(self, factor: Array, step: float | Array, mode: int) -> Array:
        """The prox of the penalty and the sign constraint, on a mode that is not smooth."""
        if self.nonnegative:
            factor = np.maximum(factor, 0)
        norms = column_norms(factor)
        shrink = self._penalty.prox(norms, step, mode) / np.where(norms > 0, norms, 1)
        return factor * shrink.astype(factor.dtype)

    def balance(self, factors: Factors) -> Factors:
        """The same model at its least penalty, without the components that have vanished."""
        keep, scales = self._balancing(self._penalty.norms(factors))
        return scale_columns(keep_columns(factors, keep), scales)

    def _strain(self, norms: Array) -> Array:
        """Each component's ridge over the data's curvature: at a minimum, at most 1 / (1 - p)."""
        curvature = self._data.density * np.maximum(norms[1:].prod(axis=0), 1e-100) ** 2
        return self._penalty.ridge(norms, 0) / curvature

    def _balancing(self, norms: Array) -> tuple[Array, Array]:
        """Which components remain, and the (order, rank) scales that balance those."""
        sizes = norms.prod(axis=0)
        keep = (sizes > 1e-10) & (self._strain(norms) < _VANISHED)
        return keep, self._penalty.balanced(sizes[keep]) / norms[:, keep]

    def _is_negligible(self, change: float, tol: float, factors: Factors, objective: float) -> bool:
        """Whether a change in the objective is under a share `tol` of it, or is only rounding.

        The costs of huge outliers and of a large offset, which is one component, would drown any
        measure of progress, so they are left out.
        """
        if change > tol * objective:
            return False
        data, costs = self._data, self._penalty.costs(self._penalty.norms(factors))
        loss_cap = data.density / data.observed_share * data.count * self._loss.threshold**2
        movable = min(objective - costs.sum(), loss_cap) + costs.sum() - costs.max(initial=0)
        return bool(change <= tol * movable + 4 * np.finfo(data.dtype).eps * costs.sum())
