"""Subsets of entries, decided by their indices alone.

Membership is a function of a sum of integers, one for each of an entry's indices. So every
container, backend and partitioning of the same data is split the same way, and no mask is stored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY, Backend, backend_of
from .._compiling import compiled, kernel
from .._typing import Array, Tensor

_PRIME = 2**31 - 1
# A stencil's cell rides in the low bits of a sum, under the hash.
MOST_STENCIL_CELLS = 2**20


def without(values: Tensor, cells: Tensor) -> Tensor:
    """Return a copy with NaN at these flat positions, which are on the same backend."""
    backend = backend_of(values)
    hidden = backend.copy(values, backend.dtype(values))
    hidden.reshape(-1)[cells] = np.nan
    return hidden


def _plain_hashes_within(sums: Tensor, low: int, high: int) -> Tensor:
    # NumPy vectorizes division by a constant, but not the remainder.
    residue = sums
    residue -= residue // _PRIME * _PRIME
    residue *= residue
    residue -= residue // _PRIME * _PRIME
    return (residue >= low) & (residue < high)


@compiled
def _remainder(number: int) -> int:
    """Return the remainder by the prime, of a number below its square. Its shifts vectorize."""
    folded = (number & _PRIME) + (number >> 31)
    return folded - _PRIME if folded >= _PRIME else folded


@kernel(_plain_hashes_within)
def _hashes_within(sums: Array, low: int, high: int) -> Array:
    """Mark the `sums` whose square, modulo the prime, is at least `low` and below `high`.

    Squaring breaks their additive structure, which would otherwise be a low-rank pattern.
    """
    within = np.empty(len(sums), np.bool_)
    for t in range(len(sums)):
        residue = _remainder(sums[t]) & _PRIME
        square = _remainder(residue * residue)
        within[t] = (square >= low) & (square < high)
    return within


@dataclass(frozen=True)
class Fold:
    """The `number`-th of the disjoint random subsets that each hold `share` of the entries.

    It holds whole fibres along the modes in `along`, and whole boxes with the sides in `patch`.
    """

    seed: int
    share: float
    number: int = 0
    along: tuple[int, ...] = ()
    patch: tuple[int, ...] = ()
    ties: tuple[int, ...] = ()
    """Each slice of the last mode is held together with the one that it names here, if any do."""

    def _table(self, mode: int, length: int) -> Array:
        # The indices in one side of a patch share an integer.
        side = self.patch[mode] if self.patch else 1
        if mode in self.along or side >= length > 1:
            return np.zeros(length, np.int64)
        rng = np.random.default_rng([self.seed, mode])
        return rng.integers(_PRIME, size=-(-length // side)).repeat(side)[:length]

    def tables(self, shape: Sequence[int], backend: Backend) -> list[Tensor]:
        """Draw an integer for each index of each mode."""
        tables = [self._table(mode, length) for mode, length in enumerate(shape)]
        if self.ties:
            tables[-1] = tables[-1][list(self.ties)]
        return [backend.send(table) for table in tables]

    def holds(self, table_sums: Tensor) -> Tensor:
        """Mark the entries that belong by their sums from `tables`, which it may overwrite."""
        low = int(self.number * self.share * _PRIME)
        high = int((self.number + 1) * self.share * _PRIME)
        return _hashes_within(table_sums.reshape(-1), low, high).reshape(table_sums.shape)

    def mask(
        self, shape: Sequence[int], samples: Array | slice = slice(None), backend: Backend = NUMPY
    ) -> Tensor:
        """Mark the fold's cells, in a tensor that has only these samples."""
        first, *rest = self.tables(shape, NUMPY)
        return self.holds(sum(map(backend.send, np.ix_(first[samples], *rest))))

    def cells(
        self, shape: Sequence[int], samples: Array | slice = slice(None), backend: Backend = NUMPY
    ) -> Tensor:
        """Return the flat positions of the cells that `mask` marks."""
        return backend.xp.where(self.mask(shape, samples, backend).reshape(-1))[0]

    def contains(self, indices: Array, shape: Sequence[int]) -> Array:
        """Mark which of the entries at these `indices` belong."""
        pairs = zip(self.tables(shape, NUMPY), indices.T, strict=True)
        return self.holds(sum(table[index] for table, index in pairs))

    def hide(self, values: Tensor) -> Tensor:
        """Copy a whole tensor, with NaN in the cells that belong."""
        return without(values, self.cells(values.shape, backend=backend_of(values)))


def without_folds(
    values: Tensor, folds: Sequence[Fold], shape: Sequence[int], samples: Array
) -> Tensor:
    """Copy the `values` of some `samples` of a tensor, with NaN in the cells of the `folds`."""
    backend = backend_of(values)
    cells = [fold.cells(shape, samples, backend) for fold in folds]
    return without(values, backend.xp.concatenate(cells))


@dataclass(frozen=True, eq=False)
class StencilFold(Fold):
    """The entries of a `Fold` that lie under a boolean `stencil`, which tiles the tensor.

    Its `share` is that of the patches, and must be below 1.
    """

    stencil: Array = field(kw_only=True)

    def _table(self, mode: int, length: int) -> Array:
        stride = math.prod(self.stencil.shape[mode + 1 :])
        cells = np.arange(length) % self.stencil.shape[mode] * stride
        return super()._table(mode, length) * MOST_STENCIL_CELLS + cells

    def holds(self, table_sums: Tensor) -> Tensor:
        stencil = backend_of(table_sums).send(self.stencil.reshape(-1))
        under = stencil[table_sums & (MOST_STENCIL_CELLS - 1)]
        return under & super().holds(table_sums // MOST_STENCIL_CELLS)


@dataclass(frozen=True, eq=False)
class Window(Fold):
    """The entries in a `box`, which is one slice a mode."""

    seed: int = 0
    share: float = 0.0
    box: tuple[slice, ...] = field(kw_only=True)

    def _table(self, mode: int, length: int) -> Array:
        outside = np.ones(length, np.int64)
        outside[self.box[mode]] = 0
        return outside

    def holds(self, table_sums: Tensor) -> Tensor:
        return table_sums == 0


class Entries(NamedTuple):
    """A bounded number of entries, on the host."""

    indices: Array
    values: Array
    weights: Array

    def take(self, which: Array) -> "Entries":
        return Entries(*(column[which] for column in self))

    @staticmethod
    def join(samples: Sequence["Entries"]) -> "Entries":
        return Entries(*map(np.concatenate, zip(*samples, strict=True)))
