"""Each category is predicted from the rest of its row, and from its neighbours in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._stored import stored
from ..._typing import Array
from .codes import Categories, choose, indicators
from .neighbours import Timeline, likelihoods, persistence
from .trees import Trees

_N_TREES = 30
# So many more trees leave out this share of the rows, on which they are then tested.
_N_TESTED_TREES = 10
_TESTED_SHARE = 0.15
_MOST_ROWS = 10_000
# The levels' frequencies count as this many votes, so that no level is ruled out.
_PRIOR_VOTES = 1.0


def _frequencies(codes: Array, n_levels: int) -> Array:
    """Return the frequencies of the levels, none of which is quite zero."""
    counts = np.bincount(codes[codes >= 0], minlength=n_levels) + 0.1
    return counts / counts.sum()


@stored("category model")
@dataclass(frozen=True)
class CategoryModel:
    """A model of the category in one `column` of the codes."""

    column: int
    frequencies: Array
    forests: Sequence[Trees]
    persistence: float
    error: float = np.nan
    """The share of held-out levels that it got wrong."""
    baseline_error: float = np.nan
    """The same for the commonest level."""

    def probabilities(
        self, features: Array, codes: Array, wanted: Array, timeline: Timeline | None
    ) -> Array:
        """Return the levels' odds in the `wanted` rows. `features` has only those rows."""
        n_levels = len(self.frequencies)
        votes = sum(trees.votes(features, n_levels) for trees in self.forests)
        result = votes + _PRIOR_VOTES * self.frequencies
        if timeline is not None and self.persistence > 0:
            result *= likelihoods(codes, wanted, self.frequencies, self.persistence, timeline)
        return result


@stored("category filler")
@dataclass(frozen=True)
class CategoryFiller:
    """A filler of categories, for the rows of a table whose numbers have been filled."""

    centres: Array
    scales: Array
    """The numbers' scales. The trees work in single precision, which large offsets would use up."""
    frequencies: Array
    """The frequency of each level of each category, which stands in for an unknown indicator."""
    models: Sequence[CategoryModel] = ()

    @classmethod
    def learn(
        cls,
        numbers: Array,
        categories: Categories,
        columns: Sequence[int],
        timeline: Timeline | None,
        rng: np.random.Generator,
    ) -> "CategoryFiller":
        """Learn the categories in these `columns` of the codes. The others only inform them."""
        ranges = np.ptp(numbers, axis=0).astype(float)
        pairs = zip(categories.codes.T, categories.n_levels, strict=True)
        frequencies = np.concatenate([_frequencies(codes, n_levels) for codes, n_levels in pairs])
        filler = cls(np.median(numbers, axis=0), np.where(ranges > 0, ranges, 1), frequencies)
        models = [filler._learn(numbers, categories, column, timeline, rng) for column in columns]
        return replace(filler, models=models)

    def _features(self, numbers: Array, categories: Categories, column: int, rows: Array) -> Array:
        """Return the numbers, and the indicators of the categories other than that in `column`."""
        codes = categories.codes[rows]
        column_of_level = np.repeat(np.arange(codes.shape[1]), categories.n_levels)
        levels = indicators(codes, categories.n_levels)
        levels = np.where(codes[:, column_of_level] < 0, self.frequencies, levels)
        levels = levels[:, column_of_level != column]
        scaled = ((numbers[rows] - self.centres) / self.scales).clip(-1e6, 1e6)
        return np.hstack([scaled, levels]).astype(np.float32)

    def _learn(
        self,
        numbers: Array,
        categories: Categories,
        column: int,
        timeline: Timeline | None,
        rng: np.random.Generator,
    ) -> CategoryModel:
        codes = categories.codes[:, column]
        rows = rng.permutation(np.flatnonzero(codes >= 0))[:_MOST_ROWS]
        levels = codes[rows]
        features = self._features(numbers, categories, column, rows)
        frequencies = _frequencies(codes, categories.n_levels[column])
        stays = 0.0 if timeline is None else persistence(codes, frequencies, timeline)

        def grow(first_row: int, n_trees: int) -> Trees:
            seed = int(rng.integers(2**31))
            return Trees.grow(features[first_row:], levels[first_row:], n_trees, seed)

        n_tested = int(_TESTED_SHARE * len(rows))
        model = CategoryModel(column, frequencies, [grow(n_tested, _N_TESTED_TREES)], stays)
        if n_tested:
            rest = codes.copy()
            rest[rows[:n_tested]] = -1
            chances = model.probabilities(features[:n_tested], rest, rows[:n_tested], timeline)
            truth = levels[:n_tested]
            model = replace(
                model,
                error=float(np.mean(chances.argmax(axis=1) != truth)),
                baseline_error=float(np.mean(frequencies.argmax() != truth)),
            )
        return replace(model, forests=[*model.forests, grow(0, _N_TREES)])

    def fill(
        self,
        numbers: Array,
        categories: Categories,
        timeline: Timeline | None,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """Fill each unknown code with the likeliest level, or with a random one given an `rng`.

        Each category sees the fills of those before it, so that the levels of a row go together.
        """
        # Numbers that are absent, or that `max_gap` left open, count as typical ones.
        numbers = np.where(np.isnan(numbers), self.centres, numbers)
        categories = categories._replace(codes=categories.codes.copy())
        for model in self.models:
            codes = categories.codes[:, model.column]
            wanted = np.flatnonzero(codes < 0)
            features = self._features(numbers, categories, model.column, wanted)
            chances = model.probabilities(features, codes, wanted, timeline)
            codes[wanted] = chances.argmax(axis=1) if rng is None else choose(chances, rng)
        return categories.codes
