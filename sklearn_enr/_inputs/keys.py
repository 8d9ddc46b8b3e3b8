"""One column of labels, and its translation to positions along a mode."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._threads import chunks
from .._typing import Array
from .containers import plain_labels
from .numbers import is_instance


class Column(NamedTuple):
    """Keys as `labels[codes]`. Unless they are `ordered` as given, the labels are sorted."""

    labels: Array
    codes: Array
    ordered: bool = False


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
        return np.array(array.tolist())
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


def _factorize_objects(keys: Array, name: str) -> tuple[Array, Array]:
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


def factorize(keys: Any, name: str) -> Column:
    """A column of keys, from a pandas Series or a NumPy array."""
    if is_instance(keys, "pandas", "Series"):
        if (absent := keys.isna().to_numpy()).any():
            raise _missing_key(name, int(absent.argmax()), keys.iloc[absent.argmax()])
        if getattr(keys.dtype, "ordered", False):
            return Column(_typed(keys.cat.categories, name), keys.cat.codes.to_numpy(), True)
        if isinstance(keys.dtype, np.dtype) and keys.dtype.kind in "iu":
            return factorize(keys.to_numpy(), name)
        codes, labels = keys.factorize()
        if hasattr(labels, "categories"):
            labels = labels.astype(labels.categories.dtype)
    elif keys.dtype.kind in "iu" and len(keys) and (quick := _factorize_integers(keys)):
        return Column(*quick)
    elif keys.dtype == object:
        labels, codes = _factorize_objects(keys, name)
    else:
        labels, codes = np.unique(keys, return_inverse=True)
    if labels.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {name} of X holds {labels[0]}.")
    if labels.dtype.kind in "fOmM":
        for position, label in enumerate(labels):
            if _is_missing(label):
                raise _missing_key(name, int((codes == position).argmax()), label)
    labels = _typed(labels, name)
    order = np.argsort(labels, kind="stable")
    return Column(labels[order], order.argsort().astype(np.min_scalar_type(len(order)))[codes])


def _family(labels: Array) -> str:
    kind = labels.dtype.kind
    return "numbers" if kind in "biuf" else {"M": "dates", "m": "durations"}.get(kind, "text")


def positions_in(known: Array, labels: Array, name: str) -> Array:
    """Where each label is among the `known` ones; -1 if it is not."""
    if len(labels) and _family(labels) != _family(known):
        raise ValueError(
            f"Column {name} of X holds {_family(labels)}, such as {labels[0].item()!r}, but held "
            f"{_family(known)} in fit. Convert it to the same type."
        )
    order = np.argsort(known, kind="stable")
    nearest = order[np.searchsorted(known, labels, sorter=order).clip(max=len(known) - 1)]
    return np.where(known[nearest] == labels, nearest, -1)


def rows_for(labels: Array, known: Array, factor: Array, smooth: bool, name: str) -> Array:
    """The rows of `factor` for `labels`. An unknown label gets the mean row.

    In a smooth mode of numbers or dates it is interpolated from its neighbours instead.
    """
    positions = positions_in(known, labels, name)
    rows, unknown = factor[positions], positions < 0
    if smooth and _family(known) != "text" and (known[1:] > known[:-1]).all():
        common = np.concatenate([known, labels[unknown]]).astype(float)
        place = np.interp(common[len(known) :], common[: len(known)], np.arange(len(known)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        rows[unknown] = factor[below] + (place - below)[:, None] * (factor[above] - factor[below])
    else:
        rows[unknown] = factor.mean(axis=0)
    return rows


def merge_labels(columns: Sequence[Column], keep_unused: bool) -> Array:
    """The labels of a mode, from each partition's column, where `codes` lists those in use."""
    if columns[0].ordered and all(np.array_equal(c.labels, columns[0].labels) for c in columns):
        used = np.unique(np.concatenate([column.codes for column in columns]))
        return columns[0].labels if keep_unused else columns[0].labels[used]
    return np.unique(np.concatenate([c.labels[c.codes] for c in columns if len(c.codes)]))
