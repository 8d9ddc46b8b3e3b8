"""Times that are words, such as "Baseline", "Week 2" and "Follow-up", or "Jan" and "Feb"."""

import re
from collections.abc import Sequence

import numpy as np

from ..._typing import Array

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
# These stages come before and after any that has a number.
_EARLY = ["screen", "enrol", "before", "pre", "base", "bl", "start"]
_LATE = ["during", "mid", "after", "post", "end", "final", "follow", "fu"]
_DAYS_IN_A_UNIT = {"min": 1 / 1440, "h": 1 / 24, "d": 1, "w": 7, "m": 30.4, "y": 365}
_UNIT = re.compile(r"\b(min(ute)?|h(our|r)?|d(ay)?|w(eek|k)?|m(onth|o)?|y(ear|r)?)s?\b")
_COUNTER = re.compile(r"\b(visit|v|time|t|wave|session|period|cycle|round|quarter|q)\b")
# A dash is a sign in "Day -7", and not in "Day-7".
_NUMBER = re.compile(r"(?:(?<!\S)-)?\d+(?:\.\d+)?")


def _first_match(text: str, stems: Sequence[str]) -> int | None:
    return next((place for place, stem in enumerate(stems) if text.startswith(stem)), None)


def _stage(text: str) -> tuple[int, float] | None:
    """Return a key by which the stages of a study sort, or None if `text` names none."""
    number = _NUMBER.search(text)
    count = float(number[0]) if number else 0.0
    words = _NUMBER.sub(" ", text.replace("_", " "))
    unit = _UNIT.search(words)
    if number and unit:
        letters = "min" if unit[0].startswith("min") else unit[0][0]
        stage = _EARLY.index("before") if count < 0 else len(_EARLY)
        return stage, count * _DAYS_IN_A_UNIT[letters]
    early = _first_match(text, _EARLY)
    if early is not None:
        return early, count
    late = _first_match(text, _LATE)
    if late is not None:
        return len(_EARLY) + 1 + late, count
    if number and _COUNTER.search(words):
        return len(_EARLY), count
    return None


def order_of_words(labels: Sequence[str]) -> Array | None:
    """Return the indices that sort some `labels` in time, if each of them spells its own time."""
    texts = [label.strip().lower() for label in labels]
    months = [_first_match(text, MONTHS) for text in texts]
    weekdays = [_first_match(text, _WEEKDAYS) for text in texts]
    for places in (months, weekdays, list(map(_stage, texts))):
        if None not in places and len(set(places)) == len(places):
            return np.array(sorted(range(len(texts)), key=places.__getitem__))  # type: ignore[arg-type]
    return None
