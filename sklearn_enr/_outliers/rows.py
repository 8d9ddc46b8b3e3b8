"""Faults in a table: each cell is hidden, filled from the rest of its row, and compared.

The fills come from one Gaussian on the columns' own scales, which also reads the categories. A
wrong cell makes its whole row look wrong. So each row's worst cell is set aside first, and the
others are then judged without it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._enr.robust.noise import ALARM
from .._filling.categories import Categories
from .._filling.fillers.gaussian import Gaussian
from .._filling.fillers.rows import Rows
from .._stored import stored
from .._typing import Array
from .detectors.base import FINEST
from .own_scale import OwnScale, resolution_of
from .series import KINDS, Findings
from .windows import quantile

# The model is learned from about this many cells, but from no fewer rows than the second number.
_MOST_CELLS = 50_000
_FEWEST_ROWS = 2000
# It is learned so many times, each time without the cells that the last one set aside.
_TURNS = 3
# A cell with this score is no evidence about the rest of its row.
SUSPECT = 3.0
# Suspects are set aside in at most this many passes. A pass takes one for each so many columns.
_PASSES = 5
_COLUMNS_PER_SUSPECT = 20
# Scores are matched to a normal's at this quantile, so a tenth of a column may be wrong.
_TAIL = 0.88


class _Comparison(NamedTuple):
    """The fill of each cell from the trusted rest of its row, on the columns' own scales."""

    fills: Array
    spreads: Array
    """The standard deviations that the Gaussian gives those fills."""
    suspects: Array


