"""A matrix with so few gaps that a sweep need not build the whole model to fill them."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._threads import run_all, threads_for
from .._typing import Array, Factors
from .cp import model_at

# Beyond this share of gaps, the model at each of them costs more than one matrix product for all.
MOST_GAPS = 0.01
# A loss that is the difference of far larger sums is trusted if it is this many times their
# rounding. Solvers must see it change by a ten-thousandth.
_LEAST_ROUNDINGS = 3e4


@dataclass(frozen=True)
class FewGaps:
    """A matrix that holds a tensor, and the places of its gaps."""

    matrix: Array
    places: Array
    """The gaps' flat indices, in order."""
    squares: float
    """The sum of the squares of the entries."""

    @classmethod
    def of(cls, matrix: Array, bands: list[slice]) -> "FewGaps":
        def scan(band: slice) -> tuple[Array, float]:
            gaps = np.flatnonzero(np.isnan(matrix[band]))
            entries = matrix[band].astype(float)
            entries.put(gaps, 0)
            return gaps + band.start * matrix.shape[1], float(np.vdot(entries, entries))

        places, squares = zip(*run_all(scan, bands, threads_for(matrix.size)), strict=True)
        return cls(matrix, np.concatenate(places), sum(squares))

    def fills(self, factors: Factors) -> Array:
        """Return the model at the gaps."""
        return model_at(factors, np.unravel_index(self.places, [len(f) for f in factors]))

    def filled(self, band: slice, fills: Array) -> Array:
        """Return a copy of a band of rows, with its share of the `fills` in its gaps."""
        first_cell = band.start * self.matrix.shape[1]
        values = self.matrix[band].copy()
        own = slice(*self.places.searchsorted([first_cell, first_cell + values.size]))
        values.put(self.places[own] - first_cell, fills[own])
        return values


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
