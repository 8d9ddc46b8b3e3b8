"""The groups that rows come in, such as patients, schools or stations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from .._typing import Array


class Groups(NamedTuple):
    """The group of each row, and what is known of each group."""

    codes: Array
    """Each row's group, or -1 where a panel has no row. Its axes are the modes that list rows."""
    traits: Array
    """The numbers that describe each group, by (group, trait), with NaN where one is unknown."""
    in_fit: Array
    """Each group's position among those of the fit, or -1 if it is new."""
    n_numbers: int
    """How many of the traits are numbers. The later ones indicate the levels of categories."""
    time_mode: int | None = None
    """The mode along which a group's rows lie, if they form a panel."""
    shares_times: bool = False
    """Whether a step of that mode is the same time for every group, and not only the same visit."""
    trait_columns: Sequence[int] = ()
    """The columns of the values that repeat a trait. A panel has none."""
    trait_categories: Sequence[int] = ()
    """The categories that have one level in each group."""
    counts_visits: bool = False
    """Whether the steps only count the rows that each group has in this table."""

    def lone_rows(self) -> Array:
        """Mark the rows of a table whose group is new, and has no other row."""
        sizes = np.bincount(self.codes, minlength=len(self.in_fit))
        return ((sizes == 1) & (self.in_fit < 0))[self.codes]

    def take(self, samples: Array | slice) -> "Groups":
        return self._replace(codes=self.codes[samples])


def sum_by_group(values: Array, codes: Array, n_groups: int) -> Array:
    """Add up the rows of `values` that have each of the `codes`."""
    n_rows = len(codes)
    members = csc_array((np.ones(n_rows), codes, np.arange(n_rows + 1)), shape=(n_groups, n_rows))
    totals = members @ values.reshape(n_rows, math.prod(values.shape[1:]))
    return totals.reshape(n_groups, *values.shape[1:])