def enough_rows(n_columns: int) -> int:
    """Return how many rows teach nearly all that a longer table would."""
    return max(_MOST_CELLS // n_columns, _FEWEST_ROWS)


def _rows(values: Array, categories: Categories | None, n_modes: int) -> Rows:
    """List the rows whose columns are the last `n_modes` modes, each with its categories."""
    numbers = values.reshape(-1, math.prod(values.shape[-n_modes:])).astype(float)
    if categories is None or categories.codes.shape[:-1] != values.shape[:-n_modes]:
        return Rows(numbers, np.empty((len(numbers), 0), int))
    return Rows(numbers, categories.codes.reshape(len(numbers), -1))


def _without(rows: Rows, cells: Array) -> Rows:
    return rows._replace(numbers=np.where(cells, np.nan, rows.numbers))


def _spreads_by_side(errors: Array) -> Array:
    """Return each column's spread of `errors` below zero and above, from their tails.

    A long tail on one side widens that side, and a short one narrows neither.
    """
    both = quantile(abs(errors)[None], _TAIL)[0, 0] / special.ndtri((1 + _TAIL) / 2)
    sides = [quantile(sign * errors[None], _TAIL)[0, 0] for sign in (-1, 1)]
    return np.maximum(np.array(sides) / special.ndtri(_TAIL), both)


@stored("row detector")
@dataclass(frozen=True)
class RowDetector:
    """What is usual in the rows of a table. The arrays hold a value for each column."""

    scale: OwnScale
    gaussian: Gaussian
    factors: Array
    """The spread of the errors in unseen rows, over the one that the Gaussian gives.

    The first row is for readings below their fills, and the second for those above."""
    least: Array
    """The least spread, which keeps a rounded or mostly constant column from false alarms."""
    n_modes: int
    """The number of modes, at the end of a tensor, that together list the columns."""
    bounds: Array
    """The lowest and the highest ordinary value, in two rows and in the data's units."""

    @classmethod
    def learn(cls, values: Array, categories: Categories | None, n_modes: int = 1) -> "RowDetector":
        """Learn from `values` whose last `n_modes` have the columns. Some cells may be wrong."""
        rows = _rows(values, categories, n_modes).without_empty()
        n_columns = rows.numbers.shape[1]
        count = enough_rows(n_columns)
        # In a random order, the changes from row to row show each column's whole distribution.
        rows = rows.take(np.random.default_rng(0).permutation(len(rows.numbers))[:count])
        given = rows.numbers[None]
        scale = OwnScale.of(given, origins=np.zeros((1, 1, n_columns)))
        rows = rows._replace(numbers=scale.forward(given)[0])
        least = np.maximum(resolution_of(rows.numbers[None])[0, 0], FINEST)

        # A spread from few readings may be small by chance, which Student's t allows for.
        counts = np.count_nonzero(~np.isnan(rows.numbers), axis=0)
        caution = special.stdtrit(np.maximum(counts / 2, 1), special.ndtr(ALARM)) / ALARM

        low, high = (quantile(given, share)[0, 0] for share in (1 - _TAIL, _TAIL))
        # One more width of the bulk is still ordinary, and more if few values showed that width.
        margins = caution * (high - low)
        bounds = np.array([low - margins, high + margins])

        suspects = abs(rows.numbers) > SUSPECT * caution * np.maximum(least, 1)
        factors = np.ones((2, n_columns))
        for _ in range(_TURNS):
            trusted = _without(rows, suspects)
            detector = cls(scale, Gaussian().fitted_to(trusted), factors, least, n_modes, bounds)
            fills, spreads = detector._fill(trusted, n_fitted=len(suspects))
            factors = caution * _spreads_by_side((rows.numbers - fills) / spreads)
            detector = replace(detector, factors=factors)
            suspects = detector._compare(rows, np.zeros_like(suspects), len(suspects)).suspects
        return detector

    def _fill(self, rows: Rows, n_fitted: int | None) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each cell, given the rest of its row."""
        design = self.gaussian.design
        assert design is not None
        columns = design.columns(rows)
        of_gaps = self.gaussian.predict(columns)
        of_readings = self.gaussian.leave_one_out(columns, n_fitted)
        means, variances = np.where(np.isnan(rows.numbers), of_gaps, of_readings)
        deviations = np.sqrt(variances.clip(1e-12))
        return design.centres + design.scales * means, design.scales * deviations

    def _spreads(self, spreads: Array, is_above: Array) -> Array:
        below, above = self.factors
        return np.maximum(np.where(is_above, above, below) * spreads, self.least)

    def _compare(self, rows: Rows, absurd: Array, n_fitted: int | None = None) -> _Comparison:
        """Fill every cell. Set each row's worst aside, and fill those rows again without them.

        The `absurd` cells are set aside from the start, since they may outnumber the passes.
        """
        suspects = absurd.copy()
        fills, spreads = self._fill(_without(rows, suspects), n_fitted)
        n_at_once = math.ceil(fills.shape[1] / _COLUMNS_PER_SUSPECT)
        for _ in range(_PASSES):
            errors = np.where(suspects, 0, np.nan_to_num(abs(rows.numbers - fills)))
            # The Gaussian's own spreads tell which cell explains a contradiction best.
            is_far = errors > SUSPECT * self._spreads(spreads, rows.numbers > fills)
            blame = np.where(is_far, errors / spreads, 0)
            worst = (blame > 0) & (blame >= np.sort(blame)[:, [-n_at_once]])
            changed = np.flatnonzero(worst.any(axis=1))
            if not len(changed):
                break
            suspects |= worst
            rest = _without(rows, suspects).take(changed)
            fills[changed], spreads[changed] = self._fill(rest, n_fitted)
        return _Comparison(fills, self._spreads(spreads, rows.numbers > fills), suspects)

    def _gain(self, numbers: Array) -> Array:
        """Return what each score gains from lying outside the `bounds`, which is at most 1.

        A bent scale draws in whatever is very high. That few values came near is evidence too.
        """
        low, high = self.bounds
        # The bounds are about three times as far apart as the bulk is wide.
        widths = np.where(high > low, (high - low) / 3, np.inf)
        return ((numbers - numbers.clip(low, high)) / widths).clip(-1, 1)

    def examine(
        self, values: Array, categories: Categories | None, absurd: Array | bool = False
    ) -> Findings:
        """Score the cells of `values`. Those that are marked `absurd` vouch for no others.

        The scores in a row do not depend on the other rows.
        """
        given = _rows(values, categories, self.n_modes)
        rows = given._replace(numbers=self.scale.forward(given.numbers)[0])
        absurd = np.broadcast_to(absurd, values.shape).reshape(rows.numbers.shape)
        fills, spreads, _ = self._compare(rows, absurd)
        scores = (rows.numbers - fills) / spreads + self._gain(given.numbers)
        kinds = np.full(scores.shape, KINDS.index("spike"), np.int8)
        found = scores, kinds, self.scale.inverse(fills), self.scale.unit_at(fills) * spreads
        return Findings(*(array.reshape(values.shape) for array in found))
