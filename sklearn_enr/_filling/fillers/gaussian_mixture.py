"""A mixture of Gaussians as a filler, for a table's rows or the steps of a few series.

The CP model takes each row's scores as known, although they rest on a few numbers, and it is
linear. A mixture integrates over what a row leaves open, and it can bend.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from ... import _tuning as tuning
from ..._backend import find_gaps
from ..._stored import stored
from ..._typing import Array, Tensor
from .base import Filler, FillerInput, Hints, Proposal
from .gaussian import GAUSSIAN, Gaussian
from .interpolation import distance_to_observed
from .mixture import (
    LIGHT,
    MOST_COLUMNS,
    THOROUGH,
    Mixture,
    is_affordable,
    learn_mixture,
    refit_mixture,
    with_piles,
)
from .rows import (
    RELEARNING,
    Rows,
    codes_at,
    count_values,
    growth,
    rows_of,
    telling_categories,
    wanted_rows,
)

MIXTURE = "mixture"

# Within this many steps of an observation, its own series says more about a gap than the others do.
_NEAR = 3
# A series gets a trial if this share of its gaps lie further in.
_DEEP_SHARE = 0.25
# Every level adds to the work on each row and component.
_MOST_LEVELS = 200
# A few more rounds of EM would not catch up with a column that has grown by this factor.
_FRESH_START = 1.7


def are_steps_of_few_series(data: FillerInput) -> bool:
    return data.in_order and 1 < math.prod(data.shape[1:]) <= MOST_COLUMNS


def _has_long_gaps(values: Tensor, mode: int) -> bool:
    gaps = find_gaps(values)
    n_deep = int((distance_to_observed(gaps, mode) > _NEAR).sum())
    return n_deep > _DEEP_SHARE * int(gaps.sum())


@stored("mixture filler")
@dataclass(frozen=True)
class GaussianMixture(Filler):
    """A model of rows. A row is a sample, or in a panel with categories, one place at one time."""

    row_modes: int = 1
    is_rough: bool = False
    """Whether the mixture is a light one. Beside a field, a thorough one gains too little."""
    mixture: Mixture | None = None
    counts: Array | None = None
    """How many cells of each column the mixture has learned from."""
    empty_columns: Sequence[int] = ()
    """The columns in which the mixture has never seen a number."""
    categories: Array | None = None
    """The columns of the codes that the mixture reads, unless it reads them all."""

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        if len(data.shape) == 2 and not data.in_order:
            return [Proposal(MIXTURE, [cls()], is_dear=True)] if is_affordable(data.values) else []
        if data.categories is not None:
            row_modes = data.categories.codes.ndim - 1
        elif are_steps_of_few_series(data) and _has_long_gaps(data.tensor, 0):
            row_modes = 1
        else:
            return []
        if not is_affordable(rows_of(data, row_modes).numbers):
            return []
        return [Proposal(MIXTURE, [cls(row_modes, is_rough=True)], tuning.MIXTURE_GAIN)]

    def _rows(self, data: FillerInput) -> Rows:
        """Flatten the data, and keep the categories that the mixture reads."""
        assert self.mixture is not None
        numbers, codes = rows_of(data, self.row_modes)
        categories = self.categories
        if categories is None:
            categories = np.arange(len(self.mixture.n_levels))
        return Rows(numbers, codes_at(codes, categories))

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "GaussianMixture":
        numbers, codes = rows_of(data, self.row_modes)
        counts = count_values(numbers)
        learner = replace(self, counts=counts, empty_columns=np.flatnonzero(counts == 0).tolist())
        gained = growth(numbers, self.counts)
        if self.mixture is not None and (self.is_rough or gained < RELEARNING):
            return self
        if self.mixture is not None and gained < _FRESH_START:
            return replace(learner, mixture=refit_mixture(self.mixture, self._rows(data), rng))

        n_levels = np.empty(0, int)
        if data.categories is not None and codes.shape[1]:
            n_levels = data.categories.n_levels
        categories = telling_categories(Rows(numbers, codes), n_levels, _MOST_LEVELS)
        rows = Rows(numbers, codes[:, categories])
        effort = LIGHT if self.is_rough else THOROUGH
        gaussian = data.learned.get(GAUSSIAN)
        start = gaussian.moments() if isinstance(gaussian, Gaussian) and data.is_a_table else None
        mixture = learn_mixture(rows, n_levels[categories], rng, effort, start)
        if not self.is_rough:
            mixture = with_piles(mixture, rows, rng)
        return replace(learner, mixture=mixture, categories=categories)

    def knows(self, data: FillerInput) -> Array:
        """Mark the columns that it has learned of, in a mask that broadcasts against the values."""
        known = np.ones(data.values.shape[self.row_modes :], bool)
        known.flat[list(self.empty_columns)] = False
        return known

    def _predict(self, data: FillerInput) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each gap."""
        assert self.mixture is not None
        rows = self._rows(data)
        means, deviations = self.mixture.predict(rows, wanted_rows(data, rows.numbers))
        return means.reshape(data.values.shape), deviations.reshape(data.values.shape)

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        return data.once(self._predict)[0]

    def is_a_model_of(self, data: FillerInput) -> bool:
        return data.is_a_table

    def spread(self, data: FillerInput) -> Array:
        return data.once(self._predict)[1]

    def deviations_for(self, coverage: float) -> float:
        """Return how many standard deviations held this share of its errors on unseen rows."""
        assert self.mixture is not None
        quantiles = self.mixture.error_quantiles
        return float(np.interp(coverage, np.linspace(0, 1, len(quantiles)), quantiles))

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        assert self.mixture is not None
        rows = self._rows(data)
        for member in cycle(rng.permutation(self.mixture.n_members)):
            yield self.mixture.draw(rows, member, rng).reshape(data.values.shape)

    def adapt(self, mode: int, data: FillerInput | None) -> "GaussianMixture | None":
        if mode < self.row_modes:
            return self
        if data is None or not is_affordable(rows_of(data, self.row_modes).numbers):
            return None
        return GaussianMixture(self.row_modes, self.is_rough).learn(
            data, np.random.default_rng(0), rounds=1
        )

    @property
    def uses_categories(self) -> bool:
        return self.mixture is not None and len(self.mixture.n_levels) > 0

    def describe(self) -> str:
        return "a mixture of Gaussians"
