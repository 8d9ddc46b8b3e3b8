"""One mode of the tensor, in the caller's terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._filling.clock import Clock
from ..._search.task import LabelKind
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
    """The step of dates that are spaced by their times, in seconds."""
    clock: Clock | None = None
    """The clock of those dates, if they are one of a panel's keys."""
    kind: LabelKind = "unknown"
    """What the labels say about the order of the slices."""
    zone: str = ""
    """The time zone of dates that had one. Their labels are in UTC."""

    @classmethod
    def of_labels(
        cls, name: Any, labels: Array, kind: LabelKind = "unknown", zone: str = ""
    ) -> "Mode":
        """Make a mode that has one slice for each of the `labels`, in their order."""
        return cls(name, labels, np.arange(len(labels)), kind=kind, zone=zone)

    @property
    def length(self) -> int:
        return int(self.places.max()) + 1


def modes_of_axes(
    names: Sequence[Any], labels: Sequence[Array | None], shape: Sequence[int]
) -> list[Mode]:
    """Return a mode for each of the caller's axes. One with no labels is labelled by position."""
    modes = []
    for name, own, length in zip(names, labels, shape, strict=True):
        modes.append(Mode.of_labels(name, np.arange(length) if own is None else own))
    return modes
