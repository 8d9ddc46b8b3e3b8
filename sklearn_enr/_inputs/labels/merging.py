"""The mode of a long table's key: the labels of all its partitions, in their true order."""

from collections.abc import Sequence

import numpy as np

from ..._search.task import LabelKind
from ..._typing import Array
from .keys import Key, family
from .mode import Mode
from .order import infer_places, is_monotonic, is_time, places_of_text


def _declared_labels(keys: Sequence[Key], smooth: bool) -> tuple[Array, LabelKind]:
    """Return the labels of an ordered categorical. Only a smooth mode keeps the unused ones."""
    labels = keys[0].labels
    if not smooth:
        labels = labels[np.unique(np.concatenate([key.codes for key in keys]))]
    return labels, "time" if is_time(labels) else "unknown"


def _places_spelled_by(texts: Array, smooth: bool, name: str) -> Array | None:
    """Return the numbers or dates that sorted `texts` spell, if their mode is to follow those."""
    places = places_of_text(texts)
    if smooth and places is None:
        return infer_places(texts, name)
    if not smooth and places is not None and not is_monotonic(places):
        # Strings stay sorted as `np.unique` and pivot tables sort them.
        return None
    return places


def _sorted_labels(keys: Sequence[Key], smooth: bool) -> tuple[Array, LabelKind]:
    """Return the labels in use, in their true order as far as that is known."""
    in_use = np.concatenate([key.labels[key.codes] for key in keys])
    labels, firsts = np.unique(in_use, return_index=True)
    known = [key.places[key.codes] for key in keys if key.places is not None]
    places: Array | None = labels
    if len(known) == len(keys):
        places = np.concatenate(known)[firsts]
    elif family(labels) == "text":
        places = _places_spelled_by(labels, smooth, repr(keys[0].name))
    if places is None:
        return labels, "none"

    has_an_order = smooth or bool(known)
    if has_an_order:
        arrangement = np.argsort(places, kind="stable")
        labels = labels[arrangement]
        places = places[arrangement]
    if is_time(places):
        return labels, "time"
    if keys[0].nominal and not has_an_order:
        return labels, "none"
    return labels, "unknown"


def merge_keys(keys: Sequence[Key], smooth: bool) -> Mode:
    """Make a mode from the same key of each partition, whose `codes` list the labels in use."""
    keys = [key for key in keys if len(key.codes)]
    first = keys[0]
    families = {family(key.labels) for key in keys}
    if len(families) > 1:
        raise ValueError(
            f"Column {first.name!r} of X mixes {' and '.join(sorted(families))}. Give it one type."
        )
    if first.ordered and all(np.array_equal(key.labels, first.labels) for key in keys):
        labels, kind = _declared_labels(keys, smooth)
    else:
        labels, kind = _sorted_labels(keys, smooth)
    return Mode.of_labels(first.name, labels, kind, first.zone)
