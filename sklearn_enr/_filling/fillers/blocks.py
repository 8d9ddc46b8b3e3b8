"""A wide table is modelled in blocks of columns, so that time and memory are linear in its width.

A block fills its own columns. It also reads the others that are most correlated with them, as many
as it has room for. So a table that is a little too wide for one block loses next to nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._sampling import some_positions
from ..._stored import stored
from ..._typing import Array

_OWN_SHARE = 0.75
# Correlated columns are looked for on this many rows, and this far to each side.
_SEARCHED_ROWS = 200
_SEARCHED_COLUMNS = 2500


@stored("block columns")
class Columns(NamedTuple):
    """The columns that a block reads, of which it fills the first `n_own`."""

    read: Array
    n_own: int

    @property
    def own(self) -> Array:
        return self.read[: self.n_own]


def narrowed_width(n_columns: int, widest: int, narrowest: int) -> int:
    """Return how many columns a block reads. A wider table has narrower ones, to save time."""
    return min(n_columns, max(widest**2 // n_columns, narrowest))


def _directions(numbers: Array) -> Array:
    """Return vectors whose products are about the correlations of the standardized columns."""
    rows = some_positions(len(numbers), _SEARCHED_ROWS)
    some = np.nan_to_num(numbers[rows]).astype(np.float32)
    return some / np.linalg.norm(some, axis=0).clip(1e-9)


def column_blocks(numbers: Array, width: int) -> list[Columns]:
    """Divide the columns of some standardized `numbers` among blocks of this `width`."""
    n_columns = numbers.shape[1]
    if width >= n_columns:
        return [Columns(np.arange(n_columns), n_columns)]

    directions = _directions(numbers)
    n_blocks = math.ceil(n_columns / max(_OWN_SHARE * width, 1))
    blocks = []
    for own in np.array_split(np.arange(n_columns), n_blocks):
        first = max(own[0] - _SEARCHED_COLUMNS, 0)
        nearby = directions[:, first : own[-1] + _SEARCHED_COLUMNS]
        likeness = abs(directions[:, own].T @ nearby).max(axis=0)
        likeness[own - first] = -1
        others = first + np.argsort(-likeness, kind="stable")[: width - len(own)]
        blocks.append(Columns(np.r_[own, others], len(own)))
    return blocks
