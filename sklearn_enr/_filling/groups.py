"""The groups that rows come in, such as patients, schools or stations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array


class Groups(NamedTuple):
    """The group of each row, and what is known of each group."""

    codes: Array
    """Each row's group, or -1 where a panel has no row. Its axes are the modes that list rows."""
    traits: Array
    """The numbers that describe each group, by (group, trait), with NaN where one is unknown."""
    in_fit: Array
    """Each group's position among those of the fit, or -1 if it is new."""
    time_mode: int | None = None
    """The mode along which a group's rows lie, if they form a panel."""
    trait_columns: Sequence[int] = ()
    """The columns of the values that repeat a trait. A panel has none."""
    trait_categories: Sequence[int] = ()
    """The categories that have one level in each group."""

    def take(self, samples: Array | slice) -> "Groups":
        return self._replace(codes=self.codes[samples])


def sum_by_group(values: Array, codes: Array, n_groups: int) -> Array:
    """Add up the rows of `values` that have each of the `codes`."""
    totals = np.zeros((n_groups, *values.shape[1:]))
    np.add.at(totals, codes, values)
    return totals


def mean_by_group(values: Array, codes: Array, n_groups: int) -> Array:
    """Average the known `values` that have each of the `codes`. A group with none gets NaN."""
    totals = sum_by_group(np.nan_to_num(values), codes, n_groups)
    counts = sum_by_group(1.0 - np.isnan(values), codes, n_groups)
    return totals / np.where(counts > 0, counts, np.nan)
