"""Dates as they are recorded, and the even steps that they lie on or near."""

import datetime
import re
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ... import _tuning as tuning
from ..._filling.clock import DAY, Clock
from ..._typing import Array
from ..arrays.numbers import is_instance
from .keys import factorize_objects
from .order import DATED_FORMATS, iso_datetime

_SECOND = np.timedelta64(1, "s")
# A grid may have this many steps for each stamp, or the second number while it is cheap.
_STEPS_PER_STAMP, _CHEAP_STEPS_PER_STAMP = 4, 16
# A pause is shortened to no fewer steps than this, across which little is remembered.
_LONG_PAUSE = 64
_UNITS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY, "w": 7 * DAY}
_LONG_UNITS = {"sec": "s", "second": "s", "minute": "min", "hour": "h", "day": "d", "week": "w"}


class AmbiguousDatesError(ValueError):
    """Text can be read as dates in more than one way."""


class Stamps(NamedTuple):
    """Dates or durations, with NaT where there is none."""

    times: Array
    """In UTC, if they had a time zone."""
    local: Array

    def take(self, rows: Array) -> "Stamps":
        return Stamps(self.times[rows], self.local[rows])


def _parsed(texts: list[str], name: str) -> list[Any] | None:
    with suppress(ValueError):
        return [iso_datetime(text) for text in texts]
    readings = {}
    for form in DATED_FORMATS:
        with suppress(ValueError):
            readings[form] = [datetime.datetime.strptime(text, form) for text in texts]
    if len(set(map(tuple, readings.values()))) > 1:
        raise AmbiguousDatesError(
            f"Column {name} of X holds dates such as {texts[-1]!r}, in which day and month are "
            f"ambiguous: {' or '.join(readings)}. Convert them first, as with "
            "pandas.to_datetime(column, format=...), or pass keys=None to ignore them."
        )
    return next(iter(readings.values()), None)


def _of_objects(items: Array, absent: Array, name: str) -> Stamps | None:
    kinds = set(map(type, items[~absent]))
    if not kinds or not any(all(issubclass(k, of) for k in kinds) for of in (str, datetime.date)):
        return None
    codes = np.full(len(items), -1)
    distinct, codes[~absent] = factorize_objects(items[~absent], name)
    dates: Any = list(distinct)
    if isinstance(dates[0], str):
        # Digits alone are more often a code than a date.
        dates = None if dates[0].isdigit() else _parsed([text.strip() for text in dates], name)
    if dates is None:
        return None
    shifts = [(d.utcoffset() if hasattr(d, "tzinfo") else None) or 0 for d in dates]
    naive = [d.replace(tzinfo=None) if hasattr(d, "tzinfo") else d for d in dates]
    local = np.array([*naive, None], "datetime64[us]")
    return Stamps(local - np.array([*shifts, 0], "timedelta64[us]"), local).take(codes)


def read_stamps(column: Any, name: str = "") -> Stamps | None:
    """From a pandas Series or Index, or a narwhals Series; None if it holds no dates."""
    if isinstance(column, nw.Series):
        if column.dtype in (nw.Date, nw.Datetime):
            zoned = getattr(column.dtype, "time_zone", None)
            local = column.dt.replace_time_zone(None) if zoned else column
            return Stamps(column.to_numpy(), local.to_numpy())
        items = np.fromiter(column.to_list(), object, len(column))
        return _of_objects(items, column.is_null().to_numpy(), name)
    if not is_instance(column, "pandas", "Series", "Index") or getattr(column, "nlevels", 1) > 1:
        return None
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if column.dtype.kind == "M":
        index = pd.DatetimeIndex(column)
        times = index.tz_convert(None) if index.tz else index
        return Stamps(times.to_numpy(), index.tz_localize(None).to_numpy())
    if column.dtype.kind == "m":
        return Stamps(*[pd.TimedeltaIndex(column).to_numpy()] * 2)
    if column.dtype.kind in "biufc":
        return None
    return _of_objects(column.to_numpy(object), np.asarray(column.isna()), name)


def seconds_between(times: Array) -> Array:
    return np.diff(times) / _SECOND


def usual_step(pauses: Array) -> float:
    """In seconds: the mean of the pauses that are about as short as the shortest quarter."""
    pauses = pauses[pauses > 0]
    short = np.quantile(pauses, 0.25, method="lower")
    return float(pauses[(pauses > 0.6 * short) & (pauses < 1.5 * short)].mean())


class Grid(NamedTuple):
    """Even steps, and each stamp's place among them."""

    places: Array
    clock: Clock

    @classmethod
    def of(cls, stamps: Stamps, step: float, width: float = 1, spaced: bool = True) -> "Grid":
        """For sorted `stamps`, with `width` cells at each. If not `spaced`, no step is added.

        Each pause is rounded by itself, so that jitter and months of unequal length do not add up.
        Every stamp has a step of its own, even one that repeats the last.
        """
        pauses, count = seconds_between(stamps.times), len(stamps.times)
        cheap = min(_CHEAP_STEPS_PER_STAMP * count, tuning.CHEAP_CELLS / width)
        most, longest = max(_STEPS_PER_STAMP * count, cheap), count // 4 + _LONG_PAUSE
        while True:
            elapsed = np.round(pauses / step).clip(1)
            long = elapsed > longest
            steps = np.where(long, max(longest // max(long.sum(), 1), _LONG_PAUSE), elapsed)
            if not spaced or steps.sum() <= most + longest:
                break
            step *= 2
        places = np.r_[0, np.cumsum(steps if spaced else np.ones_like(steps))].astype(np.int64)
        last = np.searchsorted(places, np.arange(places[-1] + 1), "right") - 1
        since = np.arange(len(last)) - places[last]
        local = (stamps.local - np.zeros((), stamps.local.dtype)) / _SECOND
        passed = np.r_[0, np.cumsum(elapsed)]
        return cls(places, Clock(local[last] + since * step, passed[last] + since, step))


def clock_of(index: Any) -> Clock | None:
    """Of labels that are dates in rising order, taken as they are."""
    try:
        stamps = read_stamps(index)
    except AmbiguousDatesError:
        return None
    if stamps is None or not ((pauses := seconds_between(stamps.times)) >= 0).all():
        return None
    return Grid.of(stamps, usual_step(pauses), spaced=False).clock if pauses.any() else None


def seconds_of(duration: Any) -> float | None:
    """The length of a timedelta, or of text such as "6h" or "2 days"; None for anything else."""
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    if isinstance(duration, np.timedelta64):
        return float(duration / _SECOND)
    found = isinstance(duration, str) and re.fullmatch(r"(\d+\.?\d*) *([a-zA-Z]+)", duration)
    if not found or found[2] == "MS":  # pandas means the start of a month by that.
        return None
    unit = _LONG_UNITS.get(found[2].lower().removesuffix("s"), found[2].lower())
    return float(found[1]) * _UNITS[unit] if unit in _UNITS else None
