"""A table's keys: the columns or index levels that say which place and time a row is."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._typing import Array
from ..labels.factorizing import factorize
from ..labels.grid import LONG_PAUSE, usual_step
from ..labels.keys import Key
from ..labels.naming import as_typed
from ..labels.stamps import Stamps, read_stamps, seconds_between, stamps_of_numbers
from .columns import Table, TableColumn
from .date_parts import joined_dates


def _key_of_labels(source: TableColumn) -> Key:
    key = factorize(source).without_unused_labels()
    is_text = key.labels.dtype.kind in "US" and not key.ordered
    return key._replace(nominal=is_text or key.nominal)


def named_key(source: TableColumn, form: str = "", zone: str = "") -> Key:
    """Make a key of a column that the caller has named, so that any flaw in it is an error."""
    stamps = read_stamps(source.series, form, zone)
    if stamps is None or (stamps.form.startswith("%Y%m") and not form):
        # Digits alone may be codes, and as labels they are in order either way.
        return _key_of_labels(source)
    if stamps.other_form:
        raise ValueError(
            f"{ambiguity(source, stamps)} Convert them first, as with "
            "pandas.to_datetime(column, format=...)."
        )
    if stamps.absent.any():
        raise ValueError(
            f"{undated_cells(source, stamps)} Mend or drop such rows, or pass keys='auto' to "
            "fill them without a date."
        )
    return Key.of_times(source, stamps)


def key_of_places(source: TableColumn) -> Key:
    """Make a key of a column of places. The rows that have no label count as one more place."""
    absent = source.absent
    if not absent.any():
        return _key_of_labels(source)._replace(nominal=True)
    if absent.all():
        return Key(source, np.array([""]), np.zeros(len(absent), int), nominal=True)
    present = _key_of_labels(source.without(absent))
    labels = present.labels
    blank = "" if labels.dtype.kind in "US" else labels.min() - 1
    codes = np.full(len(absent), len(labels))
    codes[~absent] = present.codes
    return Key(source, np.append(labels, blank), codes, nominal=True)


def ambiguity(source: TableColumn, stamps: Stamps) -> str:
    return (
        f"Column {source.name!r} of X holds dates whose format is ambiguous: "
        f"{stamps.form} or {stamps.other_form}."
    )


def undated_cells(source: TableColumn, stamps: Stamps) -> str:
    rows = np.flatnonzero(stamps.absent)
    cells = zip(source.take(rows[:3]).tolist(), rows.tolist(), strict=False)
    examples = ", ".join(f"{cell!r} in row {row}" for cell, row in cells)
    name = "The index" if source.name is None else f"Column {source.name!r}"
    return f"{name} of X has no date in {len(rows)} of its rows: {examples}."


def times_of(source: TableColumn, form: str | None = None, zone: str = "") -> Stamps | None:
    """Return a column's dates, or else its numbers. `form` and `zone` are those of a fit."""
    stamps = read_stamps(source.series, form or "", zone)
    if stamps is not None:
        return stamps
    numbers = source.numbers()
    if numbers is None or not np.isfinite(numbers).any():
        return None
    return stamps_of_numbers(np.where(np.isfinite(numbers), numbers, np.nan), form)


def stamps_of_words(source: TableColumn, words: Sequence[str]) -> Stamps:
    """Return the place of each row's text among some ordered `words`, or NaN if it has none."""
    places = {word: float(place) for place, word in enumerate(words)}
    numbers = np.array([places.get(str(item), np.nan) for item in source.series.to_list()])
    return Stamps(numbers, numbers)


def row_numbers(columns: Sequence[Array]) -> Array:
    """Return consecutive integers that are equal for rows that agree in all of these codes."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        numbers = np.unique(numbers * (codes.max() + 1) + codes, return_inverse=True)[1]
    return numbers


def occurrences(groups: Array, order: Array | None = None) -> Array:
    """Count how many of each row's group come before it, in the rows' order or by `order`."""
    sorter = np.argsort(groups, kind="stable") if order is None else np.lexsort((order, groups))
    counts = np.empty(len(groups), int)
    counts[sorter] = np.arange(len(groups)) - np.searchsorted(groups[sorter], groups[sorter])
    return counts


def series_of(places: Sequence[Key], n_rows: int) -> Array:
    """Return a number for each row's series."""
    return row_numbers([np.zeros(n_rows, int), *(key.codes for key in places)])


def count_repeats(keys: Sequence[Key]) -> int:
    return len(keys[0].codes) - 1 - int(row_numbers([key.codes for key in keys]).max())


def repetition(keys: Sequence[Key]) -> str:
    """Return the start of a message about rows with the same keys, which is empty if none has."""
    count = count_repeats(keys)
    if not count:
        return ""
    numbers = row_numbers([key.codes for key in keys])
    row = int((np.bincount(numbers)[numbers] > 1).argmax())
    example = {key.name: as_typed(key.labels[key.codes[row]]) for key in keys}
    return f"{count} rows of X have the duplicate keys of another row, such as {example}."


def with_a_time_for_each_row(places: Sequence[Key], source: TableColumn, stamps: Stamps) -> Key:
    """Make the key of time, where a series' rows may have no time, or the same as another.

    Those with none go after all the others, too far off to have neighbours. In a panel, a repeated
    time is moved on by a moment, which gives it a step of its own.
    """
    series = series_of(places, len(stamps.times))
    absent = stamps.absent
    known = np.unique(stamps.times[~absent])
    step = usual_step(seconds_between(known)) if len(known) > 1 else 1.0
    times = stamps.times.copy()
    local = stamps.local.copy()
    if not stamps.are_numbers:
        # A moment needs a fine unit.
        unit = "ns" if np.datetime_data(times.dtype)[0] == "ns" else "us"
        times = times.astype(f"{times.dtype.kind}8[{unit}]")
        local = local.astype(times.dtype)
    times[absent] = local[absent] = known[-1] if len(known) else np.zeros((), times.dtype)

    seconds = np.zeros(len(times))
    seconds[absent] = step * (LONG_PAUSE + 4 * occurrences(series[absent]))
    if places:
        cells = row_numbers([series, np.unique(times, return_inverse=True)[1]])
        seconds[~absent] = 1e-3 * step * occurrences(cells[~absent])
    shifts = seconds if stamps.are_numbers else np.ceil(1e6 * seconds).astype("timedelta64[us]")
    key = Key.of_times(source, stamps._replace(times=times + shifts, local=local + shifts))
    return key._replace(undated=absent)


def by_visit(places: Sequence[Key], time: Key) -> Key:
    """Make a key that counts how many rows of its series come before each row in `time`."""
    visits = occurrences(series_of(places, len(time.codes)), time.codes)
    return Key(time.source, np.arange(visits.max() + 1), visits, counts_visits=True)


def named_sources(table: Table, names: Sequence[Any]) -> list[TableColumn]:
    """Return the columns or levels of these names.

    "index" stands for all the levels, and a name such as "Year+Month" for the dates of those parts.
    """
    known = [*table.columns, *table.levels]
    if any("+" in str(name) for name in names):
        known += joined_dates(table)
    sources = []
    for name in names:
        matches = [source for source in known if source.name == name and name is not None]
        if matches:
            sources.append(matches[0])
        elif name == "index" and table.levels:
            sources += table.levels
        else:
            raise ValueError(
                f"keys names {name!r}, which is no column or index level of X. It has "
                f"{[source.name for source in known if source.name is not None][:20]}."
            )
    return sources
