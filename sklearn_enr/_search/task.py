"""What a fit is asked to do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeAlias

from .._backend import NUMPY, backend_of, move
from .._enr.task import CPTask
from .._filling.categories import Categories
from .._filling.clock import Clock
from .._filling.groups import Groups
from .._typing import Array, Tensor

LabelKind: TypeAlias = Literal["time", "none", "unknown", "variables"]
"""What a mode's labels are: time that runs one way; unordered; perhaps ordered; or variables."""


@dataclass(frozen=True, kw_only=True)
class Task(CPTask):
    """Some data, and all else that their fit depends on."""

    labels: Sequence[LabelKind]
    tensor: Tensor | None = None
    """The data as a dense tensor, if they are one, on the backend that does the arithmetic."""
    clocks: Mapping[int, Clock] = field(default_factory=dict)
    categories: Categories | None = None
    groups: Groups | None = None
    named_columns: bool = False
    """Whether the data are a matrix whose columns have names."""
    named_samples: bool = False
    """Whether a later batch will show which of these samples it holds."""
    present: Array | None = None
    """A mask that is false in cells that the caller has no place for, which no one will fill."""
    on_keys: bool = False
    """Whether the data are a long table, and predictions will be asked for by keys alone."""
    in_ensemble: bool = False
    """A member of an ensemble validates and calibrates, whatever its settings."""

    @property
    def values(self) -> Callable[[], Array] | None:
        """A function that gives the `tensor` in NumPy. From a GPU, each call makes a copy."""
        if self.tensor is None:
            return None
        return partial(move, self.tensor, NUMPY)

    def take(self, samples: Array) -> Tensor:
        """Return these sorted samples of the `tensor`. If they are all of it, it is not copied."""
        assert self.tensor is not None
        if len(samples) == len(self.tensor):
            return self.tensor
        return self.tensor[backend_of(self.tensor).send(samples)]

    @property
    def has_named_variables(self) -> bool:
        return "variables" in self.labels

    @property
    def validates(self) -> bool:
        return self.settings.leaves_a_choice or self.in_ensemble or bool(self.settings.local)
