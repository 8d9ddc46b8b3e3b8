"""Columns in which many cells hold one value, as dry days do, or a flag."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._stored import stored
from ..._typing import Array

_FEWEST_ROWS = 16
# A column has a pile if this share of it is one value.
_PILE_SHARE = 0.2
_LEVELS = np.linspace(0, 1, 201)


@stored("pile")
class Pile(NamedTuple):
    """The quantiles of a column's draws, and of its values.

    Gaussians smear a pile out, and a bound would then cut off only one side of the smear. So each
    draw is moved from its quantile among draws to the same quantile of the observed values.
    """

    column: int
    of_draws: Array
    of_values: Array


def _has_a_pile(values: Array) -> bool:
    observed = values[~np.isnan(values)]
    counts = np.unique(observed, return_counts=True)[1]
    return len(observed) >= _FEWEST_ROWS and counts.max() >= _PILE_SHARE * len(observed)


def find_piles(numbers: Array, draw: Callable[[Array, Array], Array]) -> list[Pile]:
    """Compare the observed cells of each column that has a pile with draws in their place.

    `draw(rows, columns)` draws each of those cells, given the rest of its row.
    """
    has_a_pile = np.array([_has_a_pile(values) for values in numbers.T])
    if not has_a_pile.any():
        return []
    columns, rows = np.nonzero((~np.isnan(numbers) & has_a_pile).T)
    draws = draw(rows, columns)
    piles = []
    for column in np.flatnonzero(has_a_pile).tolist():
        is_own = columns == column
        of_draws = np.quantile(draws[is_own], _LEVELS)
        of_values = np.quantile(numbers[rows[is_own], column], _LEVELS)
        piles.append(Pile(column, of_draws, of_values))
    return piles


def heap_up(drawn: Array, gaps: Array, piles: Sequence[Pile]) -> None:
    """Move the `drawn` numbers in the `gaps` onto their piles, in place."""
    for column, of_draws, of_values in piles:
        rows = gaps[:, column]
        drawn[rows, column] = np.interp(drawn[rows, column], of_draws, of_values)
