"""The groups of a table's rows, and the columns that describe a group and not a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._filling.groups import Groups
from ..._stored import stored
from ..._typing import Array
from ..arrays.numbers import to_floats
from ..labels.keys import Key, positions_in
from .categories import Category, CategoryColumns
from .columns import Table, TableColumn
from .identify import row_numbers
from .writing import with_numbers

# A category with up to this many levels informs a group's other columns, by an indicator for each.
_MOST_TRAIT_LEVELS = 10


@stored("grouping")
@dataclass(frozen=True)
class Grouping:
    """The groups of a fit. A *trait* is a column that has one value in each of them."""

    names: Sequence[Any]
    """The names of the columns or index levels whose labels together name a group."""
    labels: Array
    """The labels of each group, as one text."""
    traits: Sequence[int]
    """The positions in the table of the traits that are numbers."""
    trait_categories: Sequence[int]
    """The positions among the table's categories of those that are traits."""
    known: Array
    """Each group's numbers and then its levels, with NaN where the fit saw none."""
    in_order: bool = False
    """Whether rows that form no panel follow on from each other, in the order given."""


class _Members(NamedTuple):
    """The group of each row, and the label of each group. A row with no label is alone in one."""

    codes: Array
    labels: Array

    @classmethod
    def of(cls, keys: Sequence[Key], n_rows: int) -> "_Members":
        if not keys:
            return cls(np.arange(n_rows), np.full(n_rows, ""))
        unlabelled = np.any([key.source.absent for key in keys], axis=0)
        codes = row_numbers([*(key.codes for key in keys), unlabelled * np.cumsum(unlabelled)])
        firsts = np.unique(codes, return_index=True)[1]
        texts = zip(*(_as_text(key.labels)[key.codes[firsts]] for key in keys), strict=True)
        labels = np.array(["\t".join(parts) for parts in texts])
        return cls(codes, np.where(unlabelled[firsts], "", labels))

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Return each group's least and greatest value, or NaN if it has none."""
        least = np.full(len(self.labels), np.nan)
        greatest = least.copy()
        np.fmin.at(least, self.codes, values)
        np.fmax.at(greatest, self.codes, values)
        return least, greatest

    def is_a_trait(self, values: Array) -> bool:
        """Whether these values differ between groups, but within none."""
        least, greatest = self.extremes(values)
        return not (least < greatest).any() and len(np.unique(least[~np.isnan(least)])) > 1

    def latest(self, values: Array) -> Array:
        """Return the value in each group's last row that has one, or NaN."""
        rows = np.full(len(self.labels), -1)
        np.maximum.at(rows, self.codes, np.where(np.isnan(values), -1, np.arange(len(values))))
        return np.where(rows < 0, np.nan, values[rows])


def _as_text(labels: Array) -> Array:
    """Spell labels alike, whichever type of number or unit of time they have."""
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[us]")
    if labels.dtype.kind == "f":
        # Each label is spelled by itself, since a later table may have only the whole ones.
        return np.array([str(label).removesuffix(".0") for label in labels])
    return labels.astype(str)


def _numbers(column: TableColumn, missing_values: Any) -> Array:
    return to_floats(column.for_numpy, missing_values, f"Column {column.name!r} of X")


def _levels(categories: CategoryColumns | None) -> list[Array]:
    """Return the codes of each category, with NaN where they are unknown."""
    if categories is None:
        return []
    codes = categories.coded.codes
    return list(np.where(codes < 0, np.nan, codes).T)


def _by_group(members: _Members, columns: Sequence[Array]) -> Array:
    table = np.empty((len(members.labels), len(columns)))
    for place, values in enumerate(columns):
        table[:, place] = members.latest(values)
    return table


