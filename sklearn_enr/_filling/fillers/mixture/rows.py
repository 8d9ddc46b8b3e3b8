"""Rows of numbers and categories, arranged so that their gaps can be solved for in bulk."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._typing import Array
from ...categories.codes import indicators
from ..rows import Rows

# A block has at most this many rows, and this many pairs of gaps, so that it stays in the cache.
_BLOCK_ROWS = 256
_BLOCK_PAIRS = 4096


def normalize_levels(counts: Array, n_levels: Array) -> Array:
    """Make each category's `counts` sum to 1. Their last axis is laid out like `indicators`."""
    category = np.repeat(np.arange(len(n_levels)), n_levels)
    return counts / (counts @ (category[:, None] == category))


@dataclass(frozen=True)
class RowBlock:
    """Some rows that have the same number of gaps among their numbers."""

    rows: Array
    """The positions of the rows in the table."""
    values: Array
    """The rows' numbers with 0 in the gaps, and a last column of ones."""
    indicators: Array
    gaps: Array
    """The column of each gap, by (gap, row)."""


def split_into_blocks(table: Rows, n_levels: Array, wanted: Array) -> Iterator[RowBlock]:
    """Group the rows that `wanted` marks. Rows with the same gaps share a matrix inverse."""
    missing = np.isnan(table.numbers)
    order = np.flatnonzero(wanted)
    order = order[np.lexsort(np.packbits(missing[order], axis=1).T)]
    counts = missing[order].sum(axis=1)
    for count in np.unique(counts):
        alike = order[counts == count]
        length = int(np.clip(_BLOCK_PAIRS // max(count, 1) ** 2, 1, _BLOCK_ROWS))
        for rows in np.array_split(alike, -(-len(alike) // length)):
            gaps = np.nonzero(missing[rows])[1].reshape(len(rows), count).T
            values = np.ones((len(rows), missing.shape[1] + 1))
            values[:, :-1] = np.where(missing[rows], 0, table.numbers[rows])
            yield RowBlock(
                rows=rows,
                values=values,
                indicators=indicators(table.codes[rows], n_levels),
                gaps=np.ascontiguousarray(gaps),
            )
