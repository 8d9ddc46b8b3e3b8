"""Interpolation for the columns by which a table of independent rows is sorted."""

from dataclasses import dataclass

import numpy as np

from ... import _tuning as tuning
from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .gaussian import GAUSSIAN
from .interpolation import interpolate

# Neighbours are compared on so many values of each column, of which there must be enough.
_MOST_VALUES = 1000
_FEWEST_VALUES = 16


def _typical(differences: Array) -> float:
    """Return the mean size without the largest fifth, where a sorted column starts afresh."""
    return float(np.sort(abs(differences))[: len(differences) * 4 // 5].mean())


def _nearness(column: Array) -> tuple[float, float]:
    """Return how much values differ one and four places apart, over how much any two do."""
    values = column[~np.isnan(column)][:_MOST_VALUES]
    if len(values) < _FEWEST_VALUES:
        return 1.0, 1.0
    anywhere = _typical(np.diff(np.random.default_rng(0).permutation(values)))
    if not anywhere:
        return 1.0, 1.0
    return _typical(np.diff(values)) / anywhere, _typical(values[4:] - values[:-4]) / anywhere


def _is_sorted(column: Array) -> bool:
    """Whether neighbours are alike, and not merely since the rows are sorted by a few classes."""
    near, further = _nearness(column)
    if near >= tuning.CLEARLY_ALIKE:
        return False
    if near > 0:
        return near < tuning.DRIFT * further
    return len(np.unique(column[~np.isnan(column)])) > tuning.MOST_CLASSES


@stored("sorted columns filler")
@dataclass(frozen=True)
class SortedColumns(Filler):
    """A filler of the sorted `columns` alone, as long as a batch's rows keep that order."""

    fallback = GAUSSIAN

    columns: Array

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        # Whoever names the ordered modes, or none, has said that the rows have no order to use.
        if not (data.is_a_table and data.model.structure.order_found):
            return []
        columns = np.flatnonzero([_is_sorted(column) for column in data.values.T])
        if not len(columns):
            return []
        return [Proposal("sorted columns", [cls(columns)])]

    def lapsed_columns(self, data: FillerInput) -> Array:
        nearness = [_nearness(data.values[:, column])[0] for column in self.columns]
        return self.columns[np.greater_equal(nearness, tuning.CLEARLY_ALIKE)]

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        columns = np.setdiff1d(self.columns, self.lapsed_columns(data))
        fills = np.full(data.shape, np.nan)
        if len(columns):
            fills[:, columns] = interpolate(data.values[:, columns], 0)
        return fills

    def adapt(self, mode: int, data: FillerInput | None) -> "SortedColumns | None":
        return self if mode == 0 else None

    def describe(self) -> str:
        return "interpolation of sorted columns"
