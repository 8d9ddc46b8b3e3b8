"""A column of any library and type becomes a `Key`, whose labels are numbers, dates or text."""

import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._threads import chunks
from ..._typing import Array
from ..arrays.containers import plain_labels
from ..libraries import is_instance
from ..tables.columns import TableColumn
from .keys import Key, family
from .objects import factorize_objects
from .order import in_utc, places_of_objects


def _missing_key(name: str, row: int, value: object) -> ValueError:
    return ValueError(
        f"X has a missing key: {value!r} in row {row} of column {name} (a key cannot be NaN, inf "
        "or None). Drop that row, or give it a label."
    )


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label) or label in (np.inf, -np.inf)
    except TypeError:  # pandas.NA has no truth value.
        return True


def _typed(labels: Any, name: str) -> Array:
    """Return distinct labels as numbers, dates or strings, so that they sort and store plainly."""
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
        return np.array([in_utc(date) for date in array], "datetime64[us]")
    strings = plain_labels(array)
    if len(np.unique(strings)) < len(array):
        raise ValueError(
            f"Column {name} of X mixes labels that read alike, such as 1 and '1'. Give it one type."
        )
    return strings


def _zone(labels: Any, name: str) -> str:
    """Return the time zone of some labels, or an empty string if they have none."""
    zone = getattr(labels.dtype, "tz", None)
    if zone is not None:
        return str(zone)
    if labels.dtype.kind != "O" or not len(labels) or not isinstance(labels[0], datetime.date):
        return ""
    zones = {str(getattr(label, "tzinfo", None) or "") for label in labels}
    if "" in zones and len(zones) > 1:
        raise ValueError(f"Column {name} of X mixes times with and without a zone. Give all one.")
    return max(zones)


def _sorted_key(source: TableColumn, labels: Any, codes: Array) -> Key:
    """Check and sort the distinct `labels` of a column whose rows have these `codes`."""
    name = repr(source.name)
    if labels.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {name} of X holds {labels[0]}.")
    if labels.dtype.kind in "fOmM":
        for position, label in enumerate(labels):
            if _is_missing(label):
                raise _missing_key(name, int((codes == position).argmax()), label)
    typed = _typed(labels, name)
    order = np.argsort(typed, kind="stable")
    places = None
    if family(typed) == "text":
        places = places_of_objects(labels)
    if places is not None:
        places = places[order]
    ranks = order.argsort().astype(np.min_scalar_type(len(order)))
    return Key(source, typed[order], ranks[codes], places=places, zone=_zone(labels, name))


def _factorize_integers(items: Array) -> tuple[Array, Array] | None:
    """Find labels and codes in linear time, if the range is not much wider than the column."""
    low = int(items.min())
    high = int(items.max())
    if high - low > 4 * len(items) or high >= 2**63:
        return None
    present = np.zeros(high - low + 1, bool)
    parts = chunks(len(items), 2**18)
    for part in parts:
        present[items[part].astype(np.int64) - low] = True
    positions = np.cumsum(present) - 1
    positions = positions.clip(0).astype(np.min_scalar_type(positions[-1]))
    codes = np.concatenate([positions[items[part].astype(np.int64) - low] for part in parts])
    return (np.flatnonzero(present) + low).astype(items.dtype), codes


def _factorize_array(source: TableColumn, items: Array) -> Key:
    if items.dtype.kind in "iu" and len(items):
        quick = _factorize_integers(items)
        if quick is not None:
            return Key(source, *quick)
    if items.dtype == object:
        labels, codes = factorize_objects(items, repr(source.name))
    else:
        labels, codes = np.unique(items, return_inverse=True)
    return _sorted_key(source, labels, codes)


def _factorize_pandas(source: TableColumn) -> Key:
    series = source.series
    name = repr(source.name)
    absent = series.isna().to_numpy()
    if absent.any():
        raise _missing_key(name, int(absent.argmax()), series.iloc[absent.argmax()])
    if getattr(series.dtype, "ordered", False):
        levels = series.cat.categories
        codes = series.cat.codes.to_numpy()
        return Key(source, _typed(levels, name), codes, ordered=True, zone=_zone(levels, name))
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        return _factorize_array(source, series.to_numpy())

    codes, labels = series.factorize()
    nominal = hasattr(labels, "categories")
    if nominal:
        labels = labels.astype(labels.categories.dtype)
    arrow_type: Any = getattr(labels.dtype, "pyarrow_dtype", None)
    if getattr(arrow_type, "tz", None):
        labels = labels.astype(f"datetime64[{arrow_type.unit}, {arrow_type.tz}]")
    return _sorted_key(source, labels, codes)._replace(nominal=nominal)


def _factorize_foreign(source: TableColumn) -> Key:
    series = source.series
    name = repr(source.name)
    if series.null_count():
        raise _missing_key(name, int(series.is_null().arg_true()[0]), None)
    if series.dtype not in (nw.Categorical, nw.Enum):
        zone = getattr(series.dtype, "time_zone", None) or ""
        return _factorize_array(source, series.to_numpy())._replace(zone=zone)

    key = _factorize_array(source, np.fromiter(series.to_list(), object, len(series)))
    if not nw.is_ordered_categorical(series):
        return key._replace(nominal=True)
    if series.dtype == nw.Enum:
        levels = series.dtype.categories
    else:
        levels = series.cat.get_categories().to_list()
    labels = _typed(np.array(levels, object), name)
    return Key(source, labels, key.positions_in(labels)[key.codes], ordered=True)


def factorize(source: TableColumn) -> Key:
    """Make a key of a column that is a pandas or narwhals Series, or a NumPy array."""
    if isinstance(source.series, nw.Series):
        return _factorize_foreign(source)
    if is_instance(source.series, "pandas", "Series"):
        return _factorize_pandas(source)
    return _factorize_array(source, source.series)
