"""Samples of whole fibres, in which entries have neighbours."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .base import Observations
from .folds import Entries, Fold

# A long fibre is sampled in stretches, and there are enough of those to stand for the rest.
_STRETCH = 8192
_FEWEST_STRETCHES = 16


def fibre_fold(data: Observations, mode: int, count: int) -> Fold:
    """Choose about `count` entries, in whole fibres along `mode`."""
    patch = tuple(_STRETCH if j == mode else 1 for j in range(len(data.shape)))
    stretches = np.prod(data.extent, dtype=float) / min(data.extent[mode], _STRETCH)
    return Fold(0, min(1.0, max(count / data.count, _FEWEST_STRETCHES / stretches)), patch=patch)


def fibre_codes(indices: Array, shape: tuple[int, ...], mode: int) -> Array:
    """Code each entry's fibre along `mode` as a multiple of that mode's length."""
    # Beyond 2^63 cells the codes wrap around, which merges a negligible few fibres.
    codes = np.zeros(len(indices), np.int64)
    for other, length in enumerate(shape):
        if other != mode:
            codes = codes * length + indices[:, other]
    return codes * shape[mode]


class Fibres(NamedTuple):
    """Entries sorted by their fibre's code, and then by their position along it."""

    codes: Array
    positions: Array
    values: Array

    @classmethod
    def of(cls, entries: Entries, shape: tuple[int, ...], mode: int) -> "Fibres":
        codes = fibre_codes(entries.indices, shape, mode)
        positions = entries.indices[:, mode]
        order = np.argsort(codes + positions)
        return cls(codes[order], positions[order], entries.values[order])

    def means(self, codes: Array) -> Array:
        """Return the means of these fibres, or of all entries for a fibre that is absent."""
        first = np.searchsorted(self.codes, codes, "left")
        last = np.searchsorted(self.codes, codes, "right")
        overall = self.values.mean() if len(self.values) else 0.0
        totals = np.append(0, np.cumsum(self.values - overall))
        return overall + (totals[last] - totals[first]) / np.maximum(last - first, 1)

    def interpolate(self, codes: Array, positions: Array) -> Array:
        """Interpolate linearly, and hold level past a fibre's ends. An absent fibre gets NaN."""
        if not len(self.codes):
            return np.full(len(codes), np.nan)
        place = np.searchsorted(self.codes + self.positions, codes + positions)
        left = np.maximum(place - 1, 0)
        right = np.minimum(place, len(self.codes) - 1)
        # A neighbour that lies in another fibre is replaced by the one on the other side.
        left = np.where(self.codes[left] == codes, left, right)
        right = np.where(self.codes[right] == codes, right, left)
        span = np.maximum(self.positions[right] - self.positions[left], 1)
        slope = (self.values[right] - self.values[left]) / span
        values = self.values[left] + slope * (positions - self.positions[left])
        return np.where(self.codes[left] == codes, values, np.nan)
