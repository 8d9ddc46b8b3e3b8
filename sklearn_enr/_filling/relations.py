"""Exact linear relations among the columns of a table, such as shares that sum to 100."""

from dataclasses import dataclass

import numpy as np

from .._stored import stored
from .._threads import chunks
from .._typing import Array

# A unit combination of standardized columns is exact if its spread is below this. Rounded values
# come to a few thousandths.
_EXACT = 0.01
# Relations are read off the complete rows. There must be this many, and this many for each column.
_FEWEST_ROWS = 30
_ROWS_PER_COLUMN = 3
_MOST_ROWS = 5000
# A column with a smaller part in the relations is there only through the rounding of the others.
_LEAST_PART = 0.02
# About the variance of a fill's error, in standardized columns.
_FILL_VARIANCE = 0.1
_ROWS_AT_ONCE = 1024


@stored("relations")
@dataclass(frozen=True)
class Relations:
    """For every row x, ``normals @ ((x - centres) / scales)`` is zero but for rounding."""

    centres: Array
    scales: Array
    normals: Array
    """A row for each relation."""
    rounding: float
    """The variance of that product."""

    @classmethod
    def find(cls, table: Array) -> "Relations | None":
        """None if the complete rows show no relation, or are too few to."""
        rows = table[~np.isnan(table).any(axis=1)]
        rows = rows[:: len(rows) // _MOST_ROWS + 1].astype(float)
        if len(rows) < max(_FEWEST_ROWS, _ROWS_PER_COLUMN * table.shape[1]):
            return None
        centres = rows.mean(axis=0)
        ranges = np.ptp(rows, axis=0)
        varies = ranges > 0
        # Relative to its range, no square of a column overflows.
        scales = np.where(varies, ranges, 1)
        scales[varies] *= ((rows - centres) / scales)[:, varies].std(axis=0)
        standardized = ((rows - centres) / scales)[:, varies]
        variances, vectors = np.linalg.eigh(standardized.T @ standardized / len(rows))
        exact = variances < _EXACT**2
        if not exact.any():
            return None
        normals = np.zeros((np.count_nonzero(exact), table.shape[1]))
        normals[:, varies] = vectors[:, exact].T
        normals[:, np.linalg.norm(normals, axis=0) < _LEAST_PART] = 0
        return cls(centres, scales, normals, float(variances[exact].max()))

    def enforce(self, table: Array, free: Array) -> Array:
        """`table`, with the least change in its `free` cells that restores the relations."""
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
