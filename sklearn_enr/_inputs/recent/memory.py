"""Recent steps as a plain array, with their times and the labels of their series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..._enr.units import along
from ..._filling.adapting import Moved
from ..._filling.categories import Categories
from ..._search.task import LabelKind
from ..._stored import stored
from ..._typing import Array
from ..arrays.containers import plain_labels
from ..arrays.tensors import TensorInput
from ..labels.grid import Grid
from ..labels.stamps import Stamps, whole_as_integers
from .batches import DatedBatch
from .labels import SeriesLabels, positions

# Times that are within this share of a step are one.
_JITTER = 0.1


def _take_or(array: Array, places: Array, mode: int, absent: float) -> Array:
    """Take the slices at some `places` along `mode`. At the place -1 they hold `absent`."""
    widths = [(0, int(axis == mode)) for axis in range(array.ndim)]
    return np.pad(array, widths, constant_values=absent).take(places, mode)


@stored("memory")
@dataclass(frozen=True)
class Memory:
    """`values` has a slice along `mode` for each of the `times`, which rise."""

    mode: int
    step: float
    names: Sequence[str | None]
    kinds: Sequence[LabelKind]
    labels: SeriesLabels
    times: Array
    local: Array
    values: Array
    time_kind: str = "f"
    """NumPy's kind for the caller's times. Dates and durations are held here in seconds."""
    calendar: str = ""
    """The calendar of the dates, as in `Stamps`."""
    codes: Array | None = None
    """A table's categories, laid out as in `Categories`."""
    n_levels: Array | None = None

    @property
    def categories(self) -> Categories | None:
        if self.codes is None or self.n_levels is None:
            return None
        return Categories(self.codes, self.n_levels)

    def _with_slices(self, mode: int, places: Array) -> "Memory":
        """Take the values and the codes at some `places` along `mode`. The place -1 is empty."""
        codes = self.codes
        if codes is not None and mode < codes.ndim - 1:
            codes = _take_or(codes, places, mode, -1)
        return replace(self, values=_take_or(self.values, places, mode, np.nan), codes=codes)

    def _spread_over(self, n_steps: int, steps: Array) -> "Memory":
        """Put the values and the codes at these `steps`, among so many that are otherwise empty."""
        places = np.full(n_steps, -1)
        places[steps] = np.arange(len(steps))
        return self._with_slices(self.mode, places)

    def take(self, steps: Array | slice) -> "Memory":
        taken = self._with_slices(self.mode, np.arange(len(self.times))[steps])
        return replace(taken, times=self.times[steps], local=self.local[steps])

    def counts(self, mode: int) -> Array:
        """Count, for each label of `mode`, the steps at which it has a reading."""
        others = tuple(j for j in range(self.values.ndim) if j not in (mode, self.mode))
        seen = ~np.isnan(self.values).all(others, keepdims=True)
        return seen.sum(self.mode).ravel()

    @property
    def series_modes(self) -> list[int]:
        return [mode for mode in range(self.values.ndim) if mode != self.mode]

    def without_empty_steps(self) -> "Memory":
        return self.take(np.flatnonzero(~np.isnan(self.values).all(tuple(self.series_modes))))

    def labels_with_readings(self) -> SeriesLabels:
        labels: list[list[Any]] = [[] for _ in self.labels]
        for mode in self.series_modes:
            labels[mode] = list(compress(self.labels[mode], self.counts(mode)))
        return labels

    def with_labels(self, labels: SeriesLabels) -> "Memory":
        """Return these series, in this order. One that is not remembered is empty."""
        memory = self
        for mode in self.series_modes:
            memory = memory._with_slices(mode, positions(labels[mode], self.labels[mode]))
        return replace(memory, labels=labels)

    def with_time_at(self, mode: int) -> "Memory":
        """Return the same series, with time as that mode. It must be one that lists the rows."""
        order = self.series_modes
        order.insert(mode, self.mode)
        codes = self.codes
        if codes is not None:
            codes = np.moveaxis(codes, self.mode, mode)
        return replace(
            self,
            mode=mode,
            names=[self.names[j] for j in order],
            kinds=[self.kinds[j] for j in order],
            labels=[self.labels[j] for j in order],
            values=self.values.transpose(order),
            codes=codes,
        )

    def _snapped(self, batch: DatedBatch, times: Array) -> Array:
        """Move the batch's times onto any that are a moment away, unless cells would collide."""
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

    def merged(self, batch: DatedBatch) -> tuple["Memory", tuple[Array, ...]]:
        """Put in the batch's rows, in place of any that were there, and say where they are now."""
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

        merged = self.with_labels(labels)._spread_over(len(times), old_steps)
        values = merged.values.astype(np.result_type(merged.values, batch.values), copy=False)
        values[tuple(cells)] = batch.values
        merged = replace(merged, times=times, local=local, values=values)
        merged = merged._with_categories_of(batch, cells)
        if batch.key is not None and batch.key.stamps is not None:
            stamps = batch.key.stamps
            merged = replace(merged, time_kind=stamps.times.dtype.kind, calendar=stamps.calendar)
        return merged, tuple(cells)

    def _with_categories_of(self, batch: DatedBatch, cells: Sequence[Array]) -> "Memory":
        """Put in the categories of a batch that lies at these `cells`, as far as it has them."""
        given = batch.categories
        if given is None:
            return self
        n_row_modes = batch.n_row_modes
        if self.codes is None:
            codes = np.full((*self.values.shape[:n_row_modes], len(given.n_levels)), -1, np.int16)
        else:
            codes = self.codes.copy()
        rows = [each.reshape(-1, 1) for each in cells[:n_row_modes]]
        codes[(*rows, batch.given_categories)] = given.codes[:, batch.given_categories]
        return replace(self, codes=codes, n_levels=given.n_levels)

    def dates(self, times: Array) -> Array:
        """Return some times as a user would write them."""
        if self.time_kind == "f":
            return whole_as_integers(times)
        if self.calendar:
            import cftime

            return cftime.num2date(times, "seconds since 1970-01-01", self.calendar)
        return np.round(1e6 * times).astype(np.int64).astype(f"{self.time_kind}8[us]")

    def spaced(self) -> tuple[TensorInput, Array]:
        """Return an input with room for absent steps, and where the remembered ones lie in it."""
        width = self.values.size / len(self.times)
        grid = Grid.of(Stamps(self.times, self.local), self.step, width)
        clock = grid.clock._replace(in_seconds=self.time_kind != "f")
        spaced = self._spread_over(len(clock.local), grid.places)

        labels = [np.array(own) for own in self.labels]
        labels[self.mode] = plain_labels(self.dates(clock.local))
        # A pause is no gap that anyone will ask to have filled, so validation must not imitate it.
        has_a_row = np.isin(np.arange(len(clock.local)), grid.places)
        present = None if has_a_row.all() else along(has_a_row, self.mode, self.values.ndim)
        window = TensorInput.of_array(
            spaced.values,
            names=self.names,
            labels=labels,
            kinds=self.kinds,
            clocks={self.mode: clock},
            categories=spaced.categories,
            present=present,
        )
        return window, grid.places

    def for_adapting(
        self, labels: SeriesLabels, fitted: SeriesLabels
    ) -> tuple[TensorInput, list[Array]]:
        """Do as `for_a_fit_of`, for a model that knows the `fitted` series and is to be adapted."""
        window, places = self.for_a_fit_of(labels)
        in_fit = {mode: positions(labels[mode], fitted[mode]) for mode in self.series_modes}
        in_fit[self.mode] = np.full(window.shape[self.mode], -1)
        samples = in_fit.pop(0)
        slices = {}
        for mode, own in sorted(in_fit.items()):
            if mode == self.mode or list(labels[mode]) != list(fitted[mode]):
                slices[mode] = own
        return window.with_axes(moved=Moved(samples, slices)), places

    def for_a_fit_of(
        self, labels: SeriesLabels, time_mode: int | None = None
    ) -> tuple[TensorInput, list[Array]]:
        """Return the input for a model with these series, and where the slices lie in it.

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
