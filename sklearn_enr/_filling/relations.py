"""Exact linear relations among the columns of a table, such as shares that sum to 100."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._stored import stored
from .._threads import chunks
from .._typing import Array

# A unit combination of standardized columns is exact if its spread is below this. Rounded values
# come to a few thousandths.
_EXACT = 0.01
# Relations whose spreads differ by less than this factor are about as exact as each other. Spreads
# below the least one only show the rounding of floats.
_ALIKE = 3
_LEAST_SPREAD = 1e-6
# Relations are read off the complete rows. There must be this many, and this many for each column.
_FEWEST_ROWS = 30
_ROWS_PER_COLUMN = 3
_MOST_ROWS = 5000
# A column with a smaller part in the relations is there only through the rounding of the others.
_LEAST_PART = 0.02
# About the variance of a fill's error, in standardized columns.
_FILL_VARIANCE = 0.1
_ROWS_AT_ONCE = 1024


class _Directions(NamedTuple):
    """The principal directions of some standardized rows, the flattest first."""

    centres: Array
    scales: Array
    normals: Array
    variances: Array


def _directions(rows: Array) -> _Directions:
    """Find the directions among the columns that vary."""
    rows = rows.astype(float)
    centres = rows.mean(axis=0)
    ranges = np.ptp(rows, axis=0)
    varies = ranges > 0
    # Relative to its range, no square of a column overflows.
    scales = np.where(varies, ranges, 1)
    scales[varies] *= ((rows - centres) / scales)[:, varies].std(axis=0)
    standardized = ((rows - centres) / scales)[:, varies]
    variances, vectors = np.linalg.eigh(standardized.T @ standardized / len(rows))
    normals = np.zeros((len(variances), rows.shape[1]))
    normals[:, varies] = vectors.T
    return _Directions(centres, scales, normals, variances)


def complete_rows(table: Array) -> Array:
    """Return the numbers of the rows that have no gap, or of enough of them."""
    rows = np.flatnonzero(~np.isnan(table).any(axis=1))
    return rows[:: len(rows) // _MOST_ROWS + 1]


def plausible_counts(rows: Array) -> list[int]:
    """Return the rising numbers of relations that some complete `rows` may hold.

    A count ends where the next relation would be clearly less exact.
    """
    if len(rows) < max(_FEWEST_ROWS, _ROWS_PER_COLUMN * rows.shape[1]):
        return []
    spreads = np.sqrt(_directions(rows).variances.clip(_LEAST_SPREAD**2))
    spreads = spreads[spreads < _EXACT]
    following = np.append(spreads[1:], np.inf)
    return (1 + np.flatnonzero(following > _ALIKE * spreads)).tolist()


@stored("relations")
@dataclass(frozen=True)
class Relations:
    """Some relations: ``normals @ ((x - centres) / scales)`` is about zero for every row x."""

    centres: Array
    scales: Array
    normals: Array
    """The matrix has a row for each relation."""
    rounding: float
    """The variance of that product, for the least exact relation."""

    @classmethod
    def of(cls, rows: Array, count: int) -> "Relations":
        """Learn the `count` most exact relations of some complete `rows`."""
        centres, scales, normals, variances = _directions(rows)
        normals = normals[:count]
        normals[:, np.linalg.norm(normals, axis=0) < _LEAST_PART] = 0
        return cls(centres, scales, normals, float(variances[:count].max(initial=0)))

    def enforce(self, table: Array, free: Array) -> Array:
        """Return `table` with the least change in its `free` cells that restores the relations."""
        result = np.array(table, float)
        # With A the normals' free columns and r the row's violations, the change is
        # -A' inv(A A' + ridge) r. The ridge keeps a relation's rounding from being amplified.
        ridge = max(self.rounding / _FILL_VARIANCE, 1e-6) * np.eye(len(self.normals))
        open_rows = np.flatnonzero(free.any(axis=1))
        for some in chunks(len(open_rows), _ROWS_AT_ONCE):
            rows = open_rows[some]
            violations = ((result[rows] - self.centres) / self.scales) @ self.normals.T
            normals = self.normals * free[rows, None, :]
            pulls = np.linalg.solve(normals @ self.normals.T + ridge, violations[..., None])
            result[rows] -= (normals * pulls).sum(axis=1) * self.scales
        return result
