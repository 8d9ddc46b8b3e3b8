"""What an estimator's parameters say about reading its input."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple


class Request(NamedTuple):
    missing_values: Any
    sample_shape: Any = None
    keys: Any = "auto"
    spaced: Collection[int] | None = None
    """The modes that are ordered, and so may be spaced by their dates; None if any may be."""
    folds: bool = True
    """Whether a table may become several modes. It may not if other parameters count on two."""
    flat: bool = False
    """Whether rows are to stay independent samples, whatever their keys."""
    fill_categories: bool | Sequence[Any] = False
    needs_time: bool = False
    """Whether a parameter, such as `period`, makes sense only for rows in order."""
    finds_identifiers: bool = False
    """Whether numbers that only label the rows are to be carried, and not fitted."""
    carries_date_parts: bool = False
    """Whether a column such as the month is carried if the rows have dates, and not fitted."""
    remembers_series: bool = False
    """Whether the series of a panel are to be groups with no traits, if no groups are found."""
    finds_groups: bool = False
    """Whether the fit can use groups of rows and their traits."""

    @property
    def guesses_keys(self) -> bool:
        return isinstance(self.keys, str) and self.keys == "auto"
