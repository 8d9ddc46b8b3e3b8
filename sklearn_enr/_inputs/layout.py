"""One axis of the caller's as one mode with even steps, or as several modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .. import _tuning as tuning
from .._filling.adapting import Moved
from .._filling.apply import OnSamples
from .._filling.categories import Categories
from .._filling.clock import Clock
from .._search.task import LabelKind
from .._stored import stored
from .._typing import Array, Factors, Tensor
from .arrays.containers import Container
from .arrays.numbers import check_fits_in_memory
from .arrays.tensors import DenseInput, LazyInput, TensorInput, sample_batches
from .labels.mode import Mode
from .labels.stamps import whole_as_integers

T = TypeVar("T")


@stored("layout")
@dataclass(frozen=True)
class Layout:
    """Where each slice along the caller's `axis` lies in the tensor."""

    axis: int
    modes: Sequence[Mode]
    codes: Sequence[Array]
    """For each of the `modes`, every slice's place."""
    zone: str = ""
    """Of the dates of a series, as in `Stamps`."""

    def spliced(self, by_axis: Sequence[T], own: Sequence[T]) -> list[T]:
        """Something for each mode of the tensor, from the same for each axis and for each key."""
        return [*by_axis[: self.axis], *own, *by_axis[self.axis + 1 :]]

    def shape_by_axis(self, shape: Sequence[int]) -> list[int]:
        """The length of each of the caller's axes, from the tensor's `shape`."""
        return [*shape[: self.axis], len(self.codes[0]), *shape[self.axis + len(self.modes) :]]

    def modes_from(self, by_axis: Sequence[Mode]) -> list[Mode]:
        """The tensor's modes, from one for each of the caller's axes."""
        if len(self.modes) > 1:
            own = [
                replace(mode, labels=whole_as_integers(mode.labels)) if mode.step else mode
                for mode in self.modes
            ]
            return self.spliced(by_axis, own)
        # A series keeps no labels of its own: they are those of the caller's axis.
        labels = by_axis[self.axis].labels
        return self.spliced(by_axis, [replace(self.modes[0], labels=labels, places=self.codes[0])])

    def by_axis(self, factors: Factors) -> Factors:
        """The same CP model, with a factor for each of the caller's axes."""
        end = self.axis + len(self.modes)
        rows = [f[codes] for f, codes in zip(factors[self.axis : end], self.codes, strict=True)]
        return [*factors[: self.axis], np.prod(rows, axis=0), *factors[end:]]


