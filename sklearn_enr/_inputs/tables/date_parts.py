"""Dates that are split over several columns, such as Year, Month and Day, or Date and Time."""

import datetime
from collections.abc import Mapping

import narwhals.stable.v2 as nw
import numpy as np

from ..._typing import Array
from ..labels.dates import CLOCK_FORMATS, parse_date
from ..labels.stamps import read_stamps
from ..labels.words import MONTHS
from .columns import Table, TableColumn
from .names import words_of

_NAMES = {
    "year": ["year", "yr", "yyyy", "jahr", "annee", "année", "ano", "año", "anno"],
    "quarter": ["quarter", "qtr"],
    "month": ["month", "mon", "mo", "mm", "monat", "mois", "mes", "mese"],
    "week": ["week", "wk"],
    "day": ["day", "dy", "dd", "dayofmonth", "tag", "jour", "dia", "día", "giorno"],
    "day of the year": ["doy", "yday", "dayofyear"],
    "date": ["date", "datum", "fecha"],
    "hour": ["hour", "hr", "hh", "stunde", "heure", "hora"],
    "minute": ["minute", "min"],
    "time": ["time", "zeit"],
}
# The first of these that a table has gives the day, and the first of the others the time of day.
_DAYS = [
    ["year", "month", "day"],
    ["date"],
    ["year", "day of the year"],
    ["year", "month"],
    ["year", "week"],
    ["year", "quarter"],
    ["month", "day"],
]
_TIMES_OF_DAY = [["hour", "minute"], ["hour"], ["time"]]
# Each part has its least and greatest value. Some loggers call midnight the 24th hour.
_RANGES = {
    "year": (1000, 2999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "day": (1, 31),
    "day of the year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}
_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_SECONDS_IN = {
    "week": 604_800,
    "day": 86_400,
    "day of the year": 86_400,
    "hour": 3600,
    "minute": 60,
}
# Each part counts the first of these units, from the start of the second.
_UNITS = {
    "year": ("Y", None),
    "quarter": ("3M", "Y"),
    "month": ("M", "Y"),
    "week": ("7D", "Y"),
    "day": ("D", "M"),
    "day of the year": ("D", "Y"),
    "hour": ("h", "D"),
    "minute": ("m", "h"),
}
# Dates with no year are put in this one, which has a 29th of February.
_LEAP_YEAR = 2000


def _distinct_texts(column: TableColumn) -> tuple[list[str], Array]:
    texts, codes = np.unique(np.array(column.series.to_list(), str), return_inverse=True)
    return texts.tolist(), codes


def _counts(column: TableColumn, part: str) -> Array:
    """Return how many of its units each value of a part lies after the least. NaN if it is none."""
    numbers = column.numbers()
    if part == "month" and (numbers is None or np.isnan(numbers).all()):
        texts, codes = _distinct_texts(column)
        by_name = dict(zip(MONTHS, range(1, 13), strict=True))
        numbers = np.array([by_name.get(text.strip().lower()[:3], np.nan) for text in texts])[codes]
    if numbers is None:
        return np.full(len(column.series), np.nan)
    least, greatest = _RANGES[part]
    is_possible = (numbers >= least) & (numbers <= greatest) & (numbers == np.floor(numbers))
    return np.where(is_possible, numbers - least, np.nan)


def _seconds_on_the_clock(column: TableColumn) -> Array:
    texts, codes = _distinct_texts(column)
    seconds = np.full(len(texts), np.nan)
    for place, text in enumerate(texts):
        times = (parse_date(text, form) for form in CLOCK_FORMATS if ":" in text)
        time = next(filter(None, times), None)
        if time is not None:
            seconds[place] = (time - datetime.datetime(1900, 1, 1)).total_seconds()
    return seconds[codes]


def _days(columns: Mapping[str, TableColumn]) -> Array:
    """Return the start of each row's day, or of its week, month or quarter. NaT if it has none."""
    n_rows = len(next(iter(columns.values())).series)
    if "date" in columns:
        stamps = read_stamps(columns["date"].series)
        if stamps is None or stamps.local.dtype.kind != "M" or stamps.zone or stamps.other_form:
            return np.full(n_rows, "NaT", "datetime64[s]")
        days = stamps.local.astype("datetime64[D]")
        # A column that has its own time of day needs no other.
        return np.where(days == stamps.local, days, np.datetime64("NaT", "D"))

    months = np.zeros(n_rows)
    seconds = np.zeros(n_rows)
    for part, column in columns.items():
        if part in _MONTHS_IN:
            months += _MONTHS_IN[part] * _counts(column, part)
        else:
            seconds += _SECONDS_IN[part] * _counts(column, part)
    first_year = _RANGES["year"][0] if "year" in columns else _LEAP_YEAR
    starts = np.datetime64(f"{first_year}-01") + months.astype("timedelta64[M]")
    days = starts + seconds.astype("timedelta64[s]")
    if "day" in columns:
        days[days.astype("datetime64[M]") != starts] = np.datetime64("NaT", "s")
    return days


def _times_of_day(columns: Mapping[str, TableColumn]) -> Array:
    if "time" in columns:
        seconds = _seconds_on_the_clock(columns["time"])
    else:
        seconds = np.sum([_SECONDS_IN[part] * _counts(c, part) for part, c in columns.items()], 0)
    return seconds.astype("timedelta64[s]")


def _as_column(times: Array, parts: list[TableColumn], table: Table) -> TableColumn:
    name = "+".join(str(part.name) for part in parts)
    times = times.astype("datetime64[us]")
    if table.foreign is None:
        series = type(parts[0].series)(times)
    else:
        series = nw.new_series(name, times, backend=table.foreign.implementation)
    return TableColumn(name, series, parts[0].position, tuple(part.position for part in parts))


def _named_parts(table: Table) -> dict[str, TableColumn]:
    named: dict[str, TableColumn] = {}
    for column in table.columns:
        name = "".join(words_of(column.name))
        for part, spellings in _NAMES.items():
            if name in spellings:
                named.setdefault(part, column)
    return named


def _counts_of_dates(dates: Array, part: str) -> Array:
    """Return how many of a part's units each of the `dates` lies into the next larger period."""
    unit, period = _UNITS[part]
    starts = dates.astype(f"datetime64[{period}]") if period else np.datetime64(0, "Y")
    elapsed = dates.astype(f"datetime64[{unit[-1]}]") - starts
    return elapsed.astype(f"timedelta64[{unit}]").astype(int)


def positions_of_date_parts(table: Table, dates: Array) -> set[int | None]:
    """Find the columns that are named as a part of the rows' `dates`, and mostly move with it.

    They may be on another clock. But a "min" or an "hr" may be a measurement too.
    """
    positions = set()
    is_dated = ~np.isnat(dates)
    for part, column in _named_parts(table).items():
        if part not in _UNITS:
            continue
        expected = _counts_of_dates(dates[is_dated], part)
        offsets = _counts(column, part)[is_dated] - expected
        counts = np.unique(offsets[~np.isnan(offsets)], return_counts=True)[1]
        if 2 * counts.max(initial=0) > len(expected) and np.ptp(expected) > 0:
            positions.add(column.position)
    return positions


def joined_dates(table: Table) -> list[TableColumn]:
    """Return the columns of dates that the parts in a `table` make, the finest first.

    Each has a name such as "Year+Month+Day", and NaT where its parts make no date.
    """
    named = _named_parts(table)
    joined = []
    for day_parts in _DAYS:
        if not set(day_parts) <= set(named):
            continue
        of_day = {part: named[part] for part in day_parts}
        days = _days(of_day)
        gives_a_day = day_parts[-1] in ("day", "date", "day of the year")
        for time_parts in _TIMES_OF_DAY:
            if gives_a_day and set(time_parts) <= set(named):
                of_time = {part: named[part] for part in time_parts}
                parts = [*of_day.values(), *of_time.values()]
                joined.append(_as_column(days + _times_of_day(of_time), parts, table))
        if len(of_day) > 1:
            joined.append(_as_column(days, list(of_day.values()), table))
    return joined
