"""Trees that correct the Gaussian's fills, where a column bends, jumps or has a pile.

Each column has a few extremely randomized trees. They see the Gaussian's mean for the cell, and the
most correlated other columns, as the Gaussian fills those. So they are grown once, and not in turns
as in missForest (Stekhoven and Bühlmann, 2012).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._stored import stored
from ..._threads import chunks, run_all, threads_for, threads_for_library_calls
from ..._typing import Array
from ..trees import Forests
from .base import Filler, FillerInput, Hints, Proposal
from .gaussian import GAUSSIAN, Gaussian
from .rows import RELEARNING, count_values, growth, rows_of, wanted_rows

TREES = "trees"

_N_TREES = 10
_MOST_FEATURES = 24
# The trees learn from this many cells in all: from fewer rows first, and then for fewer columns.
_MOST_CELLS = 200_000
_MOST_ROWS = 2500
_ENOUGH_ROWS = 500
# A column with fewer observations has no tree that could split twice.
_FEWEST_VALUES = 16
_CELLS_AT_ONCE = 2**14


class _Lesson(NamedTuple):
    """What the trees of one column learn from."""

    features: Array
    """The columns of the design that the trees read. The first is their own."""
    trust: float
    inputs: Array
    targets: Array


def _lesson(column: int, values: Array, filled: Array, left_out: Array, nearby: Array) -> _Lesson:
    """Prepare a column's observed cells as if they were gaps. It may read the columns `nearby`."""
    seen = np.flatnonzero(~np.isnan(values[:, column]))
    truth = values[seen, column]
    candidates = filled[np.ix_(seen, nearby)]
    centred = candidates - candidates.mean(axis=0)
    likeness = abs(truth @ centred) / np.linalg.norm(centred, axis=0).clip(1e-9)
    likeness[nearby == column] = np.inf
    chosen = np.argsort(-likeness, kind="stable")[:_MOST_FEATURES]
    inputs = candidates[:, chosen]
    inputs[:, 0] = left_out[seen, column]
    # The more the Gaussian explains, the more the trees only correct it.
    unexplained = np.mean((truth - inputs[:, 0]) ** 2) / max(truth.var(), 1e-12)
    trust = float(max(1 - unexplained, 0))
    return _Lesson(nearby[chosen], trust, inputs, truth - trust * inputs[:, 0])


@stored("tree filler")
@dataclass(frozen=True)
class CorrectingTrees(Filler):
    """A fill is the Gaussian's times the column's trust in it, plus the mean of its trees."""

    fallback = GAUSSIAN

    gaussian: Gaussian | None = None
    trees: Forests | None = None
    forest_of_column: Array | None = None
    """Each column's place among the forests, or -1 if it has none."""
    trusts: Array | None = None
    counts: Array | None = None
    """How many observations each column had when the trees were grown."""

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        if not data.is_a_table:
            return []
        return [Proposal(TREES, [cls()], is_dear=True)]

    def _with_indicators(self, numbers: Array, values: Array) -> Array:
        """Add the design's indicators to its filled `numbers`, with frequencies in their gaps."""
        assert self.gaussian is not None
        n_indicators = values.shape[1] - numbers.shape[1]
        means = self.gaussian.blocks[0].normal.means
        frequencies = means[len(means) - n_indicators :]
        indicators = values[:, numbers.shape[1] :]
        return np.hstack([numbers, np.where(np.isnan(indicators), frequencies, indicators)])

    def learn(
        self, data: FillerInput, rng: np.random.Generator, rounds: int
    ) -> "CorrectingTrees | None":
        # In a short table a single value can change the Gaussian, and trees are quickly grown.
        is_short = len(data.values) < _ENOUGH_ROWS
        if growth(data.values, self.counts) < RELEARNING and not is_short:
            # They keep their Gaussian too, since their thresholds suit no other's fills.
            return self
        gaussian = data.learned[GAUSSIAN]
        assert isinstance(gaussian, Gaussian) and gaussian.design is not None
        learner = replace(self, gaussian=gaussian)

        fitted = gaussian.rows_to_learn_from(data)
        n_columns = gaussian.design.n_numbers
        rows = fitted.some(int(np.clip(_MOST_CELLS / n_columns, _ENOUGH_ROWS, _MOST_ROWS)))
        values = gaussian.design.columns(rows)
        counts = count_values(rows.numbers)
        most_gaps_first = np.argsort(counts, kind="stable")
        columns = most_gaps_first[counts[most_gaps_first] >= _FEWEST_VALUES]
        columns = columns[: _MOST_CELLS // max(len(values), _ENOUGH_ROWS)]
        if not len(columns):
            return None

        filled = learner._with_indicators(gaussian.predict(values).means, values)
        left_out = gaussian.leave_one_out(values, len(fitted.numbers)).means
        nearby = {own: block.columns for block in gaussian.blocks for own in block.own}
        seeds = rng.integers(2**31, size=n_columns)
        trusts = np.ones(n_columns)

        def grow(column: int) -> Forests:
            lesson = _lesson(column, values, filled, left_out, nearby[column])
            trusts[column] = lesson.trust
            trees = Forests.for_numbers(lesson.inputs, lesson.targets, _N_TREES, seeds[column])
            return trees.reading(lesson.features)

        forests = run_all(grow, columns.tolist(), threads_for_library_calls(100 * values.size))
        forest_of_column = np.full(n_columns, -1)
        forest_of_column[columns] = np.arange(len(columns))
        trees = Forests.join(forests)
        return CorrectingTrees(gaussian, trees, forest_of_column, trusts, count_values(data.values))

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        assert self.gaussian is not None and self.gaussian.design is not None
        assert self.forest_of_column is not None and self.trusts is not None
        trees = self.trees
        assert trees is not None
        design = self.gaussian.design
        table = rows_of(data, 1)
        wanted = np.flatnonzero(wanted_rows(data, table.numbers))
        numbers = (self.gaussian.fill(data)[wanted] - design.centres) / design.scales
        filled = self._with_indicators(numbers, design.columns(table.take(wanted)))
        features = filled.astype(np.float32)

        is_corrected = np.isnan(table.numbers[wanted]) & (self.forest_of_column >= 0)
        if data.wanted is not None:
            is_corrected &= data.wanted[wanted]
        # Cells are listed column by column, so that the same trees stay in the cache.
        columns, rows = np.nonzero(is_corrected.T)
        forests = self.forest_of_column[columns]
        standardized = self.trusts[columns] * filled[rows, columns]

        def correct(cells: slice) -> None:
            standardized[cells] += trees.predict(features, rows[cells], forests[cells])

        run_all(correct, chunks(len(rows), _CELLS_AT_ONCE), threads_for(1000 * len(rows)))
        fills = np.full(table.numbers.shape, np.nan)
        fills[wanted[rows], columns] = design.centres[columns]
        fills[wanted[rows], columns] += design.scales[columns] * standardized
        return fills

    def adapt(self, mode: int, data: FillerInput | None) -> "CorrectingTrees | None":
        return self if mode == 0 else None

    def describe(self) -> str:
        return "trees"
