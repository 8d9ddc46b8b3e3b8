"""A key: one column of labels, and its translation to positions along a mode."""

from typing import Any, NamedTuple

import numpy as np

from ..._filling import Placement
from ..._typing import Array
from ..tables.columns import TableColumn
from .stamps import Stamps


class Key(NamedTuple):
    """A column whose rows hold `labels[codes]`. The labels are sorted, unless `ordered`."""

    source: TableColumn
    labels: Array
    codes: Array
    ordered: bool = False
    """Whether the caller declared the order of the labels."""
    nominal: bool = False
    """Whether the labels are known to have no order."""
    places: Array | None = None
    """These sort the labels truly, if those were objects with an order and are now strings."""
    zone: str = ""
    """The time zone of dates that had one. Their labels are in UTC."""
    stamps: Stamps | None = None
    """The labels as times, if this key orders the rows of a table."""
    undated: Array | None = None
    """This mask is True in the rows that had no time, and were given one far from the others."""
    counts_visits: bool = False
    """Whether the labels count the rows of each series, in the order of their times."""

    @classmethod
    def of_times(cls, source: TableColumn, stamps: Stamps) -> "Key":
        """Make a key of times from `stamps`, which has one for each row."""
        labels, firsts, codes = np.unique(stamps.times, return_index=True, return_inverse=True)
        return cls(source, labels, codes, zone=stamps.zone, stamps=stamps.take(firsts))

    @classmethod
    def of_distinct(cls, name: Any, labels: Array) -> "Key":
        """Make a key that has one row for each of the `labels`."""
        return cls(TableColumn(name, None), labels, np.arange(len(labels)))

    @property
    def name(self) -> Any:
        return self.source.name

    def detached(self) -> "Key":
        """Return this key without the caller's column, so that it is cheap to keep or to send."""
        return self._replace(source=self.source._replace(series=None))

    def in_use(self) -> "Key":
        """Return this key with each of its codes once."""
        present = np.zeros(len(self.labels), bool)
        present[self.codes] = True
        return self._replace(codes=np.flatnonzero(present))

    def of_rows(self, rows: Array) -> "Key":
        """Return the key of the rows in a mask, for counting. Its `source` still has them all."""
        if rows.all():
            return self
        return self._replace(codes=self.codes[rows]).without_unused_labels()

    def without_unused_labels(self) -> "Key":
        used, codes = np.unique(self.codes, return_inverse=True)
        places = None if self.places is None else self.places[used]
        stamps = None if self.stamps is None else self.stamps.take(used)
        return self._replace(labels=self.labels[used], codes=codes, places=places, stamps=stamps)

    def as_time(self) -> "Key":
        """Return this key with its labels as its times, if they are numbers."""
        if self.labels.dtype.kind not in "iuf":
            return self
        numbers = self.labels[self.codes].astype(float)
        return Key.of_times(self.source, Stamps(numbers, numbers))

    def positions_in(self, known: Array) -> Array:
        """Return where each of its labels is among the `known` ones; -1 if it is not."""
        return positions_in(known, self.labels, repr(self.name))

    def placed_among(self, known: Array) -> Placement:
        """Place its rows among the `known` labels of a fit."""
        positions = self.positions_in(known)
        if not interpolates(known):
            return Placement(self.codes, positions)
        common = np.concatenate([known, self.labels]).astype(float)
        return Placement(self.codes, positions, (common[: len(known)], common[len(known) :]))


def family(labels: Array) -> str:
    """Return the kind of some labels. Those of different kinds are never the same."""
    kind = labels.dtype.kind
    if kind in "biuf":
        return "numbers"
    return {"M": "dates", "m": "durations"}.get(kind, "text")


def _search(known: Array, labels: Array) -> tuple[Array, Array]:
    """Return the first position in `known` of each label, and how many times it is there."""
    order = np.argsort(known, kind="stable")
    first = np.searchsorted(known[order], labels, "left")
    last = np.searchsorted(known[order], labels, "right")
    return order[first.clip(max=len(known) - 1)], last - first


def positions_in(known: Array, labels: Array, name: str) -> Array:
    """Return where each label is among the `known` ones; -1 if it is not.

    A number matches itself in any other type, and so does a date or a duration in any other unit.
    """
    if not (len(labels) and len(known)):
        return np.full(len(labels), -1)
    if family(labels) != family(known):
        raise ValueError(
            f"Column {name} of X holds {family(labels)}, such as {labels[:1].tolist()[0]!r}, but "
            f"held {family(known)} in fit. Convert it to the same type."
        )
    given = labels
    possible = np.ones(len(labels), bool)
    floats = [array.dtype for array in (known, labels) if array.dtype.kind == "f"]
    if floats:
        # A number that has been through the shorter type matches only when rounded to it.
        shorter = min(floats, key=lambda dtype: dtype.itemsize)
        with np.errstate(over="ignore"):
            known = known.astype(shorter)
            labels = labels.astype(shorter)
    elif {known.dtype.kind, labels.dtype.kind} == {"i", "u"}:
        # NumPy would search these as floats, in which large integers coincide.
        labels = labels.astype(known.dtype)
        possible = (labels.astype(given.dtype) == given) & ((labels < 0) == (given < 0))
    positions, counts = _search(known, labels)
    if (counts > 1).any():
        raise ValueError(
            f"Column {name} of X holds {given[counts.argmax()]} as {given.dtype}, which cannot "
            "tell apart the labels of fit. Keep the column in the type that it had then."
        )
    return np.where(possible & (counts > 0), positions, -1)


def interpolates(known: Array) -> bool:
    """Whether a new label has a place between these."""
    return family(known) != "text" and bool((known[1:] > known[:-1]).all())
