"""A column of dates, however it is held, as times."""

import datetime
import re
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import narwhals.stable.v2 as nw
import numpy as np

from ..._filling.clock import DAY
from ..._typing import Array
from ..libraries import is_instance
from .dates import date_readings, parse_date
from .objects import factorize_objects

_SECOND = np.timedelta64(1, "s")
_UNITS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY, "w": 7 * DAY}
_OFFSET = re.compile(r"(UTC)?[-+]\d\d:\d\d")
_LONG_UNITS = {"sec": "s", "second": "s", "minute": "min", "hour": "h", "day": "d", "week": "w"}


class Stamps(NamedTuple):
    """Dates, durations or plain numbers such as depths, with NaT or NaN where there is none."""

    times: Array
    """The times are in UTC, if they had a time zone."""
    local: Array
    zone: str = ""
    """The zone's name, such as "Europe/Oslo" or "UTC+01:00", or else the last offset, as "+01:00".

    It is empty for naive times.
    """
    form: str = ""
    """The format of dates that were text."""
    other_form: str = ""
    """A format with the fields in another order, if that reads them as well."""
    calendar: str = ""
    """The calendar of cftime's dates, which are held as the time since 1970 in it."""

    def take(self, rows: Array) -> "Stamps":
        return self._replace(times=self.times[rows], local=self.local[rows])

    @property
    def absent(self) -> Array:
        return np.isnan(self.times)

    @property
    def are_numbers(self) -> bool:
        return self.times.dtype.kind == "f"


def _unevenness(dates: list[datetime.datetime | None]) -> float:
    """Return the longest pause over the typical one."""
    distinct = sorted({date for date in dates if date is not None})
    pauses = [(later - earlier).total_seconds() for earlier, later in pairwise(distinct)]
    return max(pauses) / float(np.median(pauses)) if pauses else 1.0


def _offset_of(date: datetime.datetime) -> str:
    digits = date.strftime("%z")
    return f"{digits[:3]}:{digits[3:5]}"


def _of_dates(dates: list[Any], zone: str) -> Stamps:
    """Make stamps of Python's dates, among which None marks an absent one."""
    clock = None
    with suppress(ValueError, ZoneInfoNotFoundError):
        clock = ZoneInfo(zone)
    own_zone = ""
    shifts = []
    naive = []
    for date in dates:
        has_a_time = isinstance(date, datetime.datetime)
        if has_a_time and date.tzinfo is not None:
            own_zone = _offset_of(date)
            date = date if clock is None else date.astimezone(clock)
        shifts.append((date.utcoffset() if has_a_time else None) or 0)
        naive.append(date.replace(tzinfo=None) if has_a_time else date)
    local = np.array(naive, "datetime64[us]")
    return Stamps(local - np.array(shifts, "timedelta64[us]"), local, own_zone)


def _at_offset(stamps: Stamps, zone: str) -> Stamps:
    """Put the local times on the clock of a fit whose `zone` is an offset.

    Unless that is known to be fixed, times whose own offset is within an hour of it are taken to be
    on that clock, in another season.
    """
    offset = zone.removeprefix("UTC")
    shift = np.timedelta64(datetime.datetime.strptime(offset, "%z").utcoffset())
    fitted = stamps.times + shift
    is_elsewhere = abs(stamps.local - fitted) > np.timedelta64(1, "h")
    return stamps._replace(local=fitted) if zone.startswith("UTC") or is_elsewhere.any() else stamps


def _of_texts(texts: list[str], form: str, zone: str = "") -> Stamps | None:
    """Read texts as dates, in the given format if that reads any of them.

    One more, absent stamp follows the others.
    """
    if form:
        dates = [parse_date(text, form) for text in texts]
        if any(dates):
            return _of_dates([*dates, None], zone)._replace(form=form)
    readings = date_readings(texts)
    if not readings:
        return None
    form, *others = sorted(readings, key=lambda form: _unevenness(readings[form]))
    stamps = _of_dates([*readings[form], None], zone)
    return stamps._replace(form=form, other_form="".join(others[:1]))


def _of_objects(items: Array, absent: Array, form: str, zone: str) -> Stamps | None:
    codes = np.full(len(items), -1)
    try:
        distinct, codes[~absent] = factorize_objects(items[~absent], "")
    except TypeError:  # Lists, and other things that cannot be labels
        return None
    is_date = [isinstance(item, datetime.date) for item in distinct]
    stamps = None
    if not len(distinct):
        return None
    if all(isinstance(item, str) for item in distinct):
        stamps = _of_texts(distinct.tolist(), form, zone)
    elif all(is_instance(item, "cftime", "datetime") for item in distinct):
        # A climate model's calendar has dates that no other has, so only the time passed counts.
        start = distinct[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0)
        passed = np.array([*(item - start for item in distinct), None], "timedelta64[us]")
        stamps = Stamps(passed, passed, calendar=start.calendar)
    elif 2 * sum(is_date) > len(distinct):
        dates = [item if isinstance(item, datetime.date) else None for item in distinct]
        stamps = _of_dates([*dates, None], zone)
    return None if stamps is None else stamps.take(codes)


