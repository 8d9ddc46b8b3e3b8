"""What a running model keeps between calls, and when it is due to be fitted again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._filling.categories import Categories
from ..._inputs.recent import Memory
from ..._inputs.recent.labels import SeriesLabels
from ..._stored import stored
from ..._typing import Array
from ..fitted import Fitted

# So many steps are remembered, or so many of the longest cycle if that is more.
_STEPS = 2000
_CYCLES = 6
# Many series get fewer steps, to keep within this many cells, but no fewer than these.
_MOST_CELLS = 1_000_000
_FEWEST_STEPS = 100
_FEWEST_CYCLES = 3
# So many rows are remembered where they have no dates.
_ROWS = 5000
# The model is fitted again when this share of the remembered rows is new. The cost of a fit is thus
# spread over as many rows as it has seen, over four.
_NEW_SHARE = 0.25
# A new series joins the main fit when it has readings at this share of the steps.
_SETTLED_SHARE = 0.5


def _is_due(n_new: int, n_remembered: int, n_fitted: int, capacity: int) -> bool:
    """A fit is never replaced by one that has much less to go on."""
    has_enough = n_remembered >= min(n_fitted, capacity)
    return has_enough and n_new >= _NEW_SHARE * n_remembered


@stored("running on rows")
@dataclass(frozen=True)
class RecentRows:
    """The latest samples, where they have no dates."""

    values: Array
    codes: Array | None
    """The codes of a table's categories."""
    n_new: int = 0

    @property
    def capacity(self) -> int:
        width = int(np.prod(self.values.shape[1:]))
        return int(np.clip(_MOST_CELLS // width, _FEWEST_STEPS, _ROWS))

    def with_batch(self, values: Array, categories: Categories | None) -> "RecentRows":
        codes = None
        if categories is not None and (self.codes is not None or not len(self.values)):
            parts = [categories.codes] if self.codes is None else [self.codes, categories.codes]
            codes = np.concatenate(parts)[-self.capacity :].copy()
        joined = np.concatenate([self.values, values])[-self.capacity :].copy()
        return RecentRows(joined, codes, self.n_new + len(values))

    def is_due(self, n_fitted: int) -> bool:
        return _is_due(self.n_new, len(self.values), n_fitted, self.capacity)


@stored("newcomers")
@dataclass(frozen=True)
class Newcomers:
    """A fit of its own for series that the main one does not know, so that they cannot harm it."""

    fitted: Fitted
    time_mode: int
    """Which of its modes is time."""
    labels: SeriesLabels
    """The series that it knows, in the order of the memory's modes."""
    n_readings: int
    """How many steps with a reading the least known of them had."""


@stored("running on dates")
@dataclass(frozen=True)
class RecentSteps:
    """The latest steps of some dated series."""

    memory: Memory
    labels: SeriesLabels
    """The series of the main fit. One that had no reading then is None, and counts as new."""
    by_position: SeriesLabels
    """The series of the first fit, which a batch with no labels is taken to have."""
    zone: str
    """The time zone of the first fit's dates, as in `Stamps`."""
    n_new: int = 0
    newcomers: Newcomers | None = None

    def capacity(self, periods: Sequence[int]) -> int:
        period = max(periods, default=0)
        width = math.prod(len(self.labels[mode]) for mode in self.memory.series_modes)
        affordable = max(_MOST_CELLS // width, _FEWEST_STEPS, _FEWEST_CYCLES * period)
        return min(max(_STEPS, _CYCLES * period), affordable)

    def remembering(self, memory: Memory, periods: Sequence[int]) -> "RecentSteps":
        """Keep the latest steps of a `memory` that a batch has joined, less any empty series."""
        # Weeks of empty rows would otherwise push out the readings that the next fit needs.
        memory = memory.without_empty_steps().take(slice(-self.capacity(periods), None))
        n_new = self.n_new + len(np.setdiff1d(memory.times, self.memory.times))
        return replace(self, memory=memory.with_labels(memory.labels_with_readings()), n_new=n_new)

    def knowing_only(self, labels: SeriesLabels) -> "RecentSteps":
        """Record that the main fit had readings of these series alone."""
        known = []
        for fitted, own in zip(self.labels, map(set, labels), strict=True):
            known.append([label if label in own else None for label in fitted])
        return replace(self, labels=known)

    def is_due(self, n_fitted: int, periods: Sequence[int]) -> bool:
        times = self.memory.times
        if not len(times):
            return False
        # The fit counts the steps that had no row, and the memory does not.
        spanned = round((times[-1] - times[0]) / self.memory.step) + 1
        n_fitted = n_fitted * len(times) // max(min(spanned, 2 * len(times)), len(times))
        return _is_due(self.n_new, len(times), n_fitted, self.capacity(periods))

    def settled_labels(self) -> SeriesLabels:
        """Return the series for the next main fit: its own, and any that are new no more."""
        memory = self.memory
        labels: list[list[Any]] = [[] for _ in memory.labels]
        for mode in memory.series_modes:
            is_settled = memory.counts(mode) >= _SETTLED_SHARE * len(memory.times)
            pairs = zip(memory.labels[mode], is_settled, strict=True)
            labels[mode] = [label for label, ok in pairs if ok or label in self.labels[mode]]
        return labels

    def readings_of_newcomers(self, memory: Memory) -> list[int]:
        """Count the steps with a reading, for each series that the main fit does not know."""
        counts = []
        for mode in memory.series_modes:
            known = set(self.labels[mode])
            pairs = zip(memory.labels[mode], memory.counts(mode).tolist(), strict=True)
            counts += [count for label, count in pairs if label not in known]
        return counts

    def newcomers_for(self, memory: Memory) -> Newcomers | None:
        """Return the newcomers' fit, if there is one that has all the series in `memory`."""
        if self.newcomers is None:
            return None
        for mode in memory.series_modes:
            if not set(memory.labels[mode]) <= set(self.newcomers.labels[mode]):
                return None
        return self.newcomers

    def known_labels(self, mode: int) -> list[Any]:
        """Return the label of every series along `mode` that is remembered or was fitted."""
        labels = [*self.by_position[mode], *self.labels[mode], *self.memory.labels[mode]]
        return [label for label in labels if label is not None]
