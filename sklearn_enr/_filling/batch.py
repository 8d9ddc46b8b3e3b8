"""Some samples that are filled together."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from .._backend import Backend, backend_of, for_arithmetic, move
from .._observations import Observations, observe_tensor
from .._typing import Array, Tensor
from .categories import Categories
from .clock import Clock
from .groups import Groups


@dataclass(frozen=True)
class Batch:
    """Some samples, with NaN in their gaps. `backend` does the arithmetic on them."""

    values: Tensor
    backend: Backend
    dated: bool = False
    """Whether the samples' labels are times, in order."""
    clocks: Mapping[int, Clock] = field(default_factory=dict)
    categories: Categories | None = None
    places: Array | None = None
    """The place in the fit of each named sample, or -1 if it is new."""
    groups: Groups | None = None

    @property
    def owner(self) -> Backend:
        """The backend that holds the values."""
        return backend_of(self.values)

    @cached_property
    def on_host(self) -> Array:
        return self.owner.fetch(self.values)

    @cached_property
    def tensor(self) -> Tensor:
        """The values on the `backend`, in single or double precision."""
        return move(for_arithmetic(self.values), self.backend)

    @cached_property
    def data(self) -> Observations:
        return observe_tensor(self.backend, self.tensor)

    def like_values(self, result: Tensor) -> Tensor:
        """Return `result` with the backend and type of the values."""
        return self.owner.deliver(result, self.owner.dtype_name(self.values))
