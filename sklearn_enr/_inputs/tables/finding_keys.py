"""The keys of a table that is to be fitted: those that were named, or those that win a contest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ..._warnings import warn
from ..arrays.numbers import to_floats
from ..labels.keys import Key
from ..labels.order import is_monotonic
from ..labels.remarks import lookalikes
from ..request import Request
from .categories import named_as_categories
from .columns import Table, TableColumn
from .contest import order_matters, try_readings
from .finding_groups import (
    Found,
    JudgedColumns,
    find_groups,
    only_share_dates,
    possible_groups,
    rows_follow_on,
)
from .identifiers import find_identifiers
from .identify import (
    count_repeats,
    key_of_places,
    named_key,
    named_sources,
    repetition,
)
from .names import names_a_time
from .readings import (
    Reading,
    best_dates,
    holds_labels,
    is_regular,
    possible_keys,
    possible_places,
    propose_readings,
    readings_of_keys,
)
from .visits import propose_visits

# A row MultiIndex is taken at its word if the rows fill this share of its grid.
_FULL_INDEX = 0.1


def warn_of(remarks: Sequence[str]) -> None:
    for remark in remarks:
        warn(remark)


def warn_of_lookalikes(keys: Sequence[Key]) -> None:
    for key in keys:
        if key.labels.dtype.kind == "U":
            labels = key.labels.tolist()
            warn_of(lookalikes(labels, labels, repr(key.name)))


def positions_of(keys: Sequence[Key]) -> set[int | None]:
    return {position for key in keys for position in key.source.positions}


def _values(table: Table, readings: Sequence[Sequence[Key]], request: Request) -> Array:
    """Return the columns of numbers that are a key in none of the readings."""
    keys = positions_of([key for reading in readings for key in reading])
    columns = [c for c in table.columns if c.kind == "numbers" and c.position not in keys]
    return _as_floats(table, columns, request)


def _judged_columns(table: Table, request: Request) -> JudgedColumns:
    columns = [column for column in table.columns if column.kind == "numbers"]
    identifiers = find_identifiers(columns)
    columns = [column for column in columns if column.position not in identifiers]
    return JudgedColumns.of(_as_floats(table, columns, request), [c.position for c in columns])


def _as_floats(table: Table, columns: Sequence[TableColumn], request: Request) -> Array:
    values = np.empty((len(table.original), len(columns)))
    for place, column in enumerate(columns):
        name = f"Column {column.name!r} of X"
        values[:, place] = to_floats(column.for_numpy, request.missing_values, name)
    return values


def _try(table: Table, readings: Sequence[Sequence[Key]], request: Request) -> Any:
    return try_readings(_values(table, readings, request), readings, request.needs_time)


def _with_numeric_time(table: Table, keys: list[Key], request: Request) -> list[Key]:
    """Return the given keys, with one of numbers as time if the values follow its order."""
    is_open = request.folds and not request.flat and request.spaced is None
    if not (keys and is_open) or any(key.stamps for key in keys) or repetition(keys):
        return keys
    for reading in reversed(readings_of_keys(keys)):
        if order_matters(_values(table, [keys], request), reading.keys):
            return [key.as_time() if key.source is reading.time else key for key in keys]
    return keys


def _index_keys(table: Table, request: Request) -> tuple[list[Key], list[dict[str, Any]]]:
    """Return the keys of a row MultiIndex, and the report of any trial.

    There are none if the levels cannot or need not be keys.
    """
    if request.flat or not request.folds or any(level.absent.any() for level in table.levels):
        return [], []
    try:
        keys = [named_key(level) for level in table.levels]
    except (TypeError, ValueError) as failure:
        problem = str(failure)
    else:
        problem = repetition(keys)
    if problem:
        warn_of([f"The row index of X is not used, and X is read as a flat table. {problem}"])
        return [], []
    if len(keys[0].codes) >= _FULL_INDEX * np.prod([len(key.labels) for key in keys], dtype=float):
        return keys, []
    best, tried = _try(table, [sorted(keys, key=lambda key: key.stamps is not None)], request)
    tried = [line | {"reading": "a panel by the index"} for line in tried]
    return (keys if best == 0 or not tried else []), tried


def _is_sorted_by_time(reading: Reading) -> bool:
    """Whether the rows are one series, in the order of a column whose name says that it is time."""
    if reading.places or not names_a_time(reading.time.name):
        return False
    return is_monotonic(reading.stamps.times) and not count_repeats(reading.keys)


def _reading_in_time(table: Table, request: Request) -> Found:
    readings = propose_readings(table, request.folds and not request.flat)
    named = _named_by_the_caller(table, request)
    readings = [r for r in readings if named.isdisjoint(positions_of(r.keys))]
    for reading in readings:
        if reading.is_evident:
            return Found(reading)
    if not readings:
        return Found()
    best, tried = _try(table, [reading.keys for reading in readings], request)
    tried = [line | {"reading": r.describe()} for line, r in zip(tried, readings, strict=False)]
    if best is None:
        # A reading of rows that are in its order already can only tie with those rows.
        for reading in filter(_is_sorted_by_time, readings):
            leaves_some_values = _values(table, [reading.keys], request).size > 0
            if leaves_some_values:
                return Found(reading)
        return Found(tried=tried)
    reading = _right_way_round(table, readings[best], request)
    tried[best]["reading"] = reading.describe()
    return Found(reading, tried=tried)


def _label_for(table: Table, numbered: Key) -> Key:
    """Return a column of labels with the groups of `numbered`, which may only be their heights."""
    for key in possible_places(possible_keys(table)):
        n_pairs = len(key.codes) - count_repeats([key, numbered])
        if holds_labels(key) and n_pairs == len(key.labels) == len(numbered.labels):
            return key
    return numbered


def _right_way_round(table: Table, panel: Reading, request: Request) -> Reading:
    """Swap the keys of a panel that takes numbered patients for times, and visits for places."""
    if len(panel.places) != 1 or not panel.stamps.are_numbers or names_a_time(panel.time.name):
        return panel
    (place,) = panel.places
    numbered = _label_for(table, key_of_places(panel.time))
    for reading, is_surely_time in propose_visits([place.source], [numbered]):
        if is_surely_time:
            return reading
        has_few_steps = len(place.labels) < len(numbered.labels)
        if has_few_steps and not order_matters(_values(table, [panel.keys], request), panel.keys):
            return reading
    return panel


def _named_by_the_caller(table: Table, request: Request) -> set[int | None]:
    """Return the positions of the columns that `fill_categories` lists, which are never keys."""
    if isinstance(request.fill_categories, bool):
        return set()
    return named_as_categories(table, request.fill_categories)


def _records(table: Table, series: Reading, request: Request) -> Found:
    """Return the dates as groups, if the rows of a `series` only share them."""
    may_be_records = request.finds_groups and not request.needs_time and not is_regular(series)
    if may_be_records and only_share_dates(_judged_columns(table, request), series):
        return Found(None, [key_of_places(series.time)])
    return Found()


def _in_groups(table: Table, found: Found, request: Request) -> Found:
    """Look for groups, in a table that was `found` to be one series or independent rows."""
    if request.flat or not request.folds or not (request.finds_groups or best_dates(table.columns)):
        return found
    series = found.reading
    named = _named_by_the_caller(table, request)
    sources = [source for source in possible_keys(table) if source.position not in named]
    possible = possible_groups(sources)
    in_groups = Found(series)
    if possible:
        in_groups = find_groups(_judged_columns(table, request), possible, sources, series)
    if in_groups.reading is series and not in_groups.groups:
        records = Found() if series is None else _records(table, series, request)
        return records if records.groups else found
    if in_groups.groups and (request.needs_time or not request.finds_groups):
        return found
    titles = {line["reading"] for line in in_groups.tried}
    beaten = [line | {"kept": False} for line in found.tried if line["reading"] not in titles]
    return in_groups._replace(tried=[*beaten, *in_groups.tried])


def _guessed_reading(table: Table, request: Request) -> Found:
    """Look for a panel or a regular series, and failing that for groups."""
    found = _reading_in_time(table, request)
    if found.reading is not None and (found.reading.places or is_regular(found.reading)):
        return found
    return _in_groups(table, found, request)


def _named_reading(table: Table, keys: list[Key], request: Request) -> Found:
    """Read named keys as groups if they repeat, or as visits if the last is a time in that form."""
    if not (request.finds_groups and request.folds) or any(key.source.parts for key in keys):
        return Found()
    if any(key.stamps for key in keys):
        key, *others = keys
        if others or key.stamps is None:
            return Found()
        return _records(table, Reading([], key.source, key.stamps.take(key.codes)), request)

    # A label for every row, such as a pupil's beside that of the school, relates none of them.
    unused = [key for key in keys if not (count_repeats([key]) or names_a_time(key.name))]
    groups = [key for key in keys if not any(key is other for other in unused)]
    # A few repeats among several keys are mistakes, and are refused as such.
    most_repeats = len(keys[0].codes) / 2 if len(groups) > 1 else 0
    if groups and count_repeats(groups) > most_repeats and None not in [key.name for key in groups]:
        in_order = rows_follow_on(_judged_columns(table, request), groups)
        return Found(None, [key_of_places(key.source) for key in groups], in_order, unused=unused)

    if len(keys) == 1 or count_repeats(keys):
        return Found()
    for time in reversed(keys):
        places = [key_of_places(key.source) for key in keys if key is not time]
        for reading, is_surely_time in propose_visits([time.source], places):
            if is_surely_time and (reading.words or reading.by_visit):
                return Found(reading)
    return Found()


def named_keys(table: Table, names: Any, form: str = "", zone: str = "") -> list[Key]:
    sources = named_sources(table, names if isinstance(names, list | tuple) else [names])
    return [named_key(source, form, zone) for source in sources]


def find_keys(table: Table, request: Request) -> tuple[list[Key], Found]:
    """Return the keys that lay out the rows, and all else that was found of how they are read."""
    if request.keys is None or not len(table.original):
        return [], Found()
    if not request.guesses_keys:
        keys = named_keys(table, request.keys)
        found = _named_reading(table, keys, request) if keys else Found()
    elif len(table.levels) > 1:
        keys, tried = _index_keys(table, request)
        if keys:
            found = _named_reading(table, keys, request)._replace(tried=tried)
        else:
            found = _in_groups(table, Found(tried=tried), request)
    else:
        keys = []
        found = _guessed_reading(table, request)
    if found.reading is not None:
        warn_of(found.reading.remarks())
        return found.reading.keys, found
    if found.groups:
        return [], found
    return _with_numeric_time(table, keys, request), found
