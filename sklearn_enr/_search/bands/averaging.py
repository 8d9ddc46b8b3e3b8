"""How much smaller the errors of a mean of fits are than those of one."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._observations import Entries
from ..._typing import Array
from ..splits import Split

# The gain is drawn towards none, as if by this many more entries on which two fits agree.
_PRIOR = 20


def cell_numbers(indices: Array, shape: Sequence[int]) -> Array:
    # Beyond 2^63 cells the numbers wrap around, and a negligible few coincide.
    cells = np.zeros(len(indices), np.int64)
    for column, length in zip(indices.T, shape, strict=True):
        cells = cells * length + column
    return cells


class Errors(NamedTuple):
    """A fit's errors on its validation entries, in the data's units."""

    cells: Array
    """A number for each entry, the same in every fit."""
    errors: Array

    @classmethod
    def of(cls, splits: Sequence[Split], predictions: Array) -> "Errors":
        if not splits:
            return cls(np.empty(0, np.int64), np.empty(0))
        indices, values, _ = Entries.join([split.entries for split in splits])
        return cls(cell_numbers(indices, splits[0].model.shape), values - predictions)


def narrowing(fits: Sequence[Errors]) -> float:
    """Return the mean's error over one fit's, from the entries that two fits both held out.

    If any two fits' errors have correlation r, their mean's variance is r + (1 - r) / n of one's.
    """
    pairs = [np.empty((2, 0))]
    for first, second in combinations(fits, 2):
        _, left, right = np.intersect1d(first.cells, second.cells, return_indices=True)
        pairs.append(np.stack([first.errors[left], second.errors[right]]))
    errors = np.hstack(pairs)
    errors = errors[:, errors.any(axis=0)]
    # For normal errors of any scale, the sine of twice the angle of a pair has the mean
    # t = r / (1 + sqrt(1 - r^2)). So neither large variables nor outliers decide.
    t = (np.sin(2 * np.arctan2(*errors)).sum() + _PRIOR) / (errors.shape[1] + _PRIOR)
    correlation = max(2 * t / (1 + t * t), 0)
    return float(np.sqrt(correlation + (1 - correlation) / len(fits)))
