"""A wide table is modelled in blocks of columns, so that time and memory are linear in its width.

A block fills its own columns. It also reads the others that are most correlated with them, as many
as it has room for. So a table that is a little too wide for one block loses next to nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._typing import Array

# A block has at most this many numbers. Those of a wider table shrink towards the second figure.
_WIDEST = 400
_NARROWEST = 128
# A row costs the cube of its gaps, so it has about this many in a block at most.
_MOST_GAPS = 80
_OWN_SHARE = 0.75
# Correlated columns are looked for on this many rows, and this far to each side.
_SEARCHED_ROWS = 200
_SEARCHED_COLUMNS = 2500


class Columns(NamedTuple):
    """The columns of a block, of which it fills the first `n_own`. Indicators come last."""

    read: Array
    n_own: int


def block_width(n_columns: int, gap_share: float) -> int:
    """Return how many of a table's columns of numbers one block may read."""
    by_width = max(_WIDEST**2 / n_columns, _NARROWEST)
    by_gaps = _MOST_GAPS / max(gap_share, 1e-9)
    return int(min(n_columns, by_width, by_gaps))


def _directions(numbers: Array) -> Array:
    """Return vectors whose products are about the correlations of the standardized columns."""
    some = np.nan_to_num(numbers[:: len(numbers) // _SEARCHED_ROWS + 1]).astype(np.float32)
    return some / np.linalg.norm(some, axis=0).clip(1e-9)


def split_columns(values: Array, n_numbers: int) -> list[Columns]:
    """Divide the numbers among blocks. Every block reads all the indicators."""
    numbers = values[:, :n_numbers]
    width = block_width(n_numbers, np.isnan(numbers).mean())
    if width == n_numbers:
        return [Columns(np.arange(values.shape[1]), n_numbers)]

    directions = _directions(numbers)
    indicators = np.arange(n_numbers, values.shape[1])
    n_blocks = math.ceil(n_numbers / (_OWN_SHARE * width))
    blocks = []
    for own in np.array_split(np.arange(n_numbers), n_blocks):
        first = max(own[0] - _SEARCHED_COLUMNS, 0)
        nearby = directions[:, first : own[-1] + _SEARCHED_COLUMNS]
        likeness = abs(directions[:, own].T @ nearby).max(axis=0)
        likeness[own - first] = -1
        others = first + np.argsort(-likeness, kind="stable")[: width - len(own)]
        blocks.append(Columns(np.r_[own, others, indicators], len(own)))
    return blocks
