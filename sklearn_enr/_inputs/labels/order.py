"""The true order of some labels, and what they say about the order of their mode.

A label's *place* is a number, a date or a duration that sorts as the label should.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from ..._search.task import LabelKind
from ..._typing import Array
from ..arrays.numbers import is_instance
from .dates import (
    CLOCK_FORMATS,
    DATE_FORMATS,
    FREE,
    ISO,
    QUARTERS,
    date_readings,
    likely_readings,
    parse_date,
)

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_YEAR = re.compile(r"(18|19|20|21)\d\d")
_INTERVAL = re.compile(r"[(\[]([^,]+),[^,]+[)\]]")
_DATE_FORMATS = [*DATE_FORMATS, *CLOCK_FORMATS, QUARTERS, "%b", "%B"]


def in_utc(date: Any) -> Any:
    """Return a date that has a time zone as the time in UTC, with no zone. Others are unchanged."""
    if getattr(date, "tzinfo", None) is None:
        return date
    return date.astimezone(datetime.UTC).replace(tzinfo=None)


def _place(label: Any) -> Any:
    if isinstance(label, Enum):
        return label.value if isinstance(label.value, Real) else list(type(label)).index(label)
    if is_instance(label, "pandas", "Interval"):
        return _place(label.left)
    if is_instance(label, "pandas", "Period"):
        return _place(label.start_time)
    if isinstance(label, datetime.time):
        label = datetime.datetime.combine(datetime.date.min, label, None) - datetime.datetime.min
    if isinstance(label, datetime.date | np.datetime64):
        return np.array(in_utc(label), "datetime64[us]")[()]
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return np.timedelta64(label, "us")
    if isinstance(label, Real | Decimal):
        return float(label)
    raise ValueError(f"{label!r} has no order.")


def _places(labels: Any, place: Callable[[Any], Any]) -> Array | None:
    """Return every label's place, if all have places of one kind."""
    with suppress(ValueError, OverflowError):
        places = [place(label) for label in labels]
        if len({type(place) for place in places}) == 1:
            return np.array(places)
    return None


def places_of_objects(labels: Any) -> Array | None:
    """Return the places of intervals, decimals, enums, periods, dates, times and durations."""
    return _places(labels, _place)


def places_of_text(labels: Array) -> Array | None:
    """Return the places of text that can be read in only one way: as numbers or as ISO dates."""
    texts = np.char.strip(labels.astype(str)).tolist()
    numbers = _places(texts, float)
    if numbers is not None:
        return None if np.isnan(numbers).any() else numbers
    return _dates(texts, ISO)


def _left_end(text: str) -> float:
    match = _INTERVAL.fullmatch(text)
    if match is None:
        raise ValueError(f"{text!r} is no interval.")
    return float(match[1])


def _dates(texts: Sequence[str], form: str) -> Array | None:
    return _places(texts, lambda text: _place(parse_date(text, form)))


def _counters(texts: Sequence[str]) -> Array | None:
    """Return the one number that varies among labels such as "week 9" and "week 10"."""
    pieces = [_NUMBER.split(text) for text in texts]
    if len(set(map(len, pieces))) > 1:
        return None
    varying = [column for column in zip(*pieces, strict=True) if len(set(column)) > 1]
    return _places(varying[0], float) if len(varying) == 1 else None


def infer_places(labels: Array, name: str) -> Array | None:
    """Return the places of text with a known order: other dates, intervals, or counters."""
    texts = np.char.strip(labels.astype(str)).tolist()
    attempts = {form: _dates(texts, form) for form in _DATE_FORMATS}
    readings = {form: dates for form, dates in attempts.items() if dates is not None}
    readings = likely_readings(readings)
    if not readings:
        dates = _dates(texts, FREE)
        if dates is not None:
            return dates
    if len({dates.argsort().tobytes() for dates in readings.values()}) > 1:
        raise ValueError(
            f"Column {name} of X is a smooth mode, but the order of dates such as {texts[-1]!r} "
            f"depends on their format: {' or '.join(readings)}. Convert them to dates, as with "
            "pandas.to_datetime(column, format=...)."
        )
    if readings:
        return next(iter(readings.values()))
    ends = _places(texts, _left_end)
    return _counters(texts) if ends is None else ends


def is_monotonic(places: Array) -> bool:
    return bool((places[1:] >= places[:-1]).all() or (places[1:] <= places[:-1]).all())


def is_time(places: Array | None) -> bool:
    """Whether these are dates or durations that run one way."""
    if places is None or places.dtype.kind not in "mM" or not len(places):
        return False
    return is_monotonic(places) and bool(places[0] != places[-1])


def order_of_index(index: Any) -> LabelKind:
    """Return what a pandas index says about the order of its mode, as the caller arranged it."""
    if index is None:
        return "unknown"
    if is_instance(index, "xarray", "CFTimeIndex") or is_instance(
        index, "pandas", "DatetimeIndex", "PeriodIndex"
    ):
        places = np.asarray(index.asi8).view("m8[us]")
    else:
        places = np.asarray(index)
    if places.dtype == object:
        return "time" if is_time(places_of_objects(places)) else "unknown"
    return "time" if is_time(places) else "unknown"


def is_a_header_of_times(names: Sequence[Any]) -> bool:
    """Whether a table's columns are named by years, or by dates in text, that run one way."""
    return _are_times(tuple(str(name).strip() for name in names))


# Every call of `transform` asks about the same header, and trying each format takes milliseconds.
@lru_cache(maxsize=16)
def _are_times(texts: tuple[str, ...]) -> bool:
    if all(_YEAR.fullmatch(text) for text in texts):
        return is_time(np.array(texts, "datetime64[Y]"))
    readings = date_readings(texts).values()
    return any(None not in dates and is_time(places_of_objects(dates)) for dates in readings)