def find_grouping(
    table: Table,
    keys: Sequence[Key],
    values: Sequence[int],
    categories: Sequence[Category],
    missing_values: Any,
) -> Grouping:
    """Find the traits among some `values` and `categories`, in the groups that the `keys` name."""
    members = _Members.of(keys, len(table.original))
    numbers = {position: _numbers(table.columns[position], missing_values) for position in values}
    traits = [position for position in values if members.is_a_trait(numbers[position])]
    if len(traits) == len(values):
        # The tensor needs some measurement.
        traits = []
    levels = _levels(CategoryColumns(table, categories, missing_values) if categories else None)
    trait_categories = [place for place, codes in enumerate(levels) if members.is_a_trait(codes)]

    columns = [numbers[position] for position in traits] + [levels[k] for k in trait_categories]
    labelled = members.labels != ""
    known = _by_group(members, columns)[labelled]
    names = [key.name for key in keys]
    return Grouping(names, members.labels[labelled], traits, trait_categories, known)


@dataclass(frozen=True)
class GroupedRows:
    """The `Grouping` of a fit, as it is in one table."""

    groups: Groups
    sources: Sequence[TableColumn]
    """The columns of the traits that are numbers. They are the first of the `groups`' traits."""
    given: Sequence[Array]
    """The numbers in each of those columns."""
    levels: Array
    """The level of each group in each category that is a trait, or -1 if it is unknown."""

    @classmethod
    def read(
        cls,
        table: Table,
        keys: Sequence[Key],
        grouping: Grouping,
        values: Sequence[int],
        categories: CategoryColumns | None,
        missing_values: Any,
    ) -> "GroupedRows":
        """Gather each group's traits. Those that the table lacks are taken from the fit."""
        members = _Members.of(keys, len(table.original))
        in_fit = positions_in(grouping.labels, members.labels, "")
        sources = [table.columns[position] for position in grouping.traits]
        given = [_numbers(source, missing_values) for source in sources]
        codes = _levels(categories)
        traits = _by_group(members, given + [codes[k] for k in grouping.trait_categories])
        is_known = in_fit >= 0
        own = traits[is_known]
        traits[is_known] = np.where(np.isnan(own), grouping.known[in_fit[is_known]], own)

        numbers, levels = np.split(traits, [len(given)], axis=1)
        columns = [numbers]
        for place, by_group in zip(grouping.trait_categories, levels.T, strict=True):
            assert categories is not None
            n_levels = categories.coded.n_levels[place]
            if n_levels <= _MOST_TRAIT_LEVELS and n_levels < len(grouping.labels) / 2:
                indicators = by_group[:, None] == np.arange(1, n_levels)
                columns.append(np.where(np.isnan(by_group[:, None]), np.nan, indicators))
        groups = Groups(
            members.codes,
            np.hstack(columns),
            in_fit,
            n_numbers=len(given),
            trait_columns=[k for k, position in enumerate(values) if position in grouping.traits],
            trait_categories=grouping.trait_categories,
        )
        return cls(groups, sources, given, np.nan_to_num(levels, nan=-1).astype(int))

    def with_known_traits(self, values: Array) -> Array:
        """Return a table's `values`, with each group's traits copied into the gaps of its rows."""
        columns = list(self.groups.trait_columns)
        known = self.groups.traits[self.groups.codes, : len(columns)]
        values[:, columns] = np.where(np.isnan(values[:, columns]), known, values[:, columns])
        return values

    def filled(self, traits: Array) -> dict[int, Any]:
        """Return the columns, by position, that change when each group has these `traits`."""
        columns = {}
        for source, given, by_group in zip(self.sources, self.given, traits.T, strict=False):
            gaps = np.isnan(given)
            if source.position is not None and gaps.any():
                after = np.where(gaps, by_group[self.groups.codes], given)
                columns[source.position] = with_numbers(source, given, after)
        return columns

    def with_one_level(self, codes: Array) -> Array:
        """Return the `codes` of a table's categories, with one level in each group for a trait.

        It is the group's known level, or else that of its first row.
        """
        rows = self.groups.codes
        columns = list(self.groups.trait_categories)
        firsts = np.unique(rows, return_index=True)[1]
        levels = np.where(self.levels < 0, codes[firsts][:, columns], self.levels)
        codes = codes.copy()
        codes[:, columns] = levels[rows]
        return codes
