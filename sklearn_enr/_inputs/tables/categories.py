"""The columns of a table that hold levels: text, categoricals, flags and named codes."""

import datetime
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._filling.categories import Categories
from ..._stored import stored
from ..._typing import Array
from ..arrays.numbers import to_floats
from .columns import Table, TableColumn
from .writing import as_items_of, with_items

# A column keeps this many of its commonest levels, or the second number if it was named.
_MOST_LEVELS = 100
_MOST_NAMED_LEVELS = 1000


@stored("category")
@dataclass(frozen=True)
class Category:
    """The column at a `position` of the table, and its levels, the commonest first."""

    position: int
    levels: Array
    """The levels are text, numbers, flags or durations. Any other value is kept as its text."""
    is_filled: bool


def _distinct(source: TableColumn, missing_values: Any) -> tuple[list[Any], Array]:
    """Return a column's distinct values, and each row's place among them, which is -1 in a gap."""
    series = source.series
    is_foreign = isinstance(series, nw.Series)
    if source.kind == "numbers" and not source.is_boolean:
        name = f"Column {source.name!r} of X"
        numbers = to_floats(source.for_numpy, missing_values, name)
        seen = ~np.isnan(numbers)
        codes = np.full(len(numbers), -1)
        values, codes[seen] = np.unique(numbers[seen], return_inverse=True)
        return values.tolist(), codes
    if not is_foreign:
        codes, uniques = series.factorize()
        return uniques.tolist(), codes
    values = series.drop_nulls().unique(maintain_order=True).to_list()
    places = {value: place for place, value in enumerate(values)}
    return values, np.array([places.get(item, -1) for item in series.to_list()], int)


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value, "us")
    return value if isinstance(value, str | bool | int | float) else str(value)


def _levels(source: TableColumn, is_named: bool, missing_values: Any) -> Array | None:
    """Return a column's commonest levels, or None if it is empty, identifiers or free text."""
    try:
        values, codes = _distinct(source, missing_values)
    except TypeError:  # Lists, and other things that cannot be compared
        return None
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    most = _MOST_NAMED_LEVELS if is_named else _MOST_LEVELS
    # Ties are broken by the text, so that the order of the rows does not matter.
    kept = np.lexsort((np.array(list(map(str, values))), -counts))[:most]
    repeated = counts[kept][counts[kept] > 1].sum()
    if not len(kept) or (not is_named and 2 * repeated < counts.sum()):
        return None
    return np.array([_plain(values[place]) for place in kept])


def named_as_categories(table: Table, fill_categories: Any) -> set[int | None]:
    """Return the positions of the columns that are to be categories even if they hold numbers."""
    if isinstance(fill_categories, bool):
        typed = [c for c in table.columns if c.is_boolean or c.kind == "categories"]
        return {column.position for column in typed if fill_categories}
    names = [column.name for column in table.columns]
    for name in fill_categories:
        if name not in names:
            raise ValueError(
                f"fill_categories names {name!r}, which is no column of X. It has {names[:20]}."
            )
    return {column.position for column in table.columns if column.name in fill_categories}


def find_categories(
    columns: Sequence[TableColumn],
    named: Collection[int | None],
    fill_all: bool,
    missing_values: Any,
) -> list[Category]:
    """Find the categories among some `columns` that are neither keys nor values."""
    categories = []
    for column in columns:
        is_named = column.position in named
        if column.position is None or not (is_named or column.kind in ("text", "categories")):
            continue
        levels = _levels(column, is_named, missing_values)
        is_filled = fill_all or is_named
        # A column with one level tells nothing about the others.
        if levels is not None and (is_filled or len(levels) > 1):
            categories.append(Category(column.position, levels, is_filled))
    return categories


class CategoryColumns:
    """The `categories` of a fit, as they are in one table."""

    def __init__(self, table: Table, categories: Sequence[Category], missing_values: Any) -> None:
        self.categories = categories
        self.sources = [table.columns[category.position] for category in categories]
        codes = []
        self.gaps = []
        """An unseen level has no code, but is no gap."""
        for category, source in zip(categories, self.sources, strict=True):
            values, own_codes = _distinct(source, missing_values)
            places = {level: place for place, level in enumerate(category.levels.tolist())}
            in_fit = [places.get(value, places.get(str(value), -1)) for value in values]
            codes.append(np.array([*in_fit, -1])[own_codes])
            self.gaps.append(own_codes < 0)
        n_levels = np.array([len(category.levels) for category in categories])
        self.coded = Categories(np.stack(codes, axis=1), n_levels)

    def filled(self, codes: Array) -> dict[int, Any]:
        """Return the columns, by position, that change when their gaps take these `codes`."""
        columns = {}
        for k, (category, source) in enumerate(zip(self.categories, self.sources, strict=True)):
            gaps = self.gaps[k]
            if category.is_filled and gaps.any():
                items = _items(source, category.levels[codes[gaps, k]].tolist())
                columns[category.position] = with_items(source, gaps, items)
        return columns


def _items(source: TableColumn, levels: list[Any]) -> list[Any]:
    """Return the items that some stored `levels` stand for, in the type of this column."""
    if hasattr(source.series.dtype, "categories"):
        own = list(source.series.dtype.categories)
    else:
        own = source.without(source.absent).series.to_list()
    own = list(dict.fromkeys(own))
    stored_as = map(float if source.holds_decimals else _plain, own)
    by_level = dict(zip(np.array(list(stored_as)).tolist(), own, strict=True))
    unseen = list(set(levels) - set(by_level))
    by_level.update(zip(unseen, as_items_of(source, unseen), strict=True))
    return [by_level[level] for level in levels]
