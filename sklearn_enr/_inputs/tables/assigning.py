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
from .categories import find_categories, named_as_categories
from .columns import Table
from .contest import order_matters, try_readings
from .identify import key_of_places, named_key, named_sources, repetition, times_of
from .readings import Reading, propose_readings, readings_of_keys
from .roles import Guess, Roles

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


def _values(table: Table, readings: Sequence[Sequence[Key]], request: Request) -> Array:
    """Return the columns of numbers that are a key in none of the readings."""
    keys = {key.source.position for reading in readings for key in reading}
    columns = [c for c in table.columns if c.kind == "numbers" and c.position not in keys]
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


def _guessed_reading(table: Table, request: Request) -> tuple[Reading | None, list[dict[str, Any]]]:
    readings = propose_readings(table, request.folds and not request.flat)
    named = named_as_categories(table, request.fill_categories)
    if not isinstance(request.fill_categories, bool):
        readings = [r for r in readings if named.isdisjoint(k.source.position for k in r.keys)]
    for reading in readings:
        if reading.is_evident:
            return reading, []
    if not readings:
        return None, []
    best, tried = _try(table, [reading.keys for reading in readings], request)
    tried = [line | {"reading": r.describe()} for line, r in zip(tried, readings, strict=False)]
    return (None if best is None else readings[best]), tried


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


def find_roles(table: Table, request: Request) -> tuple[Roles, list[Key]]:
    """Decide the role of each column of a table that is to be fitted, and return its keys too."""
    keys: list[Key] = []
    tried: list[dict[str, Any]] = []
    guess = None
    if request.keys is None or not len(table.original):
        pass
    elif not request.guesses_keys:
        keys = _with_numeric_time(table, _named_keys(table, request.keys), request)
    elif len(table.levels) > 1:
        keys, tried = _index_keys(table, request)
        keys = _with_numeric_time(table, keys, request)
    else:
        reading, tried = _guessed_reading(table, request)
        if reading is not None:
            _warn_of(reading.remarks())
            keys = reading.keys
            guess = Guess(reading.describe(), reading.by_visit)
    _warn_of_lookalikes(keys)

    key_positions = {key.source.position for key in keys}
    rest = [column for column in table.columns if column.position not in key_positions]
    named = named_as_categories(table, request.fill_categories)
    values = table.values_among([column for column in rest if column.position not in named])
    carried = [column for column in rest if column.position not in values]
    fill_all = request.fill_categories is True
    categories = find_categories(carried, named, fill_all, request.missing_values)
    for category in categories:
        if category.is_filled and category.levels.dtype.kind == "U":
            levels = category.levels.tolist()
            _warn_of(lookalikes(levels, levels, repr(table.columns[category.position].name)))
    roles = Roles(
        _names(table, keys), values, [str(c.name) for c in carried], categories, guess, tried
    )

    dates = [key.stamps for key in keys if key.stamps is not None]
    if guess is not None and reading is not None:
        dates = [reading.stamps]
    if dates:
        roles = replace(roles, date_format=dates[0].form, zone=dates[0].zone)
    if dates and dates[0].are_numbers:
        time = next(place for place, key in enumerate(keys) if key.stamps is not None)
        roles = replace(roles, numeric_time=time)
    return roles, keys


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
