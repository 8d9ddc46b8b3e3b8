"""Numbers that stand for gaps, although `missing_values` does not say so."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ..._warnings import warn

# A code comes this many times or more, and lies this many of the other values' ranges beyond them.
_REPEATS = 3
_RANGES = 3
# With fewer distinct values than this, the others are flags or classes, and have no range.
_DISTINCT = 8
# More slices than this along the last mode are not variables. Of more cells, only some are read.
_MOST_VARIABLES = 500
_MOST_CELLS = 1_000_000


def _codes(columns: Array, extremes: Array) -> dict[int, Any]:
    """Return the `extremes`, by column, that repeat far from the column's other values."""
    counts = np.bincount(np.flatnonzero(columns == extremes) % len(extremes))
    codes = {}
    for j in np.flatnonzero(counts >= _REPEATS).tolist():
        column = columns[:, j]
        rest = column[~np.isnan(column) & (column != extremes[j])].astype(float)
        far = len(rest) and abs(rest - extremes[j]).min() > _RANGES * np.ptp(rest)
        if far and len(np.unique(rest)) >= _DISTINCT:
            codes[j] = extremes[j]
    return codes


def warn_of_codes(values: Array, names: Sequence[Any] | None) -> None:
    """Name each value that repeats far outside the rest of its column, on the last axis."""
    by_column = values.shape[-1] <= _MOST_VARIABLES
    some = values[:: values.size // _MOST_CELLS + 1]
    columns = some.reshape(-1, values.shape[-1] if by_column else 1)
    found: dict[str, list[Any]] = {}
    for extreme in (np.fmin, np.fmax):
        for j, code in _codes(columns, extreme.reduce(columns)).items():
            text = np.format_float_positional(code + 0, trim="-")
            found.setdefault(text, []).append(j if names is None else str(names[j]))
    for text, where in list(found.items())[:3]:
        place = f" in columns {where[:20]}" if by_column else ""
        warn(
            f"The value {text} repeats far outside the rest{place} of X, and is fitted as data. If "
            f"it marks gaps, pass missing_values={text}."
        )
