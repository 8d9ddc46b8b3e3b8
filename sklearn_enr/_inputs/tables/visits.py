"""The columns that could say which visit of its group each row is."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._typing import Array
from ..labels.factorizing import factorize
from ..labels.keys import Key
from ..labels.stamps import Stamps
from ..labels.words import order_of_words
from .columns import TableColumn
from .identify import count_repeats, occurrences, series_of, stamps_of_words, times_of
from .names import names_a_time, names_an_identifier
from .readings import SLIPS, Reading, filled_share

# The groups share their times if they have a row for this share of them.
_SHARED = 0.25
# This many rows show whether a column could hold dates or numbers at all.
_FIRST_ROWS = 100


class Visits(NamedTuple):
    """A reading of the groups as series."""

    reading: Reading
    is_surely_time: bool
    """Whether its column is a time by its type, its name or its words, whatever the values do."""


def _order_given(key: Key, series: Array) -> Array:
    """Return the indices that sort a key's labels by where they come, on average, in a series."""
    return np.argsort(np.bincount(key.codes, occurrences(series)) / np.bincount(key.codes))


def _by_words(source: TableColumn, places: Sequence[Key]) -> Visits | None:
    """Order words as they were declared, or else by what they spell, or else as they come."""
    key = factorize(source).without_unused_labels()
    n_rows = len(key.codes)
    n_cells = (series_of(places, n_rows).max() + 1) * len(key.labels)
    if n_rows < _SHARED * n_cells or count_repeats([*places, key]) > SLIPS * n_rows:
        return None
    labels = key.labels.astype(str)
    order = np.arange(len(labels)) if key.ordered else order_of_words(labels.tolist())
    is_surely_time = names_a_time(source.name) or (order is not None and not key.ordered)
    if order is None:
        order = _order_given(key, series_of(places, n_rows))
    words = labels[order].tolist()
    reading = Reading(places, source, stamps_of_words(source, words), words=words)
    return Visits(reading, is_surely_time)


def _counts_the_rows(source: TableColumn, stamps: Stamps, series: Array) -> bool:
    """Whether a column holds whole numbers that rise in each series, and are no labels."""
    if names_an_identifier(source.name) or not source.holds_whole_numbers():
        return False
    return bool((occurrences(series, stamps.times) == occurrences(series)).all())


def _by_times(source: TableColumn, stamps: Stamps, places: Sequence[Key]) -> Visits | None:
    """Put the series on their shared times, or line them up by visit if they hardly share them."""
    series = series_of(places, len(stamps.times))
    is_surely_time = not stamps.are_numbers or names_a_time(source.name)
    # Any measurement would put a group's rows in some order.
    if not (is_surely_time or _counts_the_rows(source, stamps, series)):
        return None
    if count_repeats([*places, Key.of_times(source, stamps)]) > SLIPS * len(series):
        return None
    reading = Reading(places, source, stamps)
    if filled_share(reading) >= _SHARED:
        return Visits(reading, is_surely_time)
    n_cells = (series.max() + 1) * np.bincount(series).max()
    if n_cells > tuning.CELLS_PER_ENTRY * len(series):
        # A few very long series would leave such a panel mostly empty.
        return None
    return Visits(reading._replace(by_visit=True), is_surely_time)


def propose_visits(sources: Sequence[TableColumn], places: Sequence[Key]) -> Iterator[Visits]:
    """Propose each of the `sources` that tells apart the rows of each group, and has an order."""
    for source in sources:
        is_unnamed_level = source.position is None and source.name is None
        if is_unnamed_level or source.absent.any() or source.is_boolean:
            continue
        if any(source is key.source for key in places):
            continue
        first_rows = source.without(np.arange(len(source.series)) >= _FIRST_ROWS)
        stamps = None if times_of(first_rows) is None else times_of(source)
        visits = None
        if stamps is not None and not stamps.absent.any():
            visits = _by_times(source, stamps, places)
        elif source.kind in ("text", "categories"):
            with suppress(TypeError, ValueError):  # The items cannot be labels.
                visits = _by_words(source, places)
        if visits is not None:
            yield visits
