"""Pseudo-random subsets of entries, decided by their indices alone.

Because membership is a hash of the index, every container, backend and partitioning of the same
data is split the same way, and no mask is stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backend import Backend
from .._typing import Array, Tensor

_PRIME = 2**31 - 1


@dataclass(frozen=True)
class Fold:
    """The `number`-th of the disjoint subsets that each hold `share` of the entries.

    The modes in `along` are left out of the hash, so the fold holds whole fibres along them.
    """

    seed: int
    share: float
    number: int = 0
    along: tuple[int, ...] = ()

    def tables(self, shape: Sequence[int], backend: Backend) -> list[Tensor]:
        """A random integer for each index of each mode."""
        return [
            backend.send(
                np.random.default_rng([self.seed, mode]).integers(_PRIME, size=length)
                * (mode not in self.along)
            )
            for mode, length in enumerate(shape)
        ]

    def holds(self, table_sums: Tensor) -> Tensor:
        """Which entries belong, given sums of their integers from `tables`, which it overwrites."""
        # Squaring breaks the additive structure, which would otherwise be a low-rank pattern.
        residue = table_sums
        residue %= _PRIME
        residue *= residue
        residue %= _PRIME
        low, high = (int(n * self.share * _PRIME) for n in (self.number, self.number + 1))
        return (residue >= low) & (residue < high)


class Sample(NamedTuple):
    """A bounded number of entries, on the host."""

    indices: Array
    values: Array
    weights: Array

    def take(self, which: Array) -> "Sample":
        return Sample(*(column[which] for column in self))

    @staticmethod
    def join(samples: Sequence["Sample"]) -> "Sample":
        return Sample(*map(np.concatenate, zip(*samples, strict=True)))
