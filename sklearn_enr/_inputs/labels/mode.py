"""One mode of the tensor, in the caller's terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._filling.clock import Clock
from ..._stored import stored
from ..._typing import Array


@stored("key mode")
@dataclass(frozen=True)
class Mode:
    """The slice `places[i]` has the label `labels[i]`. Absent dates have a slice but no label."""

    name: Any
    labels: Array
    places: Array
    step: float = 0.0
    """Of dates that are spaced by their times, in seconds."""
    clock: Clock | None = None
    """Theirs, if they are one of a panel's keys."""

    @property
    def length(self) -> int:
        return int(self.places.max()) + 1


def modes_of_axes(
    names: Sequence[Any], labels: Sequence[Array | None], shape: Sequence[int]
) -> list[Mode]:
    """A mode for each of the caller's axes. One that has no labels is labelled by position."""
    modes = []
    for name, own, length in zip(names, labels, shape, strict=True):
        positions = np.arange(length)
        modes.append(Mode(name, positions if own is None else own, positions))
    return modes
