"""Dates that are held as text. Every estimator reads them here."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

from dateutil import parser as dateutil_parser

from ..._sampling import some_positions

ISO = "ISO"
QUARTERS = "quarters"
FREE = "free"
"""These formats stand beside those of `strptime`. The last is whatever dateutil can read."""

_SHORT_YEAR_FIRST = ("%y-%m-%d", "%y/%m/%d", "%y.%m.%d")
_DAYS = [
    *(s.join(f) for s in "/-." for y in ("%Y", "%y") for f in [("%d", "%m", y), ("%m", "%d", y)]),
    *["%Y/%m/%d", "%Y-%m-%d", "%Y.%m.%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y"],
    *["%b %d, %Y", "%B %d, %Y"],
    *_SHORT_YEAR_FIRST,
]
_MONTHS = ["%m/%Y", "%Y/%m", "%Y-%m", "%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%YM%m", "%Y-M%m"]
CLOCK_FORMATS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"]
DATE_FORMATS = [*_DAYS, *_MONTHS, *(f"{day} {clock}" for day in _DAYS for clock in CLOCK_FORMATS)]
# Digits alone, by their number.
_DIGIT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

_ISO_MONTH = re.compile(r"\d{4}-\d\d")
_QUARTER = re.compile(r"(?P<year>\d{4})[- ]?[Qq](?P<n>[1-4])|[Qq](?P<m>[1-4])[- ](?P<of>\d{4})")
# dateutil finds a date in almost anything. It gets only text whose year and month are beyond doubt.
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?[ T]")
_NAMED_MONTH = re.compile(
    r"(?=.*\b\d{4}\b).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE
)
# A time is followed by a zone's name and an offset, and in JavaScript by the name in full.
_NAMED_OFFSET = re.compile(
    r"(?P<time>:\d\d(\.\d+)?( ?[AP]M)?) ?[A-Z]{3,5} ?(?P<offset>[-+]\d[\d:]*)( \(.*\))?"
)
# Digits outside these years are more likely a code.
_YEARS = range(1800, 2200)
# A format is judged on this many texts, of which it must read this share.
_SAMPLE = 60
_MOST_TEXTS = 0.8


def _offset(name: str | None, seconds: int | None) -> int | None:
    """Give dateutil a zone's offset.

    A zone that is only named, such as CET, has none, so its times count as local.
    """
    return seconds


def _parse(text: str, form: str) -> datetime.datetime:
    if form == ISO:
        if text.isdigit():
            raise ValueError("Digits alone have their own formats.")
        is_a_month = _ISO_MONTH.fullmatch(text)
        return datetime.datetime.fromisoformat(f"{text}-01" if is_a_month else text)
    if form == QUARTERS:
        found = _QUARTER.fullmatch(text)
        if found is None:
            raise ValueError("No quarter.")
        quarter = int(found["n"] or found["m"])
        return datetime.datetime(int(found["year"] or found["of"]), 3 * quarter - 2, 1)
    if form == FREE:
        if not (_YEAR_FIRST.match(text) or _NAMED_MONTH.match(text)):
            raise ValueError("No year and month.")
        # dateutil would read GMT+0200 as POSIX does, as two hours behind GMT.
        text = _NAMED_OFFSET.sub(r"\g<time> \g<offset>", text)
        return dateutil_parser.parse(text, default=datetime.datetime(1, 1, 1), tzinfos=_offset)
    date = datetime.datetime.strptime(text, form)
    if text.isdigit() and (form != _DIGIT_FORMATS.get(len(text)) or date.year not in _YEARS):
        raise ValueError("A code.")
    return date


def parse_date(text: str, form: str) -> datetime.datetime | None:
    """Return the date that `text` spells in that format, or None if it spells none."""
    try:
        return _parse(text.strip(), form)
    except (ValueError, OverflowError):
        return None


def _reads_most(texts: Sequence[str], form: str) -> bool:
    allowed = (1 - _MOST_TEXTS) * len(texts)
    failures = 0
    for text in texts:
        failures += parse_date(text, form) is None
        if failures > allowed:
            return False
    return True


def _span(dates: Any) -> Any:
    known = [date for date in dates if date is not None]
    return max(known) - min(known)


def _are_anniversaries(dates: Any) -> bool:
    known = {date for date in dates if date is not None}
    days = {(date.month, date.day) for date in known}
    return len(days) == 1 and len({date.year for date in known}) == len(known)


def likely_readings(readings: dict[str, Any]) -> dict[str, Any]:
    """Drop the `readings` that take a day for a short year, and so spread the dates out.

    Nearly any date such as 15/01/24 could also begin with its year, but few do.
    """
    usual = [dates for form, dates in readings.items() if not form.startswith(_SHORT_YEAR_FIRST)]
    if len(usual) in (0, len(readings)):
        return readings
    shortest = min(map(_span, usual))
    if any(map(_are_anniversaries, usual)) and not any("-" in form for form in readings):
        # One date a year could also be the days of one month, which is likely only with dashes.
        shortest = datetime.timedelta(0)
    return {
        form: dates
        for form, dates in readings.items()
        if not form.startswith(_SHORT_YEAR_FIRST) or _span(dates) < shortest
    }


def date_readings(texts: Sequence[str]) -> dict[str, list[datetime.datetime | None]]:
    """Return the different ways, by format, to read the most of these distinct `texts` as dates.

    There are several if their fields could be swapped, and none if they are not mostly dates.
    """
    sample = [texts[position] for position in some_positions(len(texts), _SAMPLE)]
    if sum(any(map(str.isdigit, text)) for text in sample) < _MOST_TEXTS * len(sample):
        return {}
    # A later group is tried only if the earlier ones fail.
    for forms in ([ISO], [QUARTERS, *_DIGIT_FORMATS.values(), *DATE_FORMATS], [FREE]):
        readings: dict[str, list[datetime.datetime | None]] = {}
        for form in forms:
            if _reads_most(sample, form):
                dates = [parse_date(text, form) for text in texts]
                if dates not in readings.values():
                    readings[form] = dates
        if readings:
            fewest = min(dates.count(None) for dates in readings.values())
            best = {form: dates for form, dates in readings.items() if dates.count(None) == fewest}
            return likely_readings(best)
    return {}
