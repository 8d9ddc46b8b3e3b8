"""What the name of a column says about it."""

import re
from typing import Any

_WORD = re.compile(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")
_IDENTIFIERS = {"id", "identifier", "uid", "subject", "subj", "rownames", "unnamed"}
_SERIALS = {"no", "nr", "num", "number", "index", "idx", "row", "record", "serial", "key", "case"}
_TIMES = {"time", "t", "date", "age", "visit", "wave", "period", "session", "occasion", "quarter"}
_UNITS_OF_TIME = {"year", "yr", "month", "week", "wk", "day", "hour", "minute"}


def words_of(name: Any) -> list[str]:
    """Split a name such as "patientID" or "visit_no" into words in lower case."""
    return [word.lower() for word in _WORD.findall(str(name))]


def names_an_identifier(name: Any) -> bool:
    """Whether a column of whole numbers with this name holds labels, even if they repeat."""
    words = words_of(name)
    if "id" in words[:1] + words[-1:]:
        return True
    return len(words) == 1 and words[0] in _IDENTIFIERS


def names_a_serial_number(name: Any) -> bool:
    """Whether a column of whole numbers with this name holds labels, if none of them repeats."""
    words = words_of(name)
    return bool(words) and words[-1] in _SERIALS


def may_name_an_identifier(name: Any) -> bool:
    """Whether a name ends as "patid" does. So do those of measurements, such as "paid"."""
    words = words_of(name)
    return bool(words) and words[-1].endswith("id")


def names_a_time(name: Any) -> bool:
    return any(word.removesuffix("s") in _TIMES | _UNITS_OF_TIME for word in words_of(name))
