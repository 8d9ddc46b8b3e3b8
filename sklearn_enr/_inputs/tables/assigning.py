"""Giving each column of a table its role, once, when it is fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..labels.keys import Key
from ..labels.remarks import lookalikes
from ..request import Request
from .arranging import places_of_panel
from .categories import Category, find_categories, named_as_categories
from .columns import Table, TableColumn
from .date_parts import positions_of_date_parts
from .finding_groups import Found
from .finding_keys import find_keys, positions_of, warn_of, warn_of_lookalikes
from .grouping import find_grouping
from .identifiers import find_identifiers
from .readings import (
    Reading,
)
from .roles import Guess, Roles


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


def _is_a_coordinate(key: Key, request: Request) -> bool:
    """Whether a key of places holds fractions, which then serve as a trait too."""
    is_a_number = key.nominal and key.source.kind == "numbers"
    return request.finds_groups and is_a_number and not key.source.holds_whole_numbers()


def _find_values(table: Table, keys: Sequence[Key], found: Found, request: Request) -> list[int]:
    """Return the positions of the columns of numbers that are measurements or traits."""
    taken = positions_of([key for key in keys if not _is_a_coordinate(key, request)])
    taken |= positions_of(found.unused) | named_as_categories(table, request.fill_categories)
    if not found.is_ranked:
        taken |= {key.source.position for key in found.groups}
    reading = found.reading
    if reading is not None and reading.by_visit and reading.time.kind == "numbers":
        # The number of a visit does not say when it was, so its time still informs the others.
        taken.discard(reading.time.position)
    values = table.values_among([c for c in table.columns if c.position not in taken])
    if request.carries_date_parts:
        for key in keys:
            if key.stamps is not None and key.stamps.local.dtype.kind == "M":
                parts = positions_of_date_parts(table, key.stamps.local[key.codes])
                values = sorted(set(values) - parts) or values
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
            warn_of(lookalikes(levels, levels, repr(table.columns[category.position].name)))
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
    if places and request.remembers_series and request.folds:
        # A fault in a later wave is then repaired from the history of its series.
        grouping = find_grouping(table, places, (), (), request.missing_values)
        return replace(roles, grouping=grouping)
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
    keys, found = find_keys(table, request)
    warn_of_lookalikes([*keys, *found.groups])
    values = _find_values(table, keys, found, request)
    taken = positions_of(keys).union(values)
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