def _of_narwhals(column: Any, form: str, zone: str) -> Stamps | None:
    if column.dtype in (nw.Date, nw.Datetime, nw.Duration):
        own_zone = getattr(column.dtype, "time_zone", None)
        if not own_zone:
            return Stamps(column.to_numpy(), column.to_numpy())
        local = column.dt.convert_time_zone(zone or own_zone).dt.replace_time_zone(None)
        return Stamps(column.to_numpy(), local.to_numpy(), own_zone)
    if column.dtype.is_numeric():
        return None
    items = np.fromiter(column.to_list(), object, len(column))
    return _of_objects(items, column.is_null().to_numpy(), form, zone)


def _zone_of(index: Any) -> str:
    """Return a name for the zone of a DatetimeIndex, by which its clock can be found again."""
    fixed_offset = index.tz.utcoffset(None)
    if fixed_offset is not None:
        # Its own name may be anything, such as "CEST".
        return str(datetime.timezone(fixed_offset))
    if "(" not in str(index.tz):
        return str(index.tz)
    # A zone of dateutil's has no name.
    return "" if index.isna().all() else _offset_of(index.max())


def _of_pandas(column: Any, form: str, zone: str) -> Stamps | None:
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    if column.dtype.kind == "M":
        index = pd.DatetimeIndex(column)
        if index.tz is None:
            return Stamps(index.to_numpy(), index.to_numpy())
        local = index.tz_convert(zone or index.tz).tz_localize(None)
        return Stamps(index.tz_convert(None).to_numpy(), local.to_numpy(), _zone_of(index))
    if column.dtype.kind == "m":
        durations = pd.TimedeltaIndex(column).to_numpy()
        return Stamps(durations, durations)
    if column.dtype.kind in "biufc":
        return None
    return _of_objects(column.to_numpy(object), np.asarray(column.isna()), form, zone)


def read_stamps(column: Any, form: str = "", zone: str = "") -> Stamps | None:
    """Read a pandas Series or Index, or a narwhals Series.

    The result is None unless it mostly holds dates.

    A fit's `form` settles how text is read, and its `zone` gives the local times.
    """
    if _OFFSET.fullmatch(zone):
        stamps = read_stamps(column, form)
        return _at_offset(stamps, zone) if stamps is not None and stamps.zone else stamps
    if isinstance(column, nw.Series):
        return _of_narwhals(column, form, zone)
    if is_instance(column, "pandas", "Series", "Index") and getattr(column, "nlevels", 1) == 1:
        return _of_pandas(column, form, zone)
    return None


def stamps_of_numbers(numbers: Array, form: str | None = None) -> Stamps:
    """Read numbers as dates if they spell them, as 20240131 does, or else as they are.

    A fit's `form` settles which. It is empty for plain numbers.
    """
    distinct, codes = np.unique(numbers, return_inverse=True)
    if form != "" and (np.nan_to_num(distinct) % 1 == 0).all():
        stamps = _of_texts([f"{number:.0f}" for number in distinct], form or "")
        # Some day numbers and identifiers look like dates, but not all of a column's.
        if stamps is not None and (form or (stamps.absent[:-1] == np.isnan(distinct)).all()):
            return stamps.take(codes)
    return Stamps(numbers.astype(float), numbers.astype(float))


def whole_as_integers(labels: Array) -> Array:
    """Return whole numbers as integers, which is how the caller knows years and their like."""
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        return labels.astype(np.int64)
    return labels


def as_seconds(durations: Array) -> Array:
    """Return durations in seconds. Plain numbers stay as they are."""
    return durations if durations.dtype.kind == "f" else durations / _SECOND


def seconds_between(times: Array) -> Array:
    return as_seconds(np.diff(times))


def _seconds_by_pandas(text: str) -> float | None:
    """Return the seconds in text with several parts, such as "1h30min", which needs pandas."""
    try:
        import pandas as pd

        seconds = pd.Timedelta(text).total_seconds()
    except (ImportError, ValueError):
        return None
    return seconds if seconds > 0 else None


def seconds_of(duration: Any) -> float | None:
    """Return the seconds in a timedelta, or in text such as "6h". Anything else gives None."""
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    if isinstance(duration, np.timedelta64):
        return float(duration / _SECOND)
    if not isinstance(duration, str):
        return None
    found = re.fullmatch(r"(\d+\.?\d*) *([a-zA-Z]*)", duration)
    if found is None:
        return _seconds_by_pandas(duration)
    if found[2] == "MS":  # pandas means the start of a month by that.
        return None
    unit = _LONG_UNITS.get(found[2].lower().removesuffix("s"), found[2].lower())
    return float(found[1]) * _UNITS[unit] if unit in _UNITS else None
