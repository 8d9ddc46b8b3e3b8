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
    order = np.flatnonzero(wanted)
    missing = np.isnan(table.numbers[order])
    counts = missing.sum(axis=1)
    ranks = np.lexsort([*np.packbits(missing, axis=1).T, counts])
    order = order[ranks]
    missing = missing[ranks]
    values = np.ones((len(order), missing.shape[1] + 1))
    values[:, :-1] = np.where(missing, 0, table.numbers[order])

    start = 0
    for count, n_alike in enumerate(np.bincount(counts).tolist()):
        most_rows = min(max(_BLOCK_PAIRS // max(count, 1) ** 2, 1), _BLOCK_ROWS)
        n_blocks = -(-n_alike // most_rows)
        for number in range(n_blocks):
            length = n_alike // n_blocks + (number < n_alike % n_blocks)
            own = slice(start, start + length)
            start += length
            gaps = np.nonzero(missing[own])[1].reshape(length, count).T
            yield RowBlock(
                rows=order[own],
                values=values[own],
                indicators=indicators(table.codes[order[own]], n_levels),
                gaps=np.ascontiguousarray(gaps),
            )
