"""What each column of a table is: a key, a trait, a value, a category, or only carried along."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..._stored import stored
from .categories import Category
from .columns import Table
from .grouping import Grouping


@stored("guess")
@dataclass(frozen=True)
class Guess:
    """How a table's keys were read when the caller had not named them. The last key is time."""

    description: str
    by_visit: bool


@stored("roles")
@dataclass(frozen=True)
class Roles:
    """What a table's columns were in fit."""

    keys: Sequence[Any]
    """The names of the keys, as `keys` takes them."""
    values: Sequence[int]
    carried: Sequence[str]
    categories: Sequence[Category] = ()
    """The carried columns that hold levels."""
    guess: Guess | None = None
    tried: Sequence[dict[str, Any]] = ()
    """The readings that were compared, for `summary`."""
    date_format: str = ""
    zone: str = ""
    numeric_time: int | None = None
    """The position of time among the keys, if it is in numbers. Levels count one by one."""
    time_words: Sequence[str] = ()
    """The times in their order, if they are words."""
    grouping: Grouping | None = None
    """The groups of the rows. In a panel they are its series, and their traits are no `values`."""


def roles_by_name(table: Table, roles: Roles, fitted_names: Sequence[str]) -> Roles:
    """Return the `roles` of a fit with these columns, for a table where some are absent or new."""
    names = [str(column.name) for column in table.columns]
    if names == list(fitted_names):
        return roles
    known_values = {fitted_names[position] for position in roles.values}
    keys = {*map(str, roles.keys), *(part for key in roles.keys for part in str(key).split("+"))}
    values = []
    carried = []
    for position, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        is_new_value = name not in fitted_names and column.kind == "numbers"
        if name in known_values or is_new_value:
            values.append(position)
        elif name not in keys:
            carried.append(name)
    categories = []
    for category in roles.categories:
        name = fitted_names[category.position]
        if name in names:
            categories.append(replace(category, position=names.index(name)))
    return replace(roles, values=values, carried=carried, categories=categories, grouping=None)
