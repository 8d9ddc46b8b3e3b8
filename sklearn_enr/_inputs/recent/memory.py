"""Recent steps as a plain array, with their times and the labels of their series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..._enr.units import along
from ..._filling.adapting import Moved
from ..._search.task import LabelKind
from ..._stored import stored
from ..._typing import Array
from ..arrays.containers import plain_labels
from ..arrays.tensors import TensorInput
from ..labels.grid import Grid
from ..labels.stamps import Stamps, whole_as_integers
from .batches import DatedBatch

Labels = Sequence[Sequence[Any]]
"""Those of each mode. Time has none."""

# Times that are within this share of a step are one.
_JITTER = 0.1


def positions(labels: Sequence[Any], among: Sequence[Any]) -> Array:
    """-1 for a label that is not there."""
    places = {label: place for place, label in enumerate(among)}
    return np.array([places.get(label, -1) for label in labels], int)


@stored("memory")
@dataclass(frozen=True)
class Memory:
    """`values` has a slice along `mode` for each of the `times`, which rise."""

    mode: int
    step: float
    names: Sequence[str | None]
    kinds: Sequence[LabelKind]
    labels: Labels
    times: Array
    local: Array
    values: Array
    time_kind: str = "f"
    """NumPy's kind for the caller's times. Dates and durations are held here in seconds."""
    calendar: str = ""
    """As in `Stamps`."""

    def _at(self, steps: Array | slice) -> tuple[Any, ...]:
        return (*[slice(None)] * self.mode, steps)

    def take(self, steps: Array | slice) -> "Memory":
        values = self.values[self._at(steps)].copy()
        return replace(self, times=self.times[steps], local=self.local[steps], values=values)

    def counts(self, mode: int) -> Array:
        """For each label of `mode`, the number of steps at which it has a reading."""
        others = tuple(j for j in range(self.values.ndim) if j not in (mode, self.mode))
        seen = ~np.isnan(self.values).all(others, keepdims=True)
        return seen.sum(self.mode).ravel()

    @property
    def series_modes(self) -> list[int]:
        return [mode for mode in range(self.values.ndim) if mode != self.mode]

    def without_empty_steps(self) -> "Memory":
        return self.take(np.flatnonzero(~np.isnan(self.values).all(tuple(self.series_modes))))

    def labels_with_readings(self) -> Labels:
        labels: list[list[Any]] = [[] for _ in self.labels]
        for mode in self.series_modes:
            labels[mode] = list(compress(self.labels[mode], self.counts(mode)))
        return labels

    def with_labels(self, labels: Labels) -> "Memory":
        """With these series, in this order. One that it does not have is empty."""
        values = self.values
        for mode in self.series_modes:
            empty = np.full([1 if j == mode else n for j, n in enumerate(values.shape)], np.nan)
            padded = np.concatenate([values, empty.astype(values.dtype)], mode)
            values = padded.take(positions(labels[mode], self.labels[mode]), mode)
        return replace(self, labels=labels, values=values)

    def with_time_at(self, mode: int) -> "Memory":
        """The same series, with time as that mode."""
        order = self.series_modes
        order.insert(mode, self.mode)
        return replace(
            self,
            mode=mode,
            names=[self.names[j] for j in order],
            kinds=[self.kinds[j] for j in order],
            labels=[self.labels[j] for j in order],
            values=self.values.transpose(order),
        )

    def _snapped(self, batch: DatedBatch, times: Array) -> Array:
        """The batch's times, moved onto any that are a moment away, unless cells would collide."""
        union = np.union1d(self.times, times)
        starts = np.r_[True, np.diff(union) > _JITTER * self.step]
        groups = np.cumsum(starts) - 1
        representatives = union[starts]
        # A remembered time stands for its group.
        representatives[groups[np.searchsorted(union, self.times)]] = self.times
        snapped = representatives[groups[np.searchsorted(union, times)]]

        steps = np.unique(snapped, return_inverse=True)[1][batch.codes[self.mode]]
        along_rows = [codes for codes in batch.codes if codes.shape == steps.shape]
        along_rows = [steps if codes is batch.codes[self.mode] else codes for codes in along_rows]
        n_cells = np.unique(np.reshape(along_rows, (len(along_rows), -1)), axis=1).shape[1]
        return snapped if n_cells == steps.size else times

    def merged(self, batch: DatedBatch, values: Array) -> tuple["Memory", tuple[Array, ...]]:
        """With the batch's `values` in place of any that it had there, and where they are now."""
        assert batch.times is not None and batch.local is not None
        labels: list[list[Any]] = [[] for _ in self.labels]
        cells = list(batch.codes)
        for mode in self.series_modes:
            own = batch.labels[mode]
            assert own is not None
            labels[mode] = list(dict.fromkeys([*self.labels[mode], *own]))
            cells[mode] = positions(own, labels[mode])[batch.codes[mode]]

        own_times = self._snapped(batch, batch.times)
        times = np.union1d(self.times, own_times)
        old_steps = np.searchsorted(times, self.times)
        new_steps = np.searchsorted(times, own_times)
        cells[self.mode] = new_steps[batch.codes[self.mode]]
        local = np.empty(len(times))
        local[new_steps] = batch.local
        local[old_steps] = self.local

        earlier = self.with_labels(labels).values
        shape = [len(times) if mode == self.mode else n for mode, n in enumerate(earlier.shape)]
        joined = np.full(shape, np.nan, np.result_type(earlier, values))
        joined[self._at(old_steps)] = earlier
        joined[tuple(cells)] = values
        merged = replace(self, labels=labels, times=times, local=local, values=joined)
        if batch.key is not None and batch.key.stamps is not None:
            stamps = batch.key.stamps
            merged = replace(merged, time_kind=stamps.times.dtype.kind, calendar=stamps.calendar)
        return merged, tuple(cells)

    def dates(self, times: Array) -> Array:
        """Some times as a user would write them."""
        if self.time_kind == "f":
            return whole_as_integers(times)
        if self.calendar:
            import cftime

            return cftime.num2date(times, "seconds since 1970-01-01", self.calendar)
        return np.round(1e6 * times).astype(np.int64).astype(f"{self.time_kind}8[us]")

    def spaced(self) -> tuple[TensorInput, Array]:
        """As an input with room for the steps that are absent, and where its own steps lie."""
        width = self.values.size / len(self.times)
        grid = Grid.of(Stamps(self.times, self.local), self.step, width)
        clock = grid.clock._replace(in_seconds=self.time_kind != "f")
        shape = [len(clock.local) if j == self.mode else n for j, n in enumerate(self.values.shape)]
        values = np.full(shape, np.nan, self.values.dtype)
        values[self._at(grid.places)] = self.values

        labels = [np.array(own) for own in self.labels]
        labels[self.mode] = plain_labels(self.dates(clock.local))
        # A pause is no gap that anyone will ask to have filled, so validation must not imitate it.
        has_a_row = np.isin(np.arange(len(clock.local)), grid.places)
        present = None if has_a_row.all() else along(has_a_row, self.mode, values.ndim)
        window = TensorInput.of_array(
            values,
            names=self.names,
            labels=labels,
            kinds=self.kinds,
            clocks={self.mode: clock},
            present=present,
        )
        return window, grid.places

    def for_a_fit_of(
        self, labels: Labels, time_mode: int | None = None
    ) -> tuple[TensorInput, list[Array]]:
        """As the input of a model with these series, and where its own slices lie there.

        The model may have time as another mode.
        """
        if time_mode is None:
            time_mode = self.mode
        window, steps = self.with_labels(labels).with_time_at(time_mode).spaced()
        if time_mode != 0:
            # The model has a factor for other steps, and must learn one for these.
            new_steps = np.full(window.shape[time_mode], -1)
            moved = Moved(np.arange(window.shape[0]), {time_mode: new_steps})
            window = window.with_axes(moved=moved)
        places = [positions(self.labels[mode], labels[mode]) for mode in self.series_modes]
        places.insert(time_mode, steps)
        return window, places
