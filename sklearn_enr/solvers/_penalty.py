"""A regularizer at a given weight, applied to factors."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from .._typing import Array, Factors
from ..regularizers import Regularizer
from . import _kernels


def add_ridge(base: Array, factor: Array, ridge: Array, strength: float) -> Array:
    """Add the gradient of sum_k ridge[k] column_norms(factor, strength)[k]^2 / 2 to `base`."""
    base = np.ascontiguousarray(base)
    factor = np.ascontiguousarray(factor)
    return _kernels.add_ridge(base, factor, ridge, float(strength))


def column_norms(factor: Array, strength: float = 0) -> Array:
    """Return the square roots of ||x||^2 + strength ||Dx||^2, for first differences D."""
    return _kernels.column_norms(np.ascontiguousarray(factor), float(strength))


def smoothness_spectrum(length: int, strength: float) -> Array:
    """Return the eigenvalues of I + strength D'D, whose eigenvectors are the cosine basis."""
    return 1 + 4 * strength * np.sin(np.arange(length) * (np.pi / 2 / length)) ** 2


def keep_columns(factors: Factors, keep: Array) -> Factors:
    """Select the columns in the mask `keep`. If that is all of them, the same list comes back."""
    if np.count_nonzero(keep) == len(keep):
        return factors
    return [factor.compress(keep, axis=1) for factor in factors]


def scale_columns(factors: Factors, scales: Array) -> Factors:
    """Multiply each vector by its entry of `scales`, which has shape (order, rank)."""
    pairs = zip(factors, np.ascontiguousarray(scales, float), strict=True)
    return [_kernels.scaled(np.ascontiguousarray(factor), scale) for factor, scale in pairs]


@dataclass(frozen=True)
class Penalty:
    """The penalty on data that have been divided by `scale`, in the units of their squared error.

    A power's scale folds into `weight`. Any other regularizer sees norms in the data's units.
    """

    regularizer: Regularizer
    weight: float
    smoothness: tuple[float, ...]
    scale: float = 1.0

    @property
    def order(self) -> int:
        return len(self.smoothness)

    @cached_property
    def _p(self) -> float:
        return self.regularizer.schatten_p(self.order)

    @cached_property
    def _is_power(self) -> bool:
        return not np.isnan(self._p)

    @cached_property
    def _unit(self) -> float:
        """The factor that takes a norm to the units in which the regularizer sees it."""
        return 1.0 if self._is_power else self.scale ** (1 / self.order)

    @cached_property
    def _root_alpha_per_weight(self) -> float:
        """The root of alpha / weight. The ratio itself could overflow."""
        if self._is_power:
            return self.scale ** (1 - self._p / 2)
        return self.scale

    @property
    def alpha(self) -> float:
        """The weight in the data's own units."""
        return self.weight * self._root_alpha_per_weight * self._root_alpha_per_weight

    def with_alpha(self, alpha: float) -> "Penalty":
        """Return this penalty at the weight `alpha`, which is in the data's own units."""
        root = self._root_alpha_per_weight
        return replace(self, weight=alpha / root / root)

    def norms(self, factors: Factors) -> Array:
        """Return every vector's norm, with its mode's smoothness, in shape (order, rank)."""
        pairs = zip(factors, self.smoothness, strict=True)
        return np.array([column_norms(factor, strength) for factor, strength in pairs])

    def mode_costs(self, norms: Array, mode: int) -> Array:
        """Return the penalty on each vector of one mode."""
        return self.weight * self.regularizer.value(norms * self._unit, mode, self.order)

    def costs(self, norms: Array) -> Array:
        """Return each component's penalty, from its (order, rank) norms."""
        norms = norms * self._unit
        values = (self.regularizer.value(norms[j], j, self.order) for j in range(self.order))
        return self.weight * reduce(np.add, values)

    def balanced(self, sizes: Array) -> Array:
        """Return the (order, rank) norms that give components these sizes at the least penalty."""
        if self._is_power:
            return self.regularizer.balance(sizes, self.order)
        return self.regularizer.balance(sizes * self._unit**self.order, self.order) / self._unit

    def least_cost(self, sizes: Array) -> float:
        """Return the whole penalty on balanced components of these sizes."""
        if self._is_power:
            return self.weight * float((sizes**self._p).sum())
        return float(self.costs(self.balanced(sizes)).sum())

    def reweight(self, norms: Array, mode: int) -> Array:
        """Return the w for which w t^2 / 2 has the penalty's slope at t = `norms`."""
        weights = self.regularizer.reweight(norms * self._unit, mode, self.order)
        return self.weight * self._unit**2 * weights

    def size_ridge(self, sizes: Array) -> Array:
        """Return the w for which w size^2 / 2 majorizes the penalty of each balanced component."""
        sizes = np.maximum(sizes, 1e-100)
        if self._is_power:
            return self.weight * self._p * sizes ** (self._p - 2)
        # At the balance, growing any one vector costs the same, so mode 0's slope will do.
        balanced = self.balanced(sizes)[0]
        return self.reweight(balanced, 0) * (balanced / sizes) ** 2

    def ridge(self, norms: Array, mode: int) -> Array:
        """Return the ridge on `mode` that majorizes the penalty of the balanced components."""
        norms = np.maximum(norms, 1e-12)
        sizes = norms.prod(axis=0)
        # A size is this mode's norm times the product of the others, which stay fixed.
        return self.size_ridge(sizes) * (sizes / norms[mode]) ** 2

    def prox(self, norms: Array, step: float | Array, mode: int) -> Array:
        """Return the t >= 0 that minimizes (t - norms)^2 / 2 + step * penalty(t) in one mode."""
        step = step * self.weight * self._unit**2
        return self.regularizer.prox(norms * self._unit, step, mode, self.order) / self._unit
