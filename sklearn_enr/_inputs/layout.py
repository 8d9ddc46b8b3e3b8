"""One axis of the caller's as one mode with even steps, or as several modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._filling.categories import Categories
from .._stored import stored
from .._typing import Array, Factors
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
    """The place of every slice in each of the `modes`."""

    @property
    def lengths(self) -> list[int]:
        return [mode.length for mode in self.modes]

    @property
    def is_panel(self) -> bool:
        return len(self.modes) > 1

    @property
    def zone(self) -> str:
        """The time zone of the dates, or an empty string if they have none."""
        return max(mode.zone for mode in self.modes)

    def cells(self, indices: Array) -> Array:
        """Return the tensor's indices of the cells that have these `indices` for the caller."""
        own = [codes[indices[:, self.axis]] for codes in self.codes]
        return np.stack(self.spliced(list(indices.T), own), 1)

    def present(self, n_axes: int) -> Array | None:
        """Return a mask of the places that the caller has a slice for, unless that is all of them.

        The mask broadcasts to the tensor of an input with so many axes.
        """
        if len(self.codes[0]) == math.prod(self.lengths):
            return None
        present = np.zeros(self.lengths, bool)
        present[tuple(self.codes)] = True
        return present.reshape(self.spliced([1] * n_axes, self.lengths))

    def scatter(self, by_row: Categories | None) -> Categories | None:
        """Put the categories of a table's rows at the places of those rows."""
        if by_row is None:
            return None
        codes = np.full((*self.lengths, len(by_row.n_levels)), -1, np.int16)
        codes[tuple(self.codes)] = by_row.codes
        return by_row._replace(codes=codes)

    def spliced(self, by_axis: Sequence[T], own: Sequence[T]) -> list[T]:
        """Return an item for each mode of the tensor, from those for each axis and for each key."""
        return [*by_axis[: self.axis], *own, *by_axis[self.axis + 1 :]]

    def shape_by_axis(self, shape: Sequence[int]) -> list[int]:
        """Return the length of each of the caller's axes, from the tensor's `shape`."""
        return [*shape[: self.axis], len(self.codes[0]), *shape[self.axis + len(self.modes) :]]

    def modes_from(self, by_axis: Sequence[Mode]) -> list[Mode]:
        """Return the tensor's modes, from one for each of the caller's axes."""
        if self.is_panel:
            own = [
                replace(mode, labels=whole_as_integers(mode.labels)) if mode.step else mode
                for mode in self.modes
            ]
            return self.spliced(by_axis, own)
        # A series keeps no labels of its own: they are those of the caller's axis.
        labels = by_axis[self.axis].labels
        return self.spliced(by_axis, [replace(self.modes[0], labels=labels, places=self.codes[0])])

    def by_axis(self, factors: Factors) -> Factors:
        """Return the same CP model, with a factor for each of the caller's axes."""
        end = self.axis + len(self.modes)
        rows = [f[codes] for f, codes in zip(factors[self.axis : end], self.codes, strict=True)]
        return [*factors[: self.axis], np.prod(rows, axis=0), *factors[end:]]
