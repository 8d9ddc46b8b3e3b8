"""Each category is predicted from the rest of its row, and from its neighbours in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._stored import stored
from ..._typing import Array
from ..trees import Forests
from .codes import Categories, choose, sparse_indicators
from .neighbours import Timeline, likelihoods, persistence

# The votes of a short table's trees are noisy and cheap, so it gets more: this many rows' worth.
_FEWEST_TREES = 30
_MOST_TREES = 120
_ROWS_OF_ALL_TREES = 30_000
# So many more trees leave out this share of the rows, on which they are then tested.
_N_TESTED_TREES = 10
_TESTED_SHARE = 0.15
_MOST_ROWS = 10_000
# The levels' frequencies count as this many votes, so that no level is ruled out.
_PRIOR_VOTES = 1.0
# A category's trees read the numbers and the levels that go most with it, up to so many.
_MOST_FEATURES = 48


def _frequencies(codes: Array, n_levels: int) -> Array:
    """Return the frequencies of the levels, none of which is quite zero."""
    counts = np.bincount(codes[codes >= 0], minlength=n_levels) + 0.1
    return counts / counts.sum()


def _telling_features(
    numbers: Array, indicators: sparse.csr_array, categories: Categories, column: int
) -> Array:
    """Choose the numbers and the other categories' levels whose means differ most by this one."""
    is_own = np.repeat(np.arange(len(categories.n_levels)), categories.n_levels) == column
    own = indicators[:, is_own].T
    shares = own.sum(axis=1).clip(1) / len(numbers)
    frequencies = indicators.mean(axis=0)[~is_own]
    means = np.r_[numbers.mean(axis=0), frequencies]
    variances = np.r_[numbers.var(axis=0), frequencies * (1 - frequencies)]
    sums = np.hstack([own @ numbers, (own @ indicators).toarray()[:, ~is_own]]) / len(numbers)
    between = ((sums - np.outer(shares, means)) ** 2 / shares[:, None]).sum(axis=0)
    explained = between / variances.clip(1e-30)
    return np.sort(np.argsort(-explained, kind="stable")[:_MOST_FEATURES])


@stored("category model")
@dataclass(frozen=True)
class CategoryModel:
    """A model of the category in one `column` of the codes."""

    column: int
    frequencies: Array
    forests: Sequence[Forests]
    persistence: float
    error: float = np.nan
    """The share of held-out levels that the model got wrong."""
    baseline_error: float = np.nan
    """The share that the commonest level would have got wrong."""
    features: Array | None = None
    """The places of the features among the numbers and the other categories' levels, unless the
    model reads them all."""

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
        scaled = filler._scaled(numbers)
        indicators = sparse_indicators(*categories)
        models = [
            filler._learn(scaled, indicators, categories, column, timeline, rng)
            for column in columns
        ]
        return replace(filler, models=models)

    def _scaled(self, numbers: Array) -> Array:
        return ((numbers - self.centres) / self.scales).clip(-1e6, 1e6)

    def _features(
        self, scaled: Array, categories: Categories, column: int, chosen: Array | None, rows: Array
    ) -> Array:
        """Return the `chosen` ones of the numbers and the other categories' indicators."""
        n_levels = categories.n_levels
        column_of_level = np.repeat(np.arange(len(n_levels)), n_levels)
        places = np.flatnonzero(column_of_level != column)
        n_numbers = scaled.shape[1]
        if chosen is None:
            chosen = np.arange(n_numbers + len(places))
        places = places[chosen[chosen >= n_numbers] - n_numbers]
        columns = column_of_level[places]
        levels = places - (np.cumsum(n_levels) - n_levels)[columns]
        codes = categories.codes[np.ix_(rows, columns)]
        indicators = np.where(codes < 0, self.frequencies[places], codes == levels)
        numbers = scaled[np.ix_(rows, chosen[chosen < n_numbers])]
        return np.hstack([numbers, indicators]).astype(np.float32)

    def _learn(
        self,
        scaled: Array,
        indicators: sparse.csr_array,
        categories: Categories,
        column: int,
        timeline: Timeline | None,
        rng: np.random.Generator,
    ) -> CategoryModel:
        codes = categories.codes[:, column]
        rows = rng.permutation(np.flatnonzero(codes >= 0))[:_MOST_ROWS]
        levels = codes[rows]
        chosen = _telling_features(scaled, indicators, categories, column)
        features = self._features(scaled, categories, column, chosen, rows)
        frequencies = _frequencies(codes, categories.n_levels[column])
        stays = 0.0 if timeline is None else persistence(codes, frequencies, timeline)

        def grow(first_row: int, n_trees: int) -> Forests:
            seed = int(rng.integers(2**31))
            return Forests.for_levels(features[first_row:], levels[first_row:], n_trees, seed)

        n_tested = int(_TESTED_SHARE * len(rows))
        tested = [grow(n_tested, _N_TESTED_TREES)]
        model = CategoryModel(column, frequencies, tested, stays, features=chosen)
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
        n_trees = int(np.clip(_ROWS_OF_ALL_TREES / len(rows), _FEWEST_TREES, _MOST_TREES))
        return replace(model, forests=[*model.forests, grow(0, n_trees)])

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
        scaled = np.nan_to_num(self._scaled(numbers))
        categories = categories._replace(codes=categories.codes.copy())
        for model in self.models:
            codes = categories.codes[:, model.column]
            wanted = np.flatnonzero(codes < 0)
            features = self._features(scaled, categories, model.column, model.features, wanted)
            chances = model.probabilities(features, codes, wanted, timeline)
            codes[wanted] = chances.argmax(axis=1) if rng is None else choose(chances, rng)
        return categories.codes
