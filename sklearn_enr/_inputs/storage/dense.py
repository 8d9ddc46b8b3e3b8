"""A tensor that is held as one array."""

from dataclasses import dataclass

import numpy as np

from ..._backend import Backend, backend_of
from ..._filling.screening import Screen, SetAside
from ..._observations import Observations, observe_tensor
from ..._typing import Array, Tensor
from .base import MemoryStorage


@dataclass(frozen=True, eq=False)
class DenseStorage(MemoryStorage):
    """An array of floats on any backend, with NaN in its gaps."""

    values: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.owner.dtype(self.values)

    @property
    def dtype_name(self) -> str:
        return self.owner.dtype_name(self.values)

    @property
    def owner(self) -> Backend:
        return backend_of(self.values)

    def dense(self) -> Tensor:
        return self.values

    def samples(self, rows: slice) -> Tensor:
        return self.values[rows]

    def entries(self) -> tuple[Tensor, Tensor]:
        xp = self.owner.xp
        seen = ~xp.isnan(self.values)
        return xp.stack(xp.where(seen), 1), self.values[seen]

    def observe(self, backend: Backend) -> Observations:
        return observe_tensor(backend, self.values)

    def set_aside(self, screen: Screen) -> SetAside:
        return screen.in_tensor(self.values)

    def screened(self, screen: Screen) -> "DenseStorage":
        return DenseStorage(self.set_aside(screen).hidden_in(self.values))

    def empty_samples(self) -> Array:
        gaps = self.owner.xp.isnan(self.values).reshape(self.shape[0], -1)
        return np.flatnonzero(self.owner.fetch(gaps.all(1)))
