"""What every way to fill a gap is given, and what it must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from ..._backend import Backend, backend_of
from ..._enr.model import Model
from ..._enr.structure import Structure
from ..._typing import Array, Tensor
from ..categories import Categories
from ..clock import Clock
from ..groups import Groups

T = TypeVar("T")

CP = "cp"
"""The name of the CP model in a blend. Every blend has it, and it can fill every cell."""


@dataclass(frozen=True)
class FillerInput:
    """Some samples. Each variable has about centre 0 and scale 1."""

    tensor: Tensor
    """The samples, with NaN in the gaps, on the backend that does the arithmetic."""
    low_rank: Callable[[], Tensor]
    """A function that gives the CP model of these samples, on the same scale and backend."""
    model: Model
    scores: Array
    """These samples' scores in the model."""
    structure: Structure
    """The structure as it applies to these samples, since a series may arrive out of order."""
    clocks: Mapping[int, Clock]
    categories: Categories | None = None
    places: Array | None = None
    """The place in the fit of each named sample, or -1 if it is new."""
    groups: Groups | None = None
    wanted: Array | None = None
    """A mask of the only cells whose fills will be read, in case a filler can save time by that."""
    learned: Mapping[str, "Filler"] = field(default_factory=dict)
    """While a blend learns, these are the fillers that have done so already."""
    is_a_trial: bool = False
    """Whether a lesson on every entry will follow, so that what only bands need can wait."""
    _results: dict[Callable[..., Any], Any] = field(default_factory=dict, init=False)

    def once(self, compute: Callable[["FillerInput"], T]) -> T:
        """Compute or recall what a function or a filler's method makes of these samples."""
        if compute not in self._results:
            self._results[compute] = compute(self)
        return self._results[compute]

    @cached_property
    def values(self) -> Array:
        """The samples in NumPy. From a GPU that takes a copy, so `propose` should do without."""
        return self.backend.fetch(self.tensor)

    @property
    def backend(self) -> Backend:
        return backend_of(self.tensor)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def in_order(self) -> bool:
        """Whether each sample follows on from the last."""
        return self.structure.ordered[0]

    @property
    def is_a_table(self) -> bool:
        """Whether the samples are independent rows, and their columns have no order either."""
        return len(self.shape) == 2 and not any(self.model.ordered)


class Hints(NamedTuple):
    """What the parameters and the search have to say about the fillers to try."""

    cycles: Sequence[Any] = ()
    """The `Cycle`s that may be in the data."""
    cycles_are_given: bool = False


class Proposal(NamedTuple):
    """A place in the blend, and the fillers that compete for it. They have yet to learn."""

    name: str
    candidates: Sequence["Filler"]
    margin: float | None = None
    """The share of the error that the best must save. With None, the one candidate is just added,
    and validation only decides its weight."""
    is_dear: bool = False
    """Whether the filler learns so slowly that it is added only once the scale has been chosen."""


class Filler(ABC):
    """A way to fill gaps. A subclass is a frozen, `stored` dataclass of plain arrays."""

    fallback: ClassVar[str] = CP
    """The filler that stands in where this one has nothing to say."""
    prior: ClassVar[float] = 1.0
    """The filler's weight, relative to the others', until the validation entries show better."""
    simple_name: ClassVar[str | None] = None
    """The name under which `summary` lists the filler among the methods to beat, if it does."""

    @classmethod
    @abstractmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        """Propose what is worth trying on these data, if anything. It must be cheap."""

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "Filler | None":
        """Return a copy that has learned from `data`, or None if they hold too little.

        One round is enough to compare rivals. A later call goes on from what is known.
        """
        return self

    @abstractmethod
    def fill(self, data: FillerInput, rough: bool = False) -> Tensor:
        """Return an array shaped like the values, with each gap filled, or NaN if it cannot be.

        It may be in NumPy or on the backend of the data. A `rough` fill is only compared with
        others, and may trade precision for time.
        """

    def draw(
        self, data: FillerInput, spreads: Array, rng: np.random.Generator
    ) -> Iterator[Array] | None:
        """Return an endless iterator of simulated errors, or None if the filler cannot simulate.

        They show which errors move together. Their sizes are set afterwards, from the bands.
        `spreads` are the typical errors, for a filler that does not know its own.
        """
        return None

    def is_a_model_of(self, data: FillerInput) -> bool:
        """Whether it knows the whole distribution of these gaps, and not only their fills.

        Bands then follow its `spread`, and draws are its `completions`.
        """
        return False

    def spread(self, data: FillerInput) -> Array:
        """Return an array like that of `fill`, with the standard deviation of each gap."""
        raise NotImplementedError

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        """Yield endless copies of the values, with their gaps drawn."""
        raise NotImplementedError

    def lapsed_columns(self, data: FillerInput) -> Array:
        """List the columns that it filled in validation, and can say nothing of in these samples.

        Their bands are then at least as wide as the model of the gaps would make them.
        """
        return np.empty(0, int)

    def adapt(self, mode: int, data: FillerInput | None) -> "Filler | None":
        """Return the filler for other slices of `mode`, such as new places, or None if it fails.

        `data` are samples that have those slices, unless they are too large to hold.
        """
        return self

    @property
    def uses_categories(self) -> bool:
        """Whether a table's categories inform its fills."""
        return False

    @property
    def periods(self) -> dict[int, int]:
        """The length of each cycle that the fills draw on, by mode."""
        return {}

    def describe(self) -> str:
        """Name the filler for `summary`. A mode's number in braces is replaced by its name."""
        return type(self).__name__
