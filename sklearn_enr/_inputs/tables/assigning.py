"""Giving each column of a table its role, and finding the keys of a fit in a later table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._typing import Array
from ..._warnings import warn
from ..arrays.numbers import to_floats
from ..labels.keys import Key
from ..labels.remarks import lookalikes
from ..labels.stamps import Stamps
from ..request import Request
from .arranging import places_of_panel
from .categories import Category, find_categories, named_as_categories
from .columns import Table, TableColumn
from .contest import order_matters, try_readings
from .finding_groups import Evidence, Found, find_groups, only_share_dates, rows_follow_on
from .grouping import find_grouping
from .identifiers import find_identifiers
from .identify import (
    count_repeats,
    key_of_places,
    named_key,
    named_sources,
    repetition,
    stamps_of_words,
    times_of,
)
from .names import names_a_time
from .readings import (
    Reading,
    best_dates,
    is_regular,
    possible_keys,
    propose_readings,
    readings_of_keys,
)
from .roles import Guess, Roles
from .visits import propose_visits

# A row MultiIndex is taken at its word if the rows fill this share of its grid.
_FULL_INDEX = 0.1


def _warn_of(remarks: Sequence[str]) -> None:
    for remark in remarks:
        warn(remark)


def _warn_of_lookalikes(keys: Sequence[Key]) -> None:
    for key in keys:
        if key.labels.dtype.kind == "U":
            labels = key.labels.tolist()
            _warn_of(lookalikes(labels, labels, repr(key.name)))


def _positions(keys: Sequence[Key]) -> set[int | None]:
    return {position for key in keys for position in key.source.positions}


def _values(table: Table, readings: Sequence[Sequence[Key]], request: Request) -> Array:
    """Return the columns of numbers that are a key in none of the readings."""
    keys = _positions([key for reading in readings for key in reading])
    columns = [c for c in table.columns if c.kind == "numbers" and c.position not in keys]
    return _as_floats(table, columns, request)


def _evidence(table: Table, request: Request) -> Evidence:
    columns = [column for column in table.columns if column.kind == "numbers"]
    identifiers = find_identifiers(columns)
    columns = [column for column in columns if column.position not in identifiers]
    return Evidence.of(_as_floats(table, columns, request), [c.position for c in columns])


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
        _warn_of([f"The row index of X is not used, and X is read as a flat table. {problem}"])
        return [], []
    if len(keys[0].codes) >= _FULL_INDEX * np.prod([len(key.labels) for key in keys], dtype=float):
        return keys, []
    best, tried = _try(table, [sorted(keys, key=lambda key: key.stamps is not None)], request)
    tried = [line | {"reading": "a panel by the index"} for line in tried]
    return (keys if best == 0 or not tried else []), tried


def _reading_in_time(table: Table, request: Request) -> Found:
    readings = propose_readings(table, request.folds and not request.flat)
    named = _named_by_the_caller(table, request)
    readings = [r for r in readings if named.isdisjoint(_positions(r.keys))]
    for reading in readings:
        if reading.is_evident:
            return Found(reading)
    if not readings:
        return Found()
    best, tried = _try(table, [reading.keys for reading in readings], request)
    tried = [line | {"reading": r.describe()} for line, r in zip(tried, readings, strict=False)]
    if best is None:
        return Found(tried=tried)
    reading = _right_way_round(table, readings[best], request)
    tried[best]["reading"] = reading.describe()
    return Found(reading, tried=tried)


def _right_way_round(table: Table, panel: Reading, request: Request) -> Reading:
    """Swap the keys of a panel that takes numbered patients for times, and visits for places."""
    if len(panel.places) != 1 or not panel.stamps.are_numbers or names_a_time(panel.time.name):
        return panel
    (place,) = panel.places
    numbered = key_of_places(panel.time)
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
    may_be_records = request.finds_groups and not request.needs_time
    if may_be_records and only_share_dates(_evidence(table, request), series):
        return Found(None, [key_of_places(series.time)])
    return Found()


def _guessed_reading(table: Table, request: Request) -> Found:
    """Look for a panel or a regular series, and failing that for groups."""
    found = _reading_in_time(table, request)
    series = found.reading
    if series is not None and (series.places or is_regular(series)):
        return found
    if request.flat or not request.folds or not (request.finds_groups or best_dates(table.columns)):
        return found
    named = _named_by_the_caller(table, request)
    sources = [source for source in possible_keys(table) if source.position not in named]
    in_groups = find_groups(_evidence(table, request), sources, series)
    if in_groups.reading is series and not in_groups.groups:
        records = Found() if series is None else _records(table, series, request)
        return records if records.groups else found
    if in_groups.groups and (request.needs_time or not request.finds_groups):
        return found
    titles = {line["reading"] for line in in_groups.tried}
    beaten = [line | {"kept": False} for line in found.tried if line["reading"] not in titles]
    return in_groups._replace(tried=[*beaten, *in_groups.tried])


def _named_reading(table: Table, keys: list[Key], request: Request) -> Found:
    """Read named keys as groups if they repeat, or as visits if the last is a time in that form."""
    if not (request.finds_groups and request.folds) or any(key.source.parts for key in keys):
        return Found()
    if any(key.stamps for key in keys):
        key, *others = keys
        if others or key.stamps is None:
            return Found()
        return _records(table, Reading([], key.source, key.stamps.take(key.codes)), request)

    # A few repeats among several keys are mistakes, and are refused as such.
    most_repeats = len(keys[0].codes) / 2 if len(keys) > 1 else 0
    if count_repeats(keys) > most_repeats:
        in_order = rows_follow_on(_evidence(table, request), keys)
        return Found(None, [key_of_places(key.source) for key in keys], in_order)

    if len(keys) == 1 or count_repeats(keys):
        return Found()
    for time in reversed(keys):
        places = [key_of_places(key.source) for key in keys if key is not time]
        for reading, is_surely_time in propose_visits([time.source], places):
            if is_surely_time and (reading.words or reading.by_visit):
                return Found(reading)
    return Found()


def _find_keys(table: Table, request: Request) -> tuple[list[Key], Found]:
    """Return the keys that lay out the rows, and all else that was found of how they are read."""
    if request.keys is None or not len(table.original):
        return [], Found()
    if not request.guesses_keys:
        keys = _named_keys(table, request.keys)
        found = _named_reading(table, keys, request) if keys else Found()
    elif len(table.levels) > 1:
        keys, tried = _index_keys(table, request)
        found = _named_reading(table, keys, request) if keys else Found()
        found = found._replace(tried=tried)
    else:
        keys = []
        found = _guessed_reading(table, request)
    if found.reading is not None:
        _warn_of(found.reading.remarks())
        return found.reading.keys, found
    if found.groups:
        return [], found
    return _with_numeric_time(table, keys, request), found


def _names(table: Table, keys: Sequence[Key]) -> list[Any]:
    """Return the names that the parameter `keys` takes.

    There "index" stands for levels that have no name.
    """
    levels = [key.name for key in keys if key.source.position is None]
    taken = {None, *(column.name for column in table.columns)}
    if len(levels) == len(table.levels) and any(name in taken for name in levels):
        if len(levels) == 1:
            return ["index" if key.source.position is None else key.name for key in keys]
        return [key.name for key in keys if key.source.position is not None] + ["index"]
    return [key.name for key in keys]


def _named_keys(table: Table, names: Any, form: str = "", zone: str = "") -> list[Key]:
    sources = named_sources(table, names if isinstance(names, list | tuple) else [names])
    return [named_key(source, form, zone) for source in sources]


def _find_values(table: Table, keys: Sequence[Key], found: Found, request: Request) -> list[int]:
    """Return the positions of the columns of numbers that are measurements or traits."""
    taken = _positions(keys) | named_as_categories(table, request.fill_categories)
    if not found.is_ranked:
        taken |= {key.source.position for key in found.groups}
    reading = found.reading
    if reading is not None and reading.by_visit and reading.time.kind == "numbers":
        # The number of a visit does not say when it was, so its time still informs the others.
        taken.discard(reading.time.position)
    values = table.values_among([c for c in table.columns if c.position not in taken])
    if not request.finds_identifiers:
        return values
    identifiers = find_identifiers([table.columns[position] for position in values])
    return [position for position in values if position not in identifiers]


def _find_categories(
    table: Table, columns: Sequence[TableColumn], request: Request
) -> list[Category]:
    named = named_as_categories(table, request.fill_categories)
    fill_all = request.fill_categories is True
    categories = find_categories(columns, named, fill_all, request.missing_values)
    for category in categories:
        if category.is_filled and category.levels.dtype.kind == "U":
            levels = category.levels.tolist()
            _warn_of(lookalikes(levels, levels, repr(table.columns[category.position].name)))
    return categories


def _with_time(roles: Roles, keys: Sequence[Key], reading: Reading | None) -> Roles:
    """Record how the times were read, so that those of a later table are read alike."""
    dates = [key.stamps for key in keys if key.stamps is not None]
    if reading is not None:
        dates = [reading.stamps]
        guess = Guess(reading.describe(), reading.by_visit)
        roles = replace(roles, guess=guess, time_words=list(reading.words))
    if not dates:
        return roles
    roles = replace(roles, date_format=dates[0].form, zone=dates[0].zone)
    if not dates[0].are_numbers:
        return roles
    timed = [place for place, key in enumerate(keys) if key.stamps is not None]
    return replace(roles, numeric_time=timed[0] if timed else len(keys) - 1)


def _with_grouping(
    roles: Roles, table: Table, keys: Sequence[Key], found: Found, request: Request
) -> Roles:
    """Add the groups that were found, or those that are the series of a panel."""
    places = found.groups or places_of_panel(keys)
    if not (places and request.finds_groups and request.folds):
        return roles
    grouping = find_grouping(table, places, roles.values, roles.categories, request.missing_values)
    if found.groups:
        # Independent rows are not harmed by their traits, and every filler may learn from them.
        return replace(roles, grouping=replace(grouping, in_order=found.in_order))
    values = [position for position in roles.values if position not in grouping.traits]
    return replace(roles, values=values, grouping=grouping)


def find_roles(table: Table, request: Request) -> tuple[Roles, list[Key]]:
    """Decide the role of each column of a table that is to be fitted, and return its keys too."""
    keys, found = _find_keys(table, request)
    _warn_of_lookalikes([*keys, *found.groups])
    values = _find_values(table, keys, found, request)
    taken = _positions(keys).union(values)
    carried = [column for column in table.columns if column.position not in taken]
    roles = Roles(
        keys=_names(table, keys),
        values=values,
        carried=[str(column.name) for column in carried],
        categories=_find_categories(table, carried, request),
        tried=list(found.tried),
    )
    roles = _with_time(roles, keys, found.reading)
    return _with_grouping(roles, table, keys, found, request), keys


def keys_of_groups(table: Table, keys: Sequence[Key], roles: Roles) -> list[Key]:
    """Return the keys that name each row's group, in a table that has these other `keys`."""
    if roles.grouping is None or not len(table.original):
        return []
    if roles.keys:
        return places_of_panel(keys)
    by_name = {source.name: source for source in [*table.levels, *table.columns]}
    if not set(roles.grouping.names) <= set(by_name):
        # The index that named the groups is absent.
        return []
    return [key_of_places(by_name[name]) for name in roles.grouping.names]


