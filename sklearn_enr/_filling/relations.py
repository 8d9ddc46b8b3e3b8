"""Exact linear relations among the columns of a table, such as shares that sum to 100."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._sampling import some_positions
from .._stored import stored
from .._threads import chunks
from .._typing import Array

# A unit combination of standardized columns is exact if its spread is below this. Rounded values
# come to a few thousandths.
EXACT = 0.01
# Relations whose spreads differ by less than this factor are about as exact as each other. Spreads
# below the least one only show the rounding of floats.
_ALIKE = 3
_LEAST_SPREAD = 1e-6
# Relations are read off complete rows. There must be this many more of them than columns.
_SPARE_ROWS = 6
_FEWEST_ROWS = 16
MOST_ROWS = 5000
_MOST_COLUMNS = 400
# A column with a smaller part in the relations is there only through the rounding of the others.
_LEAST_PART = 0.02
# About the variance of a fill's error, in standardized columns.
_FILL_VARIANCE = 0.1
_NUMBERS_AT_ONCE = 2**18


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


def _complete_rows(table: Array, columns: Array) -> Array:
    """Return the rows that have no gap in these `columns`, or enough of them."""
    own = table[:, columns]
    rows = own[~np.isnan(own).any(axis=1)]
    return rows[some_positions(len(rows), MOST_ROWS)]


def _spreads(rows: Array) -> Array:
    """Return the rising spreads of the principal directions of some complete `rows`."""
    variances = _directions(rows).variances.clip(_LEAST_SPREAD**2)
    # In a sample, the least spread falls short by this factor (Marchenko and Pastur, 1967).
    return np.sqrt(variances) / (1 - np.sqrt(len(variances) / len(rows)))


def related_columns(table: Array, suspects: Array) -> Array:
    """Return the columns that take part in exact relations, as far as complete rows show.

    Few rows of a wide table are complete. So the `suspects`, likeliest first, are taken only for as
    long as enough rows hold them all.
    """
    suspects = suspects[:_MOST_COLUMNS]
    is_complete = np.logical_and.accumulate(~np.isnan(table[:, suspects]), axis=1)
    needed = np.maximum(np.arange(1, len(suspects) + 1) + _SPARE_ROWS, _FEWEST_ROWS)
    columns = suspects[is_complete.sum(axis=0) >= needed]
    if len(columns) < 2:
        return columns[:0]
    rows = _complete_rows(table, columns)
    normals = _directions(rows).normals[_spreads(rows) < EXACT]
    return np.sort(columns[np.linalg.norm(normals, axis=0) >= _LEAST_PART])


def plausible_relations(table: Array, suspects: Array) -> list["Relations"]:
    """Return ever larger sets of relations among the `suspects`, the most exact ones first.

    A set ends where the next relation would be clearly less exact.
    """
    columns = related_columns(table, suspects)
    if not len(columns):
        return []
    rows = _complete_rows(table, columns)
    spreads = _spreads(rows)
    spreads = spreads[spreads < EXACT]
    following = np.append(spreads[1:], np.inf)
    counts = 1 + np.flatnonzero(following > _ALIKE * spreads)
    width = table.shape[1]
    return [Relations.of(rows, count).within(columns, width) for count in counts.tolist()]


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

    @classmethod
    def from_coefficients(cls, rows: Array, coefficients: Array) -> "Relations":
        """Describe the relations ``coefficients @ x == 0``, which these gappy `rows` keep."""
        columns = np.flatnonzero(coefficients.any(axis=0))
        rows = rows[:, columns]
        spreads = np.nanstd(rows, axis=0)
        scales = np.where(spreads > 0, spreads, spreads.max() * _LEAST_SPREAD)
        normals = coefficients[:, columns] * scales
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        rounding = 0.0
        for normal in normals:
            own = normal != 0
            rounding = max(rounding, np.nanmean((rows[:, own] / scales[own] @ normal[own]) ** 2))
        relations = cls(np.zeros(len(columns)), scales, normals, float(rounding))
        return relations.within(columns, coefficients.shape[1])

    def within(self, columns: Array, width: int) -> "Relations":
        """Return the relations for a table of this `width`, in which they tie these `columns`."""
        centres = np.zeros(width)
        scales = np.ones(width)
        normals = np.zeros((len(self.normals), width))
        centres[columns] = self.centres
        scales[columns] = self.scales
        normals[:, columns] = self.normals
        return Relations(centres, scales, normals, self.rounding)

    @property
    def ties(self) -> Array:
        """A mask of the columns that take part."""
        return np.count_nonzero(self.normals, axis=0) > 0

    def beside(self, other: "Relations | None") -> "Relations":
        """Add any `other` relations, which must tie other columns."""
        if other is None:
            return self
        return Relations(
            centres=np.where(self.ties, self.centres, other.centres),
            scales=np.where(self.ties, self.scales, other.scales),
            normals=np.vstack([self.normals, other.normals]),
            rounding=max(self.rounding, other.rounding),
        )

    def enforce(self, table: Array, free: Array) -> Array:
        """Return `table` with the least change in its `free` cells that restores the relations."""
        result = np.array(table, float)
        # With A the normals' free columns and r the row's violations, the change is
        # -A' inv(A A' + ridge) r. The ridge keeps a relation's rounding from being amplified.
        ridge = max(self.rounding / _FILL_VARIANCE, 1e-6) * np.eye(len(self.normals))
        columns = np.flatnonzero(self.ties)
        normals = self.normals[:, columns]
        open_rows = np.flatnonzero(free[:, columns].any(axis=1))
        for some in chunks(len(open_rows), max(_NUMBERS_AT_ONCE // max(normals.size, 1), 1)):
            cells = np.ix_(open_rows[some], columns)
            standardized = (result[cells] - self.centres[columns]) / self.scales[columns]
            violations = standardized @ normals.T
            movable = normals * free[cells][:, None, :]
            pulls = np.linalg.solve(movable @ normals.T + ridge, violations[..., None])
            result[cells] -= (movable * pulls).sum(axis=1) * self.scales[columns]
        return result
