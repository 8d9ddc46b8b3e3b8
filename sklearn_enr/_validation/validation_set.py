"""Entries that are held out of a fit, to compare models on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .. import _tuning as tuning
from .._observations import Entries, Fold, Observations, model_at
from .._typing import Array, Factors
from .comparison import Gain, paired_gain
from .gaps import GapShape
from .offsets import Offsets


def _predictable(test: Entries, train: Observations, ordered: Sequence[bool]) -> Entries:
    """Keep the entries whose every slice has training data or neighbours.

    The others say nothing about any model.
    """
    kept = np.ones(len(test.values), bool)
    for mode, slice_weights in enumerate(train.summary.slice_weights):
        if not ordered[mode]:
            kept &= slice_weights[test.indices[:, mode]] > 0
    return test.take(kept)


@dataclass(frozen=True, eq=False)
class ValidationSet:
    """One or more splits into training entries and validation entries that resemble the gaps.

    The lists hold one item for each split. Arrays of residuals run through all the splits.
    """

    gaps: GapShape
    seed: int
    dtype: np.dtype
    folds: list[Fold]
    trains: list[Observations]
    tests: list[Entries]
    test_groups: list[Array]
    """Labels that are equal for entries whose errors move together. No two splits share one."""
    offsets: Sequence[Offsets] = ()
    """The offsets, if any, that have been subtracted from `trains` and `tests`."""
    before_offsets: "ValidationSet | None" = None
    """The set from which they were subtracted."""

    @classmethod
    def hold_out(
        cls, data: Observations, gaps: GapShape, ordered: Sequence[bool], seed: int
    ) -> Self | None:
        """Split the data until enough groups are held out. Return None if no entry is spare.

        Copies of the gaps can miss the observations, or take all that a slice holds. Scattered
        entries serve then, and in the last resort those that nothing else in their sample predicts.
        """
        scattered = GapShape((1,) * len(data.shape))
        return (
            cls._split(data, gaps, ordered, seed)
            or cls._split(data, scattered, ordered, seed)
            or cls._split(data, scattered, [True, *ordered[1:]], seed)
        )

    @classmethod
    def _split(
        cls, data: Observations, gaps: GapShape, ordered: Sequence[bool], seed: int
    ) -> Self | None:
        share = min(tuning.VALIDATION_SHARE, tuning.SAMPLE_SIZE / data.count)
        # Each split costs as much as the first, so together they get a budget of entries.
        most_splits = np.clip(tuning.SPLIT_ENTRIES // data.count, 1, tuning.MOST_SPLITS)

        folds = []
        trains = []
        tests = []
        test_groups = []
        n_groups = 0
        for number in range(round(1 / tuning.VALIDATION_SHARE)):
            fold = gaps.fold(seed, share, number)
            train = data.without(fold)
            test = _predictable(data.sample(fold), train, ordered)
            if not (len(test.values) and train.count):
                continue
            folds.append(fold)
            trains.append(train)
            tests.append(test)
            test_groups.append(n_groups + gaps.groups(test.indices))
            n_groups = int(test_groups[-1].max()) + 1
            if n_groups >= tuning.ENOUGH_GROUPS or len(tests) == most_splits:
                break
        if not tests:
            return None
        return cls(gaps, seed, data.dtype, folds, trains, tests, test_groups)

    def minus(self, offsets: Sequence[Offsets]) -> Self:
        """Return the same splits, each with its own `offsets` subtracted."""
        trains = list(map(Offsets.subtract_from, offsets, self.trains))
        tests = list(map(Offsets.subtract_from_entries, offsets, self.tests))
        return replace(self, trains=trains, tests=tests, offsets=offsets, before_offsets=self)

    def drop_training_data(self) -> None:
        """Free the memory of the training data, once no more models are to be fitted."""
        self.trains.clear()
        if self.before_offsets is not None:
            self.before_offsets.drop_training_data()

    @cached_property
    def entries(self) -> Entries:
        """The validation entries of all the splits."""
        return Entries.join(self.tests)

    @cached_property
    def groups(self) -> Array:
        return np.concatenate(self.test_groups)

    @cached_property
    def weights(self) -> Array:
        """The weights of the entries, scaled to sum to one."""
        return self.entries.weights / self.entries.weights.sum()

    @cached_property
    def variation(self) -> float:
        """The spread of the values: what a model that explains nothing would leave."""
        values = self.entries.values
        return self.spread(values - np.median(values))

    @property
    def least_level(self) -> float:
        """The noise level below which a fit is lost in rounding."""
        return 1e-6 if self.dtype == np.float32 else 1e-9

    @property
    def precision(self) -> float:
        """The size below which errors count as none."""
        return 5 * self.least_level

    def residuals(self, models: list[Factors]) -> Array:
        """Return the errors of one model for each split."""
        pairs = zip(models, self.tests, strict=True)
        fitted = [model_at(model, test.indices.T) for model, test in pairs]
        return self.entries.values - np.concatenate(fitted)

    def spread(self, residuals: Array) -> float:
        """Return the typical size of the residuals."""
        return float(np.sqrt(self.weights @ residuals**2))

    def gain(self, new: Array, old: Array) -> Gain:
        """Return how much less the `new` residuals lose than the `old`."""
        return paired_gain(new, old, self.weights, self.groups)