def keys_like_fitted(table: Table, roles: Roles) -> list[Key]:
    """Return the keys of a later table, read as those of the fit were."""
    if not (roles.keys and len(table.original)):
        return []
    along_the_index = len(roles.values) + len(roles.carried) == len(table.columns)
    if along_the_index and len(roles.keys) == 1 and len(table.levels) < 2:
        # The index of a series need not be dated, or be there, just because that of the fit was.
        if not table.levels:
            return []
        sources = table.levels
    elif roles.guess is None:
        keys = _named_keys(table, list(roles.keys), roles.date_format, roles.zone)
        _warn_of_lookalikes(keys)
        return [key.as_time() if k == roles.numeric_time else key for k, key in enumerate(keys)]
    else:
        sources = named_sources(table, roles.keys)

    *others, time = sources
    if roles.time_words:
        stamps: Stamps | None = stamps_of_words(time, roles.time_words)
    else:
        stamps = times_of(time, roles.date_format, roles.zone)
    numeric_time = roles.numeric_time is not None
    if stamps is None or stamps.are_numbers != numeric_time:
        if not others:
            return []
        nothing = np.full(
            len(table.original), np.nan if numeric_time else np.datetime64("NaT", "us")
        )
        stamps = Stamps(nothing, nothing)
    by_visit = roles.guess is not None and roles.guess.by_visit
    reading = Reading([key_of_places(source) for source in others], time, stamps, by_visit)
    _warn_of(reading.remarks())
    _warn_of_lookalikes(reading.places)
    return reading.keys
