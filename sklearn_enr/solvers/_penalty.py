"""A regularizer at a given weight, applied to factors."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from .._typing import Array, Factors
from ..regularizers import Regularizer


def smoothed(factor: Array, strength: float) -> Array:
    """(I + strength D'D) factor, for first differences D: half the squared norms' gradient."""
    if not strength:
        return factor
    differences = strength * (factor[1:] - factor[:-1])
    result = factor.copy()
    result[1:] += differences
    result[:-1] -= differences
    return result


def column_norms(factor: Array, strength: float = 0) -> Array:
    """The square roots of ||x||^2 + strength ||Dx||^2."""
    squares = np.einsum("ir,ir->r", factor, factor).astype(float)
    if strength:
        differences = factor[1:] - factor[:-1]
        squares += strength * np.einsum("ir,ir->r", differences, differences)
    return np.sqrt(squares)


def keep_columns(factors: Factors, keep: Array) -> Factors:
    return factors if keep.all() else [factor.compress(keep, axis=1) for factor in factors]


def scale_columns(factors: Factors, scales: Array) -> Factors:
    scales = scales.astype(factors[0].dtype)
    return [factor * scale for factor, scale in zip(factors, scales, strict=True)]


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
        return self.regularizer.balance(sizes * self._unit**self.order, self.order) / self._unit

    def least_cost(self, norms: Array) -> float:
        """The whole penalty once the components are balanced."""
        sizes = norms.prod(axis=0)
        if self._is_power:
            return self.weight * float((sizes**self._p).sum())
        return float(self.costs(self.balanced(sizes)).sum())

    def reweight(self, norms: Array, mode: int) -> Array:
        weights = self.regularizer.reweight(norms * self._unit, mode, self.order)
        return self.weight * self._unit**2 * weights

    def ridge(self, norms: Array, mode: int) -> Array:
        """Ridge weights on `mode` that majorize the penalty of the balanced components."""
        norms = np.maximum(norms, 1e-12)
        sizes = norms.prod(axis=0)
        if self._is_power:
            return self.weight * self._p * sizes**self._p / norms[mode] ** 2
        balanced = self.balanced(sizes)[mode]
        return self.reweight(balanced, mode) * (balanced / norms[mode]) ** 2

    def prox(self, norms: Array, step: float | Array, mode: int) -> Array:
        step = step * self.weight * self._unit**2
        return self.regularizer.prox(norms * self._unit, step, mode, self.order) / self._unit
