"""One column of labels, and its translation to positions along a mode."""

import datetime
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ..._filling import Labels
from ..._threads import chunks
from ..._typing import Array
from ..arrays.containers import plain_labels
from ..arrays.numbers import is_instance
from .order import places_of_objects


class Column(NamedTuple):
    """Keys as `labels[codes]`. Unless they are `ordered` as given, the labels are sorted."""

    labels: Array
    codes: Array
    ordered: bool = False
    nominal: bool = False
    """Whether the keys were given as unordered categories."""
    places: Array | None = None
    """What sorts the labels truly, if they were objects with an order and are now strings."""
    zone: str = ""
    """The time zone of dates that had one. Their labels are in UTC."""

    def in_use(self) -> "Column":
        """This column with each code once."""
        present = np.zeros(len(self.labels), bool)
        present[self.codes] = True
        return self._replace(codes=np.flatnonzero(present))


def _missing_key(name: str, row: int, value: object) -> ValueError:
    return ValueError(
        f"X has a missing key: {value!r} in row {row} of column {name} (a key cannot be NaN, inf "
        "or None). Drop that row, or give it a label."
    )


def _typed(labels: Any, name: str) -> Array:
    """Distinct labels as numbers, dates or strings, so that they sort and store plainly."""
    if getattr(labels.dtype, "tz", None) is not None:
        return plain_labels(labels)
    if is_instance(labels, "pandas", "PeriodIndex"):
        labels = labels.to_timestamp()
    array = np.asarray(labels)
    if array.dtype != object:
        return array
    if all(isinstance(label, int | float | np.number | np.bool_) for label in array):
        numbers = np.array(array.tolist())
        if len(np.unique(numbers)) < len(array):
            raise ValueError(
                f"Column {name} of X holds numbers that no one type tells apart, such as "
                f"{max(array, key=abs)}. Convert them to text."
            )
        return numbers
    if all(isinstance(label, datetime.date | np.datetime64) for label in array):
        utc = [
            d.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(d, "tzinfo", None) else d
            for d in array
        ]
        return np.array(utc, "datetime64[us]")
    strings = (
        array.astype(str) if all(isinstance(label, str) for label in array) else plain_labels(array)
    )
    if len(np.unique(strings)) < len(array):
        raise ValueError(
            f"Column {name} of X mixes labels that read alike, such as 1 and '1'. Give it one type."
        )
    return strings


def _zone(labels: Any, name: str) -> str:
    if (zone := getattr(labels.dtype, "tz", None)) is not None:
        return str(zone)
    if labels.dtype.kind != "O" or not len(labels) or not isinstance(labels[0], datetime.date):
        return ""
    zones = {str(getattr(label, "tzinfo", None) or "") for label in labels}
    if "" in zones and len(zones) > 1:
        raise ValueError(f"Column {name} of X mixes times with and without a zone. Give all one.")
    return max(zones)


def _factorize_integers(keys: Array) -> tuple[Array, Array] | None:
    """By table look-up, in linear time, if the range is not much wider than the column."""
    low, high = int(keys.min()), int(keys.max())
    if high - low > 4 * len(keys) or high >= 2**63:
        return None
    present = np.zeros(high - low + 1, bool)
    parts = chunks(len(keys), 2**18)
    for part in parts:
        present[keys[part].astype(np.int64) - low] = True
    positions = np.cumsum(present) - 1
    positions = positions.clip(0).astype(np.min_scalar_type(positions[-1]))
    codes = np.concatenate([positions[keys[part].astype(np.int64) - low] for part in parts])
    return (np.flatnonzero(present) + low).astype(keys.dtype), codes


def factorize_objects(keys: Array, name: str) -> tuple[Array, Array]:
    seen: dict[object, int] = {}
    try:
        codes = np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.int64, len(keys))
    except TypeError as failure:
        raise TypeError(
            f"Column {name} of X holds an object that is not a label ({failure}): each argument "
            "must be a string, a date or a number."
        ) from None
    return np.fromiter(seen, object, len(seen)), codes


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label) or label in (np.inf, -np.inf)
    except TypeError:  # pandas.NA has no truth value.
        return True


