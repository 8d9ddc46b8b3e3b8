"""The interface that every regularizer offers."""

from abc import ABC, abstractmethod

import numpy as np
from sklearn.base import BaseEstimator

from .._typing import Array


class Regularizer(BaseEstimator, ABC):
    """A penalty that is a sum over vectors of a function of each one's norm.

    A subclass defines `value` and `gradient`. The function must be zero at zero and increasing.
    The other methods have defaults that suit a function shared by all modes. Every method works
    elementwise on NumPy arrays, whatever the backend, and keeps no state.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.regularizers import Regularizer
    >>> class Lasso(Regularizer):
    ...     def value(self, norms, mode, order):
    ...         return norms
    ...     def gradient(self, norms, mode, order):
    ...         return np.ones_like(norms)
    >>> Lasso().prox(np.array([0.5, 3.0]), 1.0, mode=0, order=3).round(6)
    array([0., 2.])
    """

    @abstractmethod
    def value(self, norms: Array, mode: int, order: int) -> Array:
        """Return the penalty on vectors of these norms, in `mode` of a tensor of this `order`."""

    @abstractmethod
    def gradient(self, norms: Array, mode: int, order: int) -> Array:
        """Return the derivative of `value`, at positive norms."""

    def check(self, order: int) -> None:
        """Raise a ValueError if the parameters do not suit a tensor with `order` modes."""

    def schatten_p(self, order: int) -> float:
        """Return the p for which a balanced component of size s costs ``s ** p``, or else NaN."""
        return np.nan

    def balance(self, sizes: Array, order: int) -> Array:
        """Return the (order, rank) norms whose columns multiply to `sizes` at the least penalty."""
        return np.tile(sizes ** (1 / order), (order, 1))

    def reweight(self, norms: Array, mode: int, order: int) -> Array:
        """Return the w for which ``w * t**2 / 2`` has the penalty's slope at ``t = norms``."""
        return self.gradient(norms, mode, order) / norms

    def prox(self, norms: Array, step: float | Array, mode: int, order: int) -> Array:
        """Return the t >= 0 that minimizes ``(t - norms)**2 / 2 + step * value(t)``."""

        def cost(t: Array) -> Array:
            return 0.5 * (t - norms) ** 2 + step * self.value(t, mode, order)

        # The best interior point of a grid brackets the minimum, and bisection refines it.
        grid = np.linspace(0, 1, 129)[:, None] * norms
        best = cost(grid[1:]).argmin(axis=0) + 1
        columns = np.arange(len(norms))
        low = grid[best - 1, columns]
        high = grid[np.minimum(best + 1, len(grid) - 1), columns]
        for _ in range(40):
            middle = np.maximum((low + high) / 2, np.finfo(float).tiny)
            rising = middle - norms + step * self.gradient(middle, mode, order) > 0
            low = np.where(rising, low, middle)
            high = np.where(rising, middle, high)
        # A concave penalty has another local minimum at zero.
        return np.where(cost(high) < cost(0 * high), high, 0.0)
