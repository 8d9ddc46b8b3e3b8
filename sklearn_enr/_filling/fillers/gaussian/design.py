"""The columns that a Gaussian models: a table's numbers, and an indicator for each level."""

from dataclasses import dataclass

import numpy as np

from ...._stored import stored
from ...._typing import Array
from ..rows import Rows, codes_at, column_units, evidence_of_categories

# A category informs the numbers if its levels differ by this many standard errors beyond chance.
_LEAST_EVIDENCE = 2
_MOST_LEVELS = 128


@stored("design")
@dataclass(frozen=True)
class Design:
    """The units of the numbers, and the category and the level that each indicator stands for."""

    centres: Array
    scales: Array
    categories: Array
    levels: Array

    @classmethod
    def of(cls, rows: Rows) -> "Design":
        """Keep the commonest levels of the categories that say most about the numbers."""
        centres, scales = column_units(rows.numbers)
        evidence = evidence_of_categories(rows.standardized(centres, scales))
        categories = [np.empty(0, int)]
        levels = [np.empty(0, int)]
        priorities = [np.empty(0)]
        for column in np.flatnonzero(evidence > _LEAST_EVIDENCE):
            codes = rows.codes[:, column]
            own, counts = np.unique(codes[codes >= 0], return_counts=True)
            categories.append(np.full(len(own), column))
            levels.append(own)
            priorities.append(evidence[column] * counts)
        kept = np.sort(np.argsort(-np.concatenate(priorities), kind="stable")[:_MOST_LEVELS])
        return cls(centres, scales, np.concatenate(categories)[kept], np.concatenate(levels)[kept])

    @property
    def n_numbers(self) -> int:
        return len(self.centres)

    def columns(self, rows: Rows) -> Array:
        """Return the standardized numbers and then the indicators, with NaN in the gaps of both."""
        numbers = rows.standardized(self.centres, self.scales).numbers
        codes = codes_at(rows.codes, self.categories)
        return np.hstack([numbers, np.where(codes < 0, np.nan, codes == self.levels)])