def _factorize_foreign(keys: Any, name: str) -> Column:
    if keys.null_count():
        raise _missing_key(name, int(keys.is_null().arg_true()[0]), None)
    if keys.dtype not in (nw.Categorical, nw.Enum):
        zone = getattr(keys.dtype, "time_zone", None) or ""
        return factorize(keys.to_numpy(), name)._replace(zone=zone)
    column = factorize(np.fromiter(keys.to_list(), object, len(keys)), name)
    if not nw.is_ordered_categorical(keys):
        return column._replace(nominal=True)
    levels = keys.dtype.categories if keys.dtype == nw.Enum else keys.cat.get_categories().to_list()
    labels = _typed(np.array(levels, object), name)
    return Column(labels, positions_in(labels, column.labels, name)[column.codes], True)


def factorize(keys: Any, name: str) -> Column:
    """A column of keys, from a pandas or narwhals Series, or a NumPy array."""
    if isinstance(keys, nw.Series):
        return _factorize_foreign(keys, name)
    nominal = False
    if is_instance(keys, "pandas", "Series"):
        if (absent := keys.isna().to_numpy()).any():
            raise _missing_key(name, int(absent.argmax()), keys.iloc[absent.argmax()])
        if getattr(keys.dtype, "ordered", False):
            levels, codes = keys.cat.categories, keys.cat.codes.to_numpy()
            return Column(_typed(levels, name), codes, True, zone=_zone(levels, name))
        if isinstance(keys.dtype, np.dtype) and keys.dtype.kind in "iu":
            return factorize(keys.to_numpy(), name)
        codes, labels = keys.factorize()
        if nominal := hasattr(labels, "categories"):
            labels = labels.astype(labels.categories.dtype)
        if zone := getattr(getattr(labels.dtype, "pyarrow_dtype", None), "tz", None):
            labels = labels.astype(f"datetime64[{labels.dtype.pyarrow_dtype.unit}, {zone}]")
    elif keys.dtype.kind in "iu" and len(keys) and (quick := _factorize_integers(keys)):
        return Column(*quick)
    elif keys.dtype == object:
        labels, codes = factorize_objects(keys, name)
    else:
        labels, codes = np.unique(keys, return_inverse=True)
    if labels.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {name} of X holds {labels[0]}.")
    if labels.dtype.kind in "fOmM":
        for position, label in enumerate(labels):
            if _is_missing(label):
                raise _missing_key(name, int((codes == position).argmax()), label)
    typed = _typed(labels, name)
    places = places_of_objects(labels) if family(typed) == "text" else None
    order = np.argsort(typed, kind="stable")
    return Column(
        typed[order],
        order.argsort().astype(np.min_scalar_type(len(order)))[codes],
        nominal=nominal,
        places=None if places is None else places[order],
        zone=_zone(labels, name),
    )


def family(labels: Array) -> str:
    kind = labels.dtype.kind
    return "numbers" if kind in "biuf" else {"M": "dates", "m": "durations"}.get(kind, "text")


def _search(known: Array, labels: Array) -> tuple[Array, Array]:
    """The first position in `known` of each label, and the number of times that it is there."""
    order = np.argsort(known, kind="stable")
    first, last = (np.searchsorted(known[order], labels, side) for side in ("left", "right"))  # type: ignore[call-overload]
    return order[first.clip(max=len(known) - 1)], last - first


def positions_in(known: Array, labels: Array, name: str) -> Array:
    """Where each label is among the `known` ones; -1 if it is not."""
    if not len(labels):
        return np.empty(0, int)
    if family(labels) != family(known):
        raise ValueError(
            f"Column {name} of X holds {family(labels)}, such as {labels[0].item()!r}, but held "
            f"{family(known)} in fit. Convert it to the same type."
        )
    given, possible = labels, np.ones(len(labels), bool)
    floats = [a.dtype for a in (known, labels) if a.dtype.kind == "f"]
    if floats:
        # A number that has been through the shorter type matches only when rounded to it.
        shorter = min(floats, key=lambda dtype: dtype.itemsize)
        with np.errstate(over="ignore"):
            known, labels = known.astype(shorter), labels.astype(shorter)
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


def place(column: Column, known: Array, name: str) -> Labels:
    """The column's labels among the `known` ones of a fit."""
    positions, line = positions_in(known, column.labels, name), None
    if interpolates(known):
        common = np.concatenate([known, column.labels]).astype(float)
        line = common[: len(known)], common[len(known) :]
    return Labels(column.codes, positions, line)
