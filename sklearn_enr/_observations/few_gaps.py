"""A matrix with so few gaps that a sweep need not build the whole model to fill them."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._typing import Array, Factors

# Beyond this share of gaps, the model at each of them costs more than one matrix product for all.
MOST_GAPS = 0.01
# A loss that is the difference of far larger sums is trusted if it is this many times their
# rounding. Solvers must see it change by a ten-thousandth.
_LEAST_ROUNDINGS = 3e4


@dataclass(frozen=True)
class FewGaps:
    """A band of a matrix's rows, and the places of its gaps."""

    values: Array
    rows: Array
    columns: Array
    squares: float
    """The sum of the squares of the entries."""

    @classmethod
    def of(cls, values: Array) -> "FewGaps":
        rows, columns = np.divmod(np.flatnonzero(np.isnan(values)), values.shape[1])
        entries = values.astype(float)
        entries[rows, columns] = 0
        return cls(values, rows, columns, float(np.vdot(entries, entries)))

    def fill_in(self, left: Array, right: Array, out: Array) -> float:
        """Copy the band to `out` with ``left @ right.T`` in its gaps, and sum its squares."""
        fills = np.einsum("ir,ir->i", left[self.rows], right[self.columns])
        out[...] = self.values
        out[self.rows, self.columns] = fills
        return self.squares + float(np.square(fills, dtype=float).sum())


def loss_from_products(squares: float, product: Array, factors: Factors) -> float | None:
    """Return half the squared distance of a model from a target, unless rounding swamps it.

    The target is known by the sum of its `squares`, and by its `product` with the factors of all
    the modes but the first.
    """
    precise = [factor.astype(float) for factor in factors]
    model_squares = reduce(np.multiply, [factor.T @ factor for factor in precise]).sum()
    distance = squares - 2 * np.vdot(product, precise[0]) + model_squares
    if distance > _LEAST_ROUNDINGS * np.finfo(product.dtype).eps * squares:
        return float(distance / 2)
    return None
