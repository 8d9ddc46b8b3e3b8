"""The categories of some rows, as numbers."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._typing import Array


class Categories(NamedTuple):
    """A table's categories. `codes` has a column of level numbers for each, with -1 if unknown.

    Its other axes are the modes of the tensor that list the table's rows.
    """

    codes: Array
    n_levels: Array

    def take(self, samples: Array | slice) -> "Categories":
        return Categories(self.codes[samples], self.n_levels)


def _indicator_cells(codes: Array, n_levels: Array) -> tuple[Array, Array]:
    """Return the row and the column of each 1 among the indicators."""
    firsts = np.cumsum(n_levels) - n_levels
    rows, categories = np.nonzero(codes >= 0)
    return rows, firsts[categories] + codes[rows, categories]


def indicators(codes: Array, n_levels: Array) -> Array:
    """Return a column for each level of each category in turn, with 1 in the rows that have it."""
    result = np.zeros((len(codes), n_levels.sum()))
    result[_indicator_cells(codes, n_levels)] = 1
    return result


def sparse_indicators(codes: Array, n_levels: Array) -> sparse.csr_array:
    """Return the `indicators` of a table that may have very many levels."""
    cells = _indicator_cells(codes, n_levels)
    return sparse.csr_array((np.ones(len(cells[0])), cells), (len(codes), n_levels.sum()))


def choose(probabilities: Array, rng: np.random.Generator) -> Array:
    """Return a random column for each row of `probabilities`, which need not sum to one."""
    totals = probabilities.cumsum(axis=1)
    return (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
