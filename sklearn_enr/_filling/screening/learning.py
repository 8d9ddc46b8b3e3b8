"""Learning the range of the readings from data that may hold codes and totals."""

from dataclasses import replace

import numpy as np

from ..._observations import Observations
from ..._typing import Array
from .codes import is_usual_code
from .screen import Screen

# More slices than this, or slices with fewer entries, share one range.
_MOST_VARIABLES = 1000
_FEWEST_ENTRIES = 10
_SAMPLED_PER_VARIABLE = 200
# Positive codes below this are also common as readings.
_EVERYDAY = 1000
# Fewer distinct values than this show nothing of a tail, so any number may be a reading.
_FEWEST_DISTINCT = 20
# The reach grows with the square of the range over the interquartile range, and with the skew. It
# is about 20 for uniform data, 80 for normal ones, and many thousands for incomes or rain.
_REACH = 2.5
# Codes are few. If more distinct values than this are out of reach, rare peaks or a second regime
# are in the nature of the data, and no reading is too far.
_MOST_CODES = 5

# Among fewer rows, one may equal the sum of the others by chance.
_FEWEST_SUMMED = 10
# A total may be off by this share for rounding, or by the second if its column has gaps.
_ROUNDING = 1e-3
_GAPS_IN_TOTAL = 0.05


def learn_screen(
    data: Observations, size: int, by_variable: bool, totals: Array | None
) -> Screen | None:
    """Learn from about `size` of the entries, unless they hold nothing but the usual codes.

    With `by_variable`, each slice of the last mode gets its own range if there are data enough.
    """
    count = data.shape[-1]
    if not by_variable or count > min(_MOST_VARIABLES, data.count / _FEWEST_ENTRIES):
        count = 1
    entries = data.some(max(size, _SAMPLED_PER_VARIABLE * count))
    slices = entries.indices[:, -1]
    kept = np.ones(len(slices), bool)
    if totals is not None:
        kept = entries.values != totals[slices]
    groups = _by_slice(entries.values[kept].astype(float), slices[kept], count)
    variables = [np.unique(group) for group in groups]
    if is_usual_code(entries.values).any():
        variables = [_without_codes(distinct) for distinct in variables]
    if not any(map(len, variables)):
        return None

    low, high, reach = _ranges(variables).T.copy()
    screen = Screen(low, high, reach, totals)

    # One slice of a sparse tensor may show nothing but noise, and still be due for a peak. So a
    # value is within reach if another variable has readings of its size.
    lowest, highest = screen.safe_range
    with np.errstate(over="ignore"):
        shared_reach = max(-lowest.min(), highest.max()) / screen.widths
    return replace(screen, reach=np.maximum(reach, shared_reach))


def _without_codes(distinct: Array) -> Array:
    """Drop the usual codes from a variable's distinct values.

    A small one is an everyday number too. It stays if the variable has no range without it, as a
    fee of 0 or 99 has none, or if it ends in the same cents as all the others, as prices do.
    """
    is_code = is_usual_code(distinct)
    readings = distinct[~is_code]
    for place in np.flatnonzero(is_code & (distinct > 0) & (distinct < _EVERYDAY)):
        cents = distinct[place] % 1
        is_a_price = cents > 0 and np.allclose(readings % 1, cents, atol=1e-3)
        is_code[place] = len(readings) > 1 and not is_a_price
    return distinct[~is_code]


def _ranges(variables: list[Array]) -> Array:
    """Return a row of low, high and reach for each variable, from its distinct values in order."""
    whole = np.full((len(variables), 3), [np.nan, np.nan, np.inf])
    grown = whole.copy()
    out_of_reach = set()
    for number, distinct in enumerate(variables):
        if len(distinct):
            low, high, reach = _range_and_reach(distinct)
            whole[number, :2] = distinct[0], distinct[-1]
            grown[number] = low, high, reach
            out_of_reach.update(distinct[(distinct < low) | (distinct > high)].tolist())
    ranges = whole if len(out_of_reach) > _MOST_CODES else grown
    # A variable with no reading, such as a sensor that only sends its code, may be like any other.
    ranges[np.isnan(ranges[:, 0]), :2] = np.nanmin(ranges[:, 0]), np.nanmax(ranges[:, 1])
    return ranges


def _by_slice(values: Array, slices: Array, count: int) -> list[Array]:
    if count == 1:
        return [values]
    order = np.argsort(slices.astype(np.int16), kind="stable")
    return np.split(values[order], np.cumsum(np.bincount(slices, minlength=count))[:-1])


def _range_and_reach(distinct: Array) -> tuple[float, float, float]:
    """Grow the range from the middle half of the sorted values, while any more are within reach.

    Each value counts once. So neither a code nor the zero of a dry day can crowd out the readings.
    """
    count = len(distinct)
    if count < _FEWEST_DISTINCT:
        return float(distinct[0]), float(distinct[-1]), np.inf
    start = count // 4
    stop = count - start
    middle = float(distinct[stop - 1]) - float(distinct[start])
    median = float(distinct[count // 2])
    while True:
        low = float(distinct[start])
        high = float(distinct[stop - 1])
        ratio = 1 + (high - low) / middle
        shorter, longer = sorted([high - median, median - low])
        reach = _REACH * ratio * ratio * (longer / shorter)
        margin = reach * (max(high, 0) - min(low, 0))
        first = int(distinct.searchsorted(low - margin, "left"))
        last = int(distinct.searchsorted(high + margin, "right"))
        if (first, last) == (start, stop):
            return low, high, reach
        start, stop = first, last


def find_totals(table: Array) -> Array | None:
    """Return the last row, if it sums most of the columns. Cells that could be readings are NaN."""
    if len(table) <= _FEWEST_SUMMED:
        return None
    last = table[-1].astype(float)
    others = table[:-1]
    n_given = np.count_nonzero(~np.isnan(last) & (last != 0))
    # A few rows rule out nearly every table, and spare it a pass over them all.
    if not _lies_outside(last, others[:: len(others) // 100 + 1]).any():
        return None

    seen = ~np.isnan(others)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = others.sum(axis=0, dtype=float, where=seen)
        is_exact = abs(last - sums) < _ROUNDING * abs(sums)
        # The totals may have been taken before the gaps arose.
        estimates = sums * (len(others) / seen.sum(axis=0).clip(1))
        is_near = ~seen.all(axis=0) & (abs(last - estimates) < _GAPS_IN_TOTAL * abs(estimates))
    # One column may come near by chance.
    n_sums = np.count_nonzero(is_exact | is_near)
    if 2 * n_sums <= n_given or (n_sums == 1 and not is_exact.any()):
        return None
    is_outside = _lies_outside(last, others)
    return np.where(is_outside, last, np.nan) if is_outside.any() else None


def _lies_outside(row: Array, others: Array) -> Array:
    return (row < np.fmin.reduce(others)) | (row > np.fmax.reduce(others))
