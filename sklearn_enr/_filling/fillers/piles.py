"""Columns in which many cells hold one value, as dry days do, or a flag."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._stored import stored
from ..._typing import Array
from .rows import count_values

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


def _have_piles(numbers: Array) -> Array:
    """Mark the columns that have a pile."""
    ordered = np.sort(numbers, axis=0)
    counts = count_values(numbers)
    # In sorted order, the first value of a pile comes again so many places further on.
    reaches = np.ceil(_PILE_SHARE * counts).astype(int) - 1
    places = np.arange(len(ordered))[:, None] + reaches
    further = np.take_along_axis(ordered, places.clip(0, len(ordered) - 1), axis=0)
    return (counts >= _FEWEST_ROWS) & ((ordered == further) & (places < counts)).any(axis=0)


def find_piles(numbers: Array, draw: Callable[[Array, Array], Array]) -> list[Pile]:
    """Compare the observed cells of each column that has a pile with draws in their place.

    `draw(rows, columns)` draws each of those cells, given the rest of its row.
    """
    has_a_pile = _have_piles(numbers)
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
