"""Entries set aside to judge models, and how to compare models on them."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._observations import Entries, Fold, Observations, model_at
from .._typing import Array, Factors
from .gaps import GapShape
from .offsets import Offsets


class Gain(NamedTuple):
    """The share of the validation loss that one model saves over another."""

    mean: float
    error: float
    """Its standard error."""


def paired_gain(new: Array, old: Array, weights: Array, groups: Array) -> Gain:
    """Compare two models' residuals group by group, since a group's errors move together."""
    totals = np.bincount(groups, weights)
    sizes = np.sqrt([np.bincount(groups, weights * r**2) / totals for r in (new, old)])
    # The few worst groups would otherwise decide every comparison by chance.
    tail = tuning.TEMPERED_GROUPS / np.sqrt(len(totals))
    place = int(max(0.5, 1 - tail) * (sizes.size - 1))
    width = float(np.partition(sizes.ravel(), place)[place]) or np.inf
    core, shares = np.minimum(sizes, width), totals / totals.sum()
    losses = core * (2 * sizes - core)  # Huber's
    saved = (losses[1] - losses[0]) / max(shares @ core[1] ** 2, 1e-100)
    mean = float(shares @ saved)
    return Gain(mean, float(np.linalg.norm(shares * (saved - mean))))


class ValidationSet:
    """One or more splits into training entries and validation entries that resemble the gaps.

    It has no splits if the data cannot spare an entry.
    """

    plain: "ValidationSet | None" = None
    offsets: Sequence[Offsets] = ()
    """Those that were taken from each split of the `plain` set."""

    def __init__(
        self, data: Observations, gaps: GapShape, ordered: Sequence[bool], seed: int
    ) -> None:
        self.gaps, self.seed = gaps, seed
        self.folds: list[Fold] = []
        self.trains: list[Observations] = []
        self.tests: list[Entries] = []
        share = min(tuning.VALIDATION_SHARE, tuning.SAMPLE_SIZE / data.count)
        most = tuning.MOST_SPLITS if share == tuning.VALIDATION_SHARE else 1
        self.test_groups: list[Array] = []
        count = 0
        for number in range(round(1 / tuning.VALIDATION_SHARE)):
            fold = gaps.fold(seed, share, number)
            train, test = data.without(fold), data.sample(fold)
            # An entry whose slice has left the training data says nothing about any model,
            # unless the slice has neighbours.
            slices = zip(train.summary.slice_weights, test.indices.T, ordered, strict=True)
            test = test.take(np.all([(w[index] > 0) | near for w, index, near in slices], axis=0))
            if len(test.values) and train.count:
                self.folds.append(fold)
                self.trains.append(train)
                self.tests.append(test)
                self.test_groups.append(gaps.groups(test.indices) + count)
                count = int(self.test_groups[-1].max()) + 1
            if count >= tuning.ENOUGH_GROUPS or len(self.tests) == most:
                break
        # Below this noise level a fit is lost in rounding.
        self.least_level = 1e-6 if data.dtype == np.float32 else 1e-9
        if self.tests:
            self.entries, self.groups = Entries.join(self.tests), np.concatenate(self.test_groups)
            self.weights = self.entries.weights / self.entries.weights.sum()
            self._describe(self.entries.values)

    def less(self, offsets: list[Offsets]) -> "ValidationSet":
        """The same splits, each without its own `offsets`."""
        twin = copy(self)
        twin.plain, twin.offsets = self, offsets
        twin.trains = list(map(Offsets.taken_from, offsets, self.trains))
        twin.tests = list(map(Offsets.taken_from_entries, offsets, self.tests))
        twin.entries = Entries.join(twin.tests)
        twin._describe(twin.entries.values)
        return twin

    def _describe(self, values: Array) -> None:
        self.variation = self.spread(values - np.median(values))

    @property
    def precision(self) -> float:
        """Errors below this count as none."""
        return 5 * self.least_level

    def residuals(self, models: list[Factors]) -> Array:
        """The errors of one model a split."""
        fitted = [model_at(m, test.indices.T) for m, test in zip(models, self.tests, strict=True)]
        return self.entries.values - np.concatenate(fitted)

    def spread(self, residuals: Array) -> float:
        """The typical size of the residuals."""
        return float(np.sqrt(self.weights @ residuals**2))

    def gain(self, new: Array, old: Array) -> Gain:
        """How much less the `new` residuals lose than the `old`."""
        return paired_gain(new, old, self.weights, self.groups)