class LaidOutInput(TensorInput):
    """A `flat` input in host memory, as the tensor that a `layout` makes of it."""

    layout: Layout

    def __init__(
        self,
        flat: DenseInput,
        layout: Layout,
        kinds: list[LabelKind],
        clocks: dict[int, Clock],
        moved: Moved | None = None,
    ) -> None:
        self.moved = moved
        self.flat, self.layout, self.kinds, self.own_clocks = flat, layout, kinds, clocks
        self.container, self.given_shape, self.dtype = flat.container, flat.given_shape, flat.dtype
        self.lengths = [mode.length for mode in layout.modes]
        self.shape = tuple(layout.spliced(flat.shape, self.lengths))
        self.axes, self.roles = flat.axes, flat.roles

    def mode_orders(self) -> list[LabelKind]:
        return self.layout.spliced(self.flat.mode_orders(), self.kinds)

    def clocks(self, skip: int | None = None) -> dict[int, Clock]:
        others = self.flat.clocks(skip=self.layout.axis)
        by_axis = [others.get(axis) for axis in range(self.axes)]
        own = [self.own_clocks.get(k) for k in range(len(self.lengths))]
        return {j: c for j, c in enumerate(self.layout.spliced(by_axis, own)) if c is not None}

    @property
    def is_dense(self) -> bool:
        cells = np.prod(self.shape, dtype=float)
        most = max(tuning.CELLS_PER_ENTRY * self.flat.values.size, tuning.CHEAP_CELLS)
        return len(self.lengths) == 1 or bool(cells <= most)

    def present(self) -> Array | None:
        if not self.is_dense or len(self.layout.codes[0]) == np.prod(self.lengths):
            return None
        present = np.zeros(self.lengths, bool)
        present[tuple(self.layout.codes)] = True
        return present.reshape(self.layout.spliced([1] * self.axes, self.lengths))

    def categories(self) -> Categories | None:
        by_row = self.flat.categories()
        if by_row is None or not self.is_dense:
            return None
        codes = np.full((*self.lengths, len(by_row.n_levels)), -1, np.int16)
        codes[tuple(self.layout.codes)] = by_row.codes
        return by_row._replace(codes=codes)

    def _locate(self, samples: slice) -> tuple[Any, tuple[Any, ...]]:
        """Which of the caller's slices some samples hold, and where among those samples."""
        codes = list(self.layout.codes)
        rows: Any = slice(None)
        if samples.stop - samples.start < self.shape[0]:
            rows = np.flatnonzero((codes[0] >= samples.start) & (codes[0] < samples.stop))
            codes = [codes[0][rows] - samples.start, *(each[rows] for each in codes[1:])]
        return rows, (*[slice(None)] * self.layout.axis, *codes)

    def _scatter(self, samples: slice) -> Array:
        shape = (samples.stop - samples.start, *self.shape[1:])
        check_fits_in_memory(shape)
        rows, where = self._locate(samples)
        values = np.full(shape, np.nan, self.dtype)
        values[where] = self.flat.values[rows]
        return values

    @cached_property
    def _values(self) -> Array:
        return self._scatter(slice(0, self.shape[0]))

    def _samples(self, samples: slice) -> Array:
        return self._values[samples] if self.is_dense else self._scatter(samples)

    def dense(self) -> Array | None:
        return self._values if self.is_dense else None

    def cells(self, indices: Array) -> Array:
        """The tensor's indices for some of the caller's."""
        own = [codes[indices[:, self.layout.axis]] for codes in self.layout.codes]
        return np.stack(self.layout.spliced(list(indices.T), own), 1)

    def entries(self) -> tuple[Tensor, Tensor]:
        indices, values = self.flat.entries()
        return self.cells(indices), values

    def empty_samples(self) -> Array:
        empty = self.flat.empty_samples()
        if self.layout.axis:
            return empty
        return np.setdiff1d(self.layout.codes[0][empty], np.delete(self.layout.codes[0], empty))

    def map_samples(
        self, function: OnSamples, trailing_shape: Sequence[int], together: bool
    ) -> Tensor:
        batches = sample_batches(self.shape, together or bool(self.layout.axis))
        return np.concatenate([function(self._samples(rows), rows) for rows in batches])

    def map_cells(self, function: OnSamples, copies: Sequence[int], together: bool) -> Tensor:
        count = int(np.prod(copies))
        result = np.empty((*self.flat.shape, count), self.dtype)
        for samples in sample_batches(self.shape, together or bool(self.layout.axis)):
            values = self._samples(samples)
            rows, where = self._locate(samples)
            mapped = self.owner.deliver(function(values, samples), self.dtype.name)
            stacked = mapped.reshape(len(values), count, *self.shape[1:])
            result[rows] = np.moveaxis(stacked, 1, -1)[where]
        return np.moveaxis(result, -1, 1).reshape(len(result), *copies, *self.given_shape[1:])


class LazyLaidOutInput(LazyInput):
    """A Dask array with one axis of dates, which has room for those that are absent."""

    layout: Layout

    def __init__(self, flat: LazyInput, layout: Layout, clocks: dict[int, Clock]) -> None:
        import dask.array as da

        axis = layout.axis
        values = flat.floats()
        # Every absent date takes one empty slice, which is put after the caller's.
        empty = da.full_like(da.take(values, [0], axis), np.nan)
        origins = np.full(layout.modes[0].length, flat.shape[axis])
        origins[layout.codes[0]] = np.arange(flat.shape[axis])
        spaced = da.take(da.concatenate([values, empty], axis), origins, axis)
        spaced = spaced.rechunk({axis: math.ceil(len(origins) / values.numblocks[axis])})
        super().__init__(Container(spaced), None, None)
        self.container = flat.container
        self.given_shape = flat.given_shape
        self.layout = layout
        self._flat = flat
        self._clocks = flat.clocks(skip=axis) | {axis + k: clock for k, clock in clocks.items()}

    def mode_orders(self) -> list[LabelKind]:
        return self.layout.spliced(self._flat.mode_orders(), ["time"])

    def clocks(self, skip: int | None = None) -> dict[int, Clock]:
        return self._clocks

    def map_cells(self, function: OnSamples, copies: Sequence[int], together: bool) -> Tensor:
        import dask.array as da

        result = self.map_samples(function, (*copies, *self.shape[1:]), together)
        axis = self.layout.axis
        if axis > 0:
            axis += len(copies)
        result = da.take(result, self.layout.codes[0], axis)
        result = result.rechunk({axis: self._flat.array.chunks[self.layout.axis]})
        return result.reshape(len(result), *copies, *self.given_shape[1:])
