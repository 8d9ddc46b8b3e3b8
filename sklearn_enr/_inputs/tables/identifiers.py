"""Numbers that label the rows, and measure nothing."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from ..._typing import Array
from ..labels.order import is_monotonic
from .columns import TableColumn
from .names import may_name_an_identifier, names_a_serial_number, names_an_identifier

# Among fewer rows, a measurement too may never repeat, or always rise.
_FEWEST_ROWS = 20
# A counter whose ranks correlate this much with those of another column may be what drives it, as
# years drive prices. So it stays a measurement.
_RELATED = 0.5


def _is_related(numbers: Array, other: TableColumn) -> bool:
    values = other.numbers()
    if values is None:
        return False
    seen = np.isfinite(values)
    if not seen.any() or values[seen].min() == values[seen].max():
        return False
    return abs(np.corrcoef(rankdata(numbers[seen]), rankdata(values[seen]))[0, 1]) > _RELATED


def _is_an_identifier(column: TableColumn, others: Sequence[TableColumn]) -> bool:
    if column.absent.any() or not column.holds_whole_numbers():
        return False
    if names_an_identifier(column.name):
        return True
    numbers = column.numbers()
    assert numbers is not None
    if len(numbers) < _FEWEST_ROWS or len(np.unique(numbers)) < len(numbers):
        return False
    if names_a_serial_number(column.name):
        return True
    is_a_counter = is_monotonic(numbers) or np.ptp(numbers) == len(numbers) - 1
    if not (is_a_counter or may_name_an_identifier(column.name)):
        return False
    return not any(_is_related(numbers, c) for c in others if c is not column)


def find_identifiers(columns: Sequence[TableColumn]) -> set[int | None]:
    """Return the positions of the identifiers among some `columns` of numbers, if any is none."""
    found = {column.position for column in columns if _is_an_identifier(column, columns)}
    return found if len(found) < len(columns) else set()
