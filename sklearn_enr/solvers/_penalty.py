"""A regularizer at a given weight, applied to factors."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from .._typing import Array, Factors
from ..regularizers import Regularizer
from . import _kernels


def add_ridge(base: Array, factor: Array, ridge: Array, strength: float) -> Array:
    """`base` plus the gradient of sum_k ridge[k] column_norms(factor, strength)[k]^2 / 2."""
    base, factor = np.ascontiguousarray(base), np.ascontiguousarray(factor)
    return _kernels.add_ridge(base, factor, ridge, float(strength))


def column_norms(factor: Array, strength: float = 0) -> Array:
    """The square roots of ||x||^2 + strength ||Dx||^2, for first differences D."""
    return _kernels.column_norms(np.ascontiguousarray(factor), float(strength))


def smoothness_spectrum(length: int, strength: float) -> Array:
    """Return the eigenvalues of I + strength D'D, whose eigenvectors are the cosine basis."""
    return 1 + 4 * strength * np.sin(np.arange(length) * (np.pi / 2 / length)) ** 2


def keep_columns(factors: Factors, keep: Array) -> Factors:
    return (
        factors
        if np.count_nonzero(keep) == len(keep)
        else [factor.compress(keep, axis=1) for factor in factors]
    )


def scale_columns(factors: Factors, scales: Array) -> Factors:
    pairs = zip(factors, np.ascontiguousarray(scales, float), strict=True)
    return [_kernels.scaled(np.ascontiguousarray(factor), scale) for factor, scale in pairs]


@dataclass(frozen=True)
class Penalty:
    """alpha R for data that have been divided by `scale`, in the units of their squared error.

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
        return 1.0 if self._is_power else self.scale ** (1 / self.order)

    @cached_property
    def _root_alpha_per_weight(self) -> float:
        return self.scale ** (1 - (self._p if self._is_power else 0) / 2)

    @property
    def alpha(self) -> float:
        """The weight in the data's own units."""
        return self.weight * self._root_alpha_per_weight * self._root_alpha_per_weight

    def with_alpha(self, alpha: float) -> "Penalty":
        return replace(
            self, weight=alpha / self._root_alpha_per_weight / self._root_alpha_per_weight
        )

    def norms(self, factors: Factors) -> Array:
        return np.array(
            [column_norms(*pair) for pair in zip(factors, self.smoothness, strict=True)]
        )

    def costs(self, norms: Array) -> Array:
        """Each component's penalty, from its (order, rank) norms."""
        value, norms = self.regularizer.value, norms * self._unit
        return self.weight * reduce(
            np.add, (value(norms[j], j, self.order) for j in range(self.order))
        )

    def balanced(self, sizes: Array) -> Array:
        if self._is_power:
            return self.regularizer.balance(sizes, self.order)
        return self.regularizer.balance(sizes * self._unit**self.order, self.order) / self._unit

    def least_cost(self, sizes: Array) -> float:
        """The whole penalty on balanced components of these sizes."""
        if self._is_power:
            return self.weight * float((sizes**self._p).sum())
        return float(self.costs(self.balanced(sizes)).sum())

    def reweight(self, norms: Array, mode: int) -> Array:
        weights = self.regularizer.reweight(norms * self._unit, mode, self.order)
        return self.weight * self._unit**2 * weights

    def size_ridge(self, sizes: Array) -> Array:
        """The w for which w size^2 / 2 majorizes the penalty of each balanced component."""
        sizes = np.maximum(sizes, 1e-100)
        if self._is_power:
            return self.weight * self._p * sizes ** (self._p - 2)
        balanced = self.balanced(sizes)[0]
        return self.reweight(balanced, 0) * (balanced / sizes) ** 2

    def ridge(self, norms: Array, mode: int) -> Array:
        """Ridge weights on `mode` that majorize the penalty of the balanced components."""
        norms = np.maximum(norms, 1e-12)
        sizes = norms.prod(axis=0)
        return self.size_ridge(sizes) * (sizes / norms[mode]) ** 2

    def prox(self, norms: Array, step: float | Array, mode: int) -> Array:
        step = step * self.weight * self._unit**2
        return self.regularizer.prox(norms * self._unit, step, mode, self.order) / self._unit
