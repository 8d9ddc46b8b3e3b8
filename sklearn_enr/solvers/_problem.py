"""One minimization: the data, the loss and the penalty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._observations import SQUARED, Block, Loss, Observations, Partitioned
from .._typing import Array, Factors, Modes
from ..regularizers import Regularizer
from ._penalty import Penalty, add_ridge, column_norms, keep_columns, scale_columns
from ._smooth import smooth_prox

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
    _nonnegative: Modes = ()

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
        """Whether any factor must be non-negative.

        That means every factor, except to a solver that `supports_nonnegative_modes`.
        """
        return bool(self._nonnegative)

    @property
    def nonnegative_modes(self) -> tuple[int, ...]:
        """The modes whose factors must be non-negative."""
        return self._nonnegative

    @property
    def observed_share(self) -> float:
        """The share of entries observed, leaving out slices with none. Repeats can exceed 1."""
        return self._data.observed_share

    @property
    def density(self) -> float:
        """`observed_share` times the mean weight: the loss's curvature in a component's size."""
        return self._data.density

    def objective(self, factors: Factors) -> float:
        """Return the loss plus the penalty."""
        return self._data.total_loss(factors, self._loss) + self.penalty(factors)

    def penalty(self, factors: Factors) -> float:
        """Return the weighted regularizer."""
        return float(self._penalty.costs(self.norms(factors)).sum())

    def block(self, factors: Factors, mode: int) -> Block:
        """Return the loss, its gradient and its curvature in one mode's factor."""
        return self._data.block(factors, mode, self._loss)

    def sweep(self, factors: Factors) -> Iterator[Block]:
        """Yield each mode's block in turn, sharing work. Replace ``factors[mode]`` between them."""
        return self._data.sweep(factors, self._loss)

    @cached_property
    def distributed(self) -> bool:
        """Whether the data are on Dask's workers, so that each pass costs a round trip."""
        return isinstance(self._data, Partitioned)

    def update_rows(
        self, factors: Factors, mode: int, update: Callable[[Block, Array], tuple[Array, float]]
    ) -> tuple[Array, float, float]:
        """Run ``update(block, rows)`` where the data are, on some or all of a mode's rows at once.

        It gives new rows and a number. The result is the new factor, the sum of those numbers, and
        the loss before. If the data are `distributed`, all this takes one round trip.
        """
        if isinstance(self._data, Partitioned):
            return self._data.update(factors, mode, self._loss, update)
        block = self.block(factors, mode)
        rows, number = update(block, factors[mode])
        return rows, number, block.loss

    def gradient(self, factors: Factors) -> tuple[float, Factors]:
        """Return the objective and its gradient, for factors with no zero column."""
        norms = self.norms(factors)
        blocks = list(self.sweep(factors))
        gradients = []
        for mode, block in enumerate(blocks):
            # The penalty's gradient is that of the ridge which has the same slope here.
            ridge = self.reweight(np.maximum(norms[mode], 1e-12), mode)
            gradients.append(add_ridge(-block.descent, factors[mode], ridge, self.smoothness[mode]))
        objective = blocks[0].loss + float(self._penalty.costs(norms).sum())
        return objective, gradients

    def prox(self, factor: Array, step: float | Array, mode: int) -> Array:
        """Apply the prox of one mode's penalty, with its smoothness and its sign constraint."""
        nonnegative = mode in self.nonnegative_modes
        if self.smoothness[mode]:
            return smooth_prox(self._penalty, factor, step, mode, nonnegative)
        if nonnegative:
            factor = np.maximum(factor, 0)
        # The penalty sees only a column's length, so the prox keeps its direction.
        norms = column_norms(factor)
        shrink = self._penalty.prox(norms, step, mode) / np.where(norms > 0, norms, 1)
        return factor * shrink.astype(factor.dtype)

    def balance(self, factors: Factors) -> Factors:
        """Return the same model at its least penalty, without components that have vanished."""
        keep, scales = self.balancing(self.norms(factors))
        return scale_columns(keep_columns(factors, keep), scales)

    def norms(self, factors: Factors) -> Array:
        """Return every vector's norm, with its mode's smoothness, in shape (order, rank).

        A component's *size* is the product of its norms.
        """
        return self._penalty.norms(factors)

    def balancing(self, norms: Array) -> tuple[Array, Array]:
        """Return what `balance` applies: a mask of the components kept, and their scales."""
        sizes = norms.prod(axis=0)
        keep = (sizes > 1e-10) & (self.shrinkage(sizes) < _VANISHED)
        return keep, self._penalty.balanced(sizes[keep]) / norms.compress(keep, axis=1)

    def balanced_penalty(self, sizes: Array) -> float:
        """Return the penalty on balanced components of these sizes."""
        return self._penalty.least_cost(sizes)

    def reweight(self, norms: Array, mode: int) -> Array:
        """Return the regularizer's `reweight` times its weight, for one mode's norms."""
        return self._penalty.reweight(norms, mode)

    def ridge(self, norms: Array, mode: int) -> Array:
        """Return the w for which ``sum(w * norms[mode]**2) / 2`` majorizes `balanced_penalty`.

        That is up to a constant, as `mode` moves. For balanced `norms` it equals `reweight`.
        """
        return self._penalty.ridge(norms, mode)

    def shrinkage(self, sizes: Array) -> Array:
        """Return each component's ridge over the loss's curvature.

        A least-squares size is divided by about one plus this. It grows without limit as a
        component dies, and is at most about ``1 / (1 - p)`` at a minimum.
        """
        return self._penalty.size_ridge(sizes) / self.density

    def is_negligible(self, change: float, tol: float, factors: Factors, objective: float) -> bool:
        """Say whether a change in the objective is under a share `tol` of it, or is rounding.

        The costs of huge outliers and of a large offset, which is one component, would drown any
        measure of progress, so they are left out.
        """
        if change > tol * objective:
            return False
        data = self._data
        costs = self._penalty.costs(self.norms(factors))
        penalty = costs.sum()
        # The loss counts only up to what it would be with every residual at the threshold.
        total_weight = data.density / data.observed_share * data.count
        loss = min(objective - penalty, total_weight * self._loss.threshold**2)
        movable = loss + penalty - costs.max(initial=0)
        rounding = 4 * np.finfo(data.dtype).eps * penalty
        return bool(change <= tol * movable + rounding)
