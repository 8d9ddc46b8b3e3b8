"""A filler's input, rearranged by its groups."""

import math
from typing import NamedTuple

import numpy as np

from ...._typing import Array
from ...groups import Groups, sum_by_group
from ..base import FillerInput
from .normal import standardized
from .two_level import GroupRows


class GroupView(NamedTuple):
    """Some `data` that have `groups`."""

    data: FillerInput
    groups: Groups

    @classmethod
    def of(cls, data: FillerInput | None) -> "GroupView | None":
        if data is None or data.groups is None:
            return None
        return cls(data, data.groups)

    @property
    def n_columns(self) -> int:
        """The number of values in a row, some of which may repeat traits."""
        return math.prod(self.data.shape) // self.groups.codes.size

    @property
    def n_steps(self) -> int:
        mode = self.groups.time_mode
        return 1 if mode is None else self.groups.codes.shape[mode]

    @property
    def times(self) -> Array | None:
        """The time of each step of a panel, if its series share their times."""
        mode = self.groups.time_mode
        if mode is None or mode not in self.data.clocks or not self.groups.shares_times:
            return None
        return self.data.clocks[mode].local

    def _by_row(self, tensor: Array) -> Array:
        """Give a tensor like the values one last axis for all the columns of a row."""
        return tensor.astype(float).reshape(*self.groups.codes.shape, -1)

    def _categories(self) -> list[tuple[Array, int]]:
        """Return the codes and the number of levels of each category that is no trait."""
        categories = self.data.categories
        if categories is None:
            return []
        places = np.delete(np.arange(len(categories.n_levels)), self.groups.trait_categories)
        return [(categories.codes[..., k].astype(int), categories.n_levels[k]) for k in places]

    # A row for each row of the table

    @property
    def measured_columns(self) -> Array:
        return np.delete(np.arange(self.n_columns), self.groups.trait_columns)

    def rows(self) -> GroupRows:
        """Return the rows. Their factors are the categories, and last the steps of a panel."""
        codes = self.groups.codes
        factors = self._categories()
        if self.groups.time_mode is not None:
            factors.append((np.indices(codes.shape)[self.groups.time_mode], self.n_steps))
        present = codes >= 0
        return GroupRows(
            values=self._by_row(self.data.values)[present][:, self.measured_columns],
            groups=codes[present],
            traits=self.groups.traits,
            in_fit=self.groups.in_fit,
            levels=[levels[present] for levels, _ in factors],
            n_levels=[n_levels for _, n_levels in factors],
        )

    def telling_traits(self, count: int) -> Array:
        """List up to so many traits, which are those most correlated with some column's means."""
        traits = self.groups.traits
        if traits.shape[1] <= count:
            return np.arange(traits.shape[1])
        rows = self.rows()
        totals = sum_by_group(np.nan_to_num(standardized(rows.values)), rows.groups, len(traits))
        counts = sum_by_group(1.0 - np.isnan(rows.values), rows.groups, len(traits))
        means = standardized(totals / counts.clip(1))
        likeness = abs(np.nan_to_num(standardized(traits)).T @ means).max(axis=1)
        return np.sort(np.argsort(-likeness, kind="stable")[:count])

    def from_rows(self, by_row: Array) -> Array:
        """Lay out a result for the `rows` like the data. Other cells are NaN."""
        codes = self.groups.codes.ravel()
        present = np.flatnonzero(codes >= 0)
        result = np.full((len(codes), self.n_columns), np.nan)
        result[np.ix_(present, self.measured_columns)] = by_row
        return result.reshape(self.data.shape)

    # A row for each series of a panel

    def _by_series(self, array: Array) -> Array:
        """Rearrange an array with a last axis of columns by (series, step, column)."""
        assert self.groups.time_mode is not None
        array = np.moveaxis(array, self.groups.time_mode, -2)
        return array.reshape(self.groups.codes.size // self.n_steps, *array.shape[-2:])

    def series(self, tensor: Array) -> Array:
        """Rearrange a tensor like the values by (series, step, column)."""
        return self._by_series(self._by_row(tensor))

    def indicators_of_series(self) -> Array:
        """Return a column for each level but the first of each category that is no trait."""
        columns = [np.empty((*self.groups.codes.shape, 0))]
        for codes, n_levels in self._categories():
            indicators = codes[..., None] == np.arange(1, n_levels)
            columns.append(np.where(codes[..., None] < 0, np.nan, indicators))
        return self._by_series(np.concatenate(columns, axis=-1))

    @property
    def n_indicators(self) -> int:
        return sum(n_levels - 1 for _, n_levels in self._categories())

    def groups_of_series(self) -> Array:
        """Return each series' group, or -1 if it has no row."""
        return self._by_series(self.groups.codes[..., None]).max(axis=(1, 2))

    def traits_of_series(self) -> Array:
        groups = self.groups_of_series()
        return np.where(groups[:, None] < 0, np.nan, self.groups.traits[groups])

    def from_series(self, by_series: Array) -> Array:
        """Lay out a result by (series, step, column) like the data."""
        mode = self.groups.time_mode
        assert mode is not None
        places = np.delete(self.groups.codes.shape, mode)
        by_series = by_series.reshape(*places, self.n_steps, -1)
        return np.moveaxis(by_series, -2, mode).reshape(self.data.shape)
