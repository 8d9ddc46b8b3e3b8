"""Columns that are the sum or the mean of a run of other columns, as a scale's score is.

Such a relation has one coefficient, so a few rows prove it. A relation with any coefficients needs
more complete rows than it has columns, and a long questionnaire may not have so many.
"""

from collections.abc import Iterator

import numpy as np

from .._sampling import some_positions
from .._typing import Array
from .relations import EXACT, MOST_ROWS, Relations

# Only the likeliest totals are tried, against runs that are neither very long nor very far away.
_MOST_TOTALS = 16
_LONGEST_RUN = 128
_FURTHEST = 300
# The fullest rows propose a run, and then all the rows must agree.
_PROPOSING_ROWS = 64
# So many complete rows must propose it, and the totals must take a few different values.
_FEWEST_ROWS = 8
_FEWEST_VALUES = 5


def _proposals(total: Array, parts: Array, tolerance: float) -> Iterator[Array]:
    """Yield the coefficients of each run of the `parts` whose sum or mean is the `total`."""
    gaps = np.isnan(parts)
    sums = np.cumsum(np.pad(np.where(gaps, 0, parts), [(0, 0), (1, 0)]), axis=1)
    n_gaps = np.cumsum(np.pad(gaps, [(0, 0), (1, 0)]), axis=1)
    for length in range(2, min(parts.shape[1], _LONGEST_RUN) + 1):
        is_complete = n_gaps[:, length:] == n_gaps[:, :-length]
        is_attested = is_complete.sum(axis=0) >= _FEWEST_ROWS
        if not is_attested.any():
            return
        runs = sums[:, length:] - sums[:, :-length]
        for coefficient in (1, 1 / length):
            is_off = is_complete & (abs(coefficient * runs - total[:, None]) > tolerance)
            for start in np.flatnonzero(is_attested & ~is_off.any(axis=0)):
                coefficients = np.zeros(parts.shape[1])
                coefficients[start : start + length] = coefficient
                yield coefficients


def _coefficients_of(total: Array, parts: Array) -> Array | None:
    """Return how the `total`, which has no gaps, is made of the `parts`, or None if it is not."""
    if len(total) < _FEWEST_ROWS:
        return None
    tolerance = EXACT * total.std()
    fullest = np.argsort(np.isnan(parts).sum(axis=1), kind="stable")[:_PROPOSING_ROWS]
    for coefficients in _proposals(total[fullest], parts[fullest], tolerance):
        own = coefficients != 0
        errors = parts[:, own] @ coefficients[own] - total
        is_complete = ~np.isnan(errors)
        if len(np.unique(total[is_complete])) < _FEWEST_VALUES:
            continue
        # A column in small units could hide within the tolerance, and be no part at all.
        terms = coefficients[own] * parts[np.ix_(is_complete, own)].std(axis=0)
        least_term = terms[terms > 0].min(initial=np.inf)
        if abs(errors[is_complete]).max() <= min(tolerance, least_term / 2):
            return coefficients
    return None


def find_sums(table: Array, columns: Array, suspects: Array) -> Relations | None:
    """Return the relations of those `suspects` that are sums or means of the other `columns`."""
    rows = table[some_positions(len(table), MOST_ROWS)].astype(float)
    relations = []
    for column in suspects[:_MOST_TOTALS]:
        others = columns[(columns != column) & (abs(columns - column) <= _FURTHEST)]
        known = rows[~np.isnan(rows[:, column])]
        coefficients = _coefficients_of(known[:, column], known[:, others])
        if coefficients is not None:
            relation = np.zeros(table.shape[1])
            relation[others] = coefficients
            relation[column] = -1
            relations.append(relation)
    if not relations:
        return None
    return Relations.from_coefficients(rows, np.array(relations))
