"""The labels of a running model's series. Batches may give the same ones in different types."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ..labels.keys import family, positions_in

SeriesLabels = Sequence[Sequence[Any]]
"""The labels of each mode. Time has none."""


def labels_of(array: Array) -> list[Any]:
    """List some labels. They stay NumPy's scalars where Python's would lose their type."""
    if array.dtype.kind in "fmM" and array.dtype != np.float64:
        return list(array)
    return array.tolist()


def positions(labels: Sequence[Any], among: Sequence[Any]) -> Array:
    """Return the position of each label, or -1 for one that is not there."""
    places = {label: place for place, label in enumerate(among)}
    return np.array([places.get(label, -1) for label in labels], int)


def as_known(labels: Sequence[Any], known: Iterable[Any], name: str) -> list[Any]:
    """Replace each of some labels of one type by the `known` label that it stands for, if any."""
    by_type = defaultdict(list)
    for label in dict.fromkeys(known):
        by_type[np.asarray(label).dtype.kind, type(label)].append(label)

    given = np.array(labels)
    result = list(labels)
    # The earliest series go last, and so have the last word.
    for candidates in reversed(by_type.values()):
        typed = np.array(candidates)
        if family(typed) == family(given) != "text":
            places = positions_in(typed, given, name)
        else:
            # A header that has been through a file has the text "7" for the number 7.
            places = positions(_as_text(given), _as_text(typed))
        for number in np.flatnonzero(places >= 0):
            result[number] = candidates[places[number]]
    return result


def _as_text(labels: Array) -> list[str]:
    return [str(label) for label in labels.tolist()]
