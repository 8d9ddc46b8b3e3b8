"""The blocks of columns in which a Gaussian models a wide table."""

import numpy as np

from ...._typing import Array
from ..blocks import Columns, column_blocks, narrowed_width

# A block has at most this many numbers. Those of a wider table shrink towards the second figure.
_WIDEST = 400
_NARROWEST = 128
# A row costs the cube of its gaps, so it has about this many in a block at most.
_MOST_GAPS = 80


def block_width(n_columns: int, gap_share: float) -> int:
    """Return how many of a table's columns of numbers one block may read."""
    by_gaps = _MOST_GAPS / max(gap_share, 1e-9)
    return int(min(narrowed_width(n_columns, _WIDEST, _NARROWEST), by_gaps))


def split_columns(values: Array, n_numbers: int) -> list[Columns]:
    """Divide the numbers among blocks. Every block reads all the indicators, which come last."""
    numbers = values[:, :n_numbers]
    blocks = column_blocks(numbers, block_width(n_numbers, np.isnan(numbers).mean()))
    indicators = np.arange(n_numbers, values.shape[1])
    return [Columns(np.r_[block.read, indicators], block.n_own) for block in blocks]
