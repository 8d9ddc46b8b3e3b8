"""Samples as the rows of a table, for the fillers that predict a cell from the rest of its row."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._sampling import some_positions
from ..._typing import Array
from .base import FillerInput

# Standardized values are cut off here, so that their squares keep some digits for the rest.
_LARGEST = 1e4
_MOST_STEPS = 40
RELEARNING = 1.2
"""A filler that is slow to learn does so again after this `growth`."""


class Rows(NamedTuple):
    """Some rows of a table."""

    numbers: Array
    """The numbers, with NaN in the gaps."""
    codes: Array
    """A column for each category, which holds the level's number, or -1 in a gap."""

    def take(self, rows: Array) -> "Rows":
        return Rows(self.numbers[rows], self.codes[rows])

    def without_empty(self) -> "Rows":
        """Drop the rows that have no number, such as absent dates, unless all are like that."""
        rows = np.flatnonzero(~np.isnan(self.numbers).all(axis=1))
        return self.take(rows) if len(rows) else self

    def some(self, count: int) -> "Rows":
        """Take at most so many rows, at random."""
        return self.take(some_positions(len(self.numbers), count))

    def standardized(self, centres: Array, scales: Array) -> "Rows":
        numbers = (self.numbers - centres) / scales
        return Rows(numbers.clip(-_LARGEST, _LARGEST), self.codes)


def rows_of(data: FillerInput, row_modes: int) -> Rows:
    """Flatten the data, so that the first `row_modes` modes list the rows of a table."""
    numbers = data.values.reshape(math.prod(data.values.shape[:row_modes]), -1)
    if data.categories is None or data.categories.codes.ndim - 1 != row_modes:
        return Rows(numbers, np.empty((len(numbers), 0), int))
    return Rows(numbers, data.categories.codes.reshape(len(numbers), -1))


def wanted_rows(data: FillerInput, numbers: Array) -> Array:
    """Mark the rows of the flattened `numbers` that have a gap whose fill will be read."""
    wanted = np.isnan(numbers)
    if data.wanted is not None:
        wanted &= data.wanted.reshape(numbers.shape)
    return np.asarray(wanted.any(axis=1))


def codes_at(codes: Array, columns: Array) -> Array:
    """Return these `columns` of the codes. They are unknown in rows that come without them."""
    if codes.shape[1] <= columns.max(initial=-1):
        return np.full((len(codes), len(columns)), -1)
    return codes[:, columns]


def count_values(numbers: Array) -> Array:
    return np.count_nonzero(~np.isnan(numbers), axis=0)


def growth(numbers: Array, earlier_counts: Array | None) -> float:
    """Return the largest factor by which a column has gained observations."""
    if earlier_counts is None:
        return np.inf
    return float(np.max((count_values(numbers) + 1) / (earlier_counts + 1)))


def steps_needed(numbers: Array) -> float:
    """Count the rounds of EM that the emptiest column needs.

    Each round takes away the share of a column's bias that the column has of observed cells.
    """
    shares = 1 - np.isnan(numbers).mean(axis=0)
    return float(min(3 / shares[shares > 0].min(initial=1), _MOST_STEPS))


def column_units(numbers: Array) -> tuple[Array, Array]:
    """Return each column's mean and standard deviation, with its extremes drawn in."""
    ordered = np.sort(numbers.astype(float), axis=0)
    counts = count_values(ordered)
    ordered[:, counts == 0] = 0
    places = np.round(np.outer([0.01, 0.99], np.maximum(counts - 1, 0))).astype(int)
    lows, highs = np.take_along_axis(ordered, places, axis=0)
    tamed = np.where(lows < highs, ordered.clip(lows, highs), ordered)
    centres = np.nanmean(tamed, axis=0)
    varies = np.nanmax(tamed, axis=0) > np.nanmin(tamed, axis=0)
    # A constant column gets a scale so small that its fills and draws are that constant.
    scales = np.where(varies, np.nanstd(tamed, axis=0), 1e-6 * np.where(centres, abs(centres), 1))
    return centres, np.where(counts > 0, scales, 1)


def evidence_of_categories(rows: Rows) -> Array:
    """Return how clearly each category's levels differ in the means of some number.

    The result is the largest excess of an analysis of variance over chance, in standard errors.
    """
    seen = ~np.isnan(rows.numbers)
    means = np.nansum(rows.numbers, axis=0) / seen.sum(axis=0).clip(1)
    numbers = np.where(seen, rows.numbers - means, 0)
    variances = numbers.var(axis=0).clip(1e-12)
    evidence = np.zeros(rows.codes.shape[1])
    for column, codes in enumerate(rows.codes.T):
        known = np.flatnonzero(codes >= 0)
        levels, members, counts = np.unique(codes[known], return_inverse=True, return_counts=True)
        if len(levels) < 2:
            continue
        weights = 1 / np.sqrt(counts[members])
        summing = sparse.csr_array((weights, (members, known)), (len(levels), len(numbers)))
        between = ((summing @ numbers) ** 2).sum(axis=0) / variances
        freedom = len(levels) - 1
        evidence[column] = (between.max() - freedom) / np.sqrt(2 * freedom)
    return evidence


def telling_categories(rows: Rows, n_levels: Array, most_levels: int) -> Array:
    """Choose the categories that say most about the numbers, up to so many levels."""
    if n_levels.sum() <= most_levels:
        return np.arange(len(n_levels))
    chosen = []
    for column in np.argsort(-evidence_of_categories(rows), kind="stable"):
        if n_levels[column] <= most_levels:
            chosen.append(column)
            most_levels -= n_levels[column]
    return np.sort(np.array(chosen, int))
