"""The ways in which a table's rows may hang together, when the caller has not said.

Dates that lie on a regular grid are taken at their word, as are sorted times. Any other reading is
only a proposal, and must predict the table's own values better than its rows do as they come: see
`contest.py`.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..labels.keys import Key
from ..labels.order import is_monotonic
from ..labels.stamps import Stamps
from .arranging import n_steps
from .columns import Table, TableColumn
from .date_parts import joined_dates
from .identify import (
    ambiguity,
    by_visit,
    count_repeats,
    key_of_places,
    repetition,
    times_of,
    undated_cells,
    with_a_time_for_each_row,
)
from .names import names_a_time, names_an_identifier

# Up to this share of rows with no key, or with the keys of another, are slips. With more, a column
# is no key, or another one is lacking.
SLIPS = 0.1
# A grid is regular if rows fill this share of it.
FULL = 0.5
# Below this share, the places of a panel hardly share their dates, and are also lined up by visit.
_SPARSE = 0.25
_FEWEST_STEPS = 3
_MOST_NUMERIC_READINGS = 6
# Any three columns of numbers might be keys, so only so many are tried at each end of a table.
_END_COLUMNS = 15
# Among this many times the root of the number of rows, random combinations clearly repeat.
_FIRST_ROWS = 30


class Reading(NamedTuple):
    """The rows as one series in `time`, or as one for each combination of `places`."""

    places: Sequence[Key]
    time: TableColumn
    stamps: Stamps
    """The time of each row."""
    by_visit: bool = False
    is_evident: bool = False
    words: Sequence[str] = ()
    """The times in their order, if they are words. The `stamps` then count them."""

    @property
    def keys(self) -> list[Key]:
        """The keys, which tell every row of a panel from every other."""
        time = with_a_time_for_each_row(self.places, self.time, self.stamps)
        return [*self.places, by_visit(self.places, time) if self.by_visit else time]

    def describe(self) -> str:
        time = "the index" if self.time.name is None else str(self.time.name)
        if self.by_visit:
            time = f"visit, in order of {time}"
        if not self.places:
            return f"one series along {time}"
        return f"a series along {time} for each {' and '.join(names_of(self.places))}"

    def remarks(self) -> list[str]:
        """Return what the caller should know of the rows that do not fit in."""
        remarks = []
        if self.stamps.other_form:
            remarks.append(
                f"{ambiguity(self.time, self.stamps)} They are read as the first, which spaces "
                "them more evenly. If that is wrong, convert them with pandas.to_datetime."
            )
        dated = ~self.stamps.absent
        if not dated.all():
            cells = undated_cells(self.time, self.stamps)
            remarks.append(f"{cells} They are filled without their neighbours in time.")
        keys = [*self.places, Key.of_times(self.time, self.stamps)]
        keys = [key._replace(codes=key.codes[dated]) for key in keys]
        if not dated.any() or self.by_visit:
            return remarks
        if self.places and count_repeats(keys):
            remarks.append(
                f"{repetition(keys)} Each gets a step of its own, as suits the hour that comes "
                "twice in autumn. If they are mistakes, drop them."
            )
        elif count_repeats(keys) > SLIPS * len(dated) and len(keys[-1].labels) > 1:
            remarks.append(
                f"{repetition(keys)} They are taken as steps of one series. If X holds several, "
                "name the columns that tell them apart, as in keys=['station', "
                f"{self.time.name or 'index'!r}]."
            )
        return remarks


def names_of(keys: Sequence[Key]) -> list[str]:
    return [str(key.name or "level of the index") for key in keys]


def _is_named_or_a_column(source: TableColumn) -> bool:
    return source.position is not None or source.name is not None


def holds_labels(key: Key) -> bool:
    """Whether a key cannot be a measurement, by its type or by its name."""
    return key.source.kind != "numbers" or names_an_identifier(key.name)


def possible_places(sources: Sequence[TableColumn]) -> list[Key]:
    """Return the columns of labels or whole numbers that are nearly complete, and repeat."""
    keys = []
    for source in sources:
        kind = source.kind
        if kind in ("text", "categories", "identifiers", "objects"):
            is_possible = source.absent.mean() <= SLIPS
            if kind == "text" and source.stray_text():
                is_possible = source.holds_whole_numbers()
        else:
            is_possible = kind == "numbers" and source.holds_whole_numbers()
        if is_possible and _is_named_or_a_column(source):
            with suppress(TypeError, ValueError):
                key = key_of_places(source)
                # A label for nearly every row would identify them, but relate none to another.
                if 1 < len(key.labels) <= len(key.codes) / 2:
                    keys.append(key)
    return keys


def best_dates(sources: Sequence[TableColumn]) -> tuple[TableColumn, Stamps] | None:
    """Return the row index if it is dated, or else the dates that tell most rows apart."""
    found = []
    for source in sources:
        is_a_level = source.position is None
        stamps = times_of(source) if source.kind in ("text", "other", "objects") else None
        # A column that is often empty records some event, and not when the row was measured.
        if stamps is None or stamps.are_numbers or stamps.absent.mean() > SLIPS:
            continue
        if is_a_level or stamps.times.dtype.kind == "M" or source.kind == "objects":
            merit = is_a_level, not stamps.absent.any(), len(np.unique(stamps.times))
            found.append((merit, source, stamps))
    return max(found, key=lambda each: each[0])[1:] if found else None


def _fewest_places(time: Key, possible: Sequence[Key]) -> list[Key]:
    """Return a few places that with the `time` identify nearly every row, if there are any."""
    slips = SLIPS * len(time.codes)
    # A number may be a measurement that happens to tell rows apart, so labels are tried first.
    labels = list(filter(holds_labels, possible))
    for rivals in (labels, list(possible)):
        places: list[Key] = []
        while count_repeats([*places, time]) > slips:
            if not rivals:
                break
            left = [(count_repeats([*places, key, time]), len(key.labels)) for key in rivals]
            places.append(rivals.pop(left.index(min(left))))
        else:
            return places
    return []


def filled_share(reading: Reading) -> float:
    """Return the share of its grid that a reading's dated rows fill."""
    dated = ~reading.stamps.absent
    *places, time = [key.of_rows(dated) for key in reading.keys]
    n_series = math.prod(len(key.labels) for key in places)
    return len(time.codes) / (n_series * n_steps(places, time))


def _by_dates(source: TableColumn, stamps: Stamps, possible: Sequence[Key]) -> Iterator[Reading]:
    time = with_a_time_for_each_row([], source, stamps)
    places = _fewest_places(time, possible)
    reading = Reading(places, source, stamps)
    share = filled_share(reading)
    if places:
        are_labels = all(map(holds_labels, places))
        if share < _SPARSE:
            yield reading._replace(by_visit=True)
        yield reading._replace(is_evident=share >= FULL and are_labels)
        if not are_labels:
            yield Reading([], source, stamps)
        return

    is_sorted = is_monotonic(stamps.times[~stamps.absent])
    yield reading._replace(is_evident=is_sorted or is_regular(reading))


def dates_are_evident(key: Key) -> bool:
    """Whether the dates of one series are sorted or regular, and so need no trial."""
    assert key.stamps is not None
    return next(_by_dates(key.source, key.stamps.take(key.codes), [])).is_evident


def _could_span_a_grid(key: Key) -> bool:
    """Whether no label has many more rows than the average one, as on a fairly full grid."""
    most_rows = np.bincount(key.codes).max() * len(key.labels)
    return bool(most_rows <= (1 + SLIPS) * len(key.codes) / FULL)


def _fill_a_grid(keys: Sequence[Key]) -> bool:
    """Whether enough of their combinations occur, and hardly any twice."""
    n_rows = len(keys[0].codes)
    n_cells = math.prod(len(key.labels) for key in keys)
    if not (1 - SLIPS) * n_rows <= n_cells <= n_rows / FULL:
        return False
    # Measurements repeat their combinations early on, which spares them a look at every row.
    for n_read in (min(_FIRST_ROWS * math.isqrt(n_rows), n_rows), n_rows):
        cells = np.ravel_multi_index(
            [key.codes[:n_read] for key in keys], [len(key.labels) for key in keys]
        )
        is_taken = np.zeros(n_cells, bool)
        is_taken[cells] = True
        if n_read - np.count_nonzero(is_taken) > SLIPS**2 * n_read + 1:
            return False
    return True


def _places_on_a_grid(time: Key, possible: Sequence[Key], dated: Array) -> Sequence[Key]:
    """Return one or two keys that fill a grid with the `time`, which has only the dated rows."""
    pairs = [(key, key.of_rows(dated)) for key in possible if key.source is not time.source]
    for chosen in [*combinations(pairs, 1), *combinations(pairs, 2)]:
        places, own = zip(*chosen, strict=True)
        if _fill_a_grid([*own, time]):
            return places
    return ()


def _by_numbers(sources: Sequence[TableColumn], possible: Sequence[Key]) -> Iterator[Reading]:
    """Propose numbers as time: depths, durations, or years or day numbers that fill a grid."""
    possible = list(filter(_could_span_a_grid, possible))
    for source in sources:
        is_an_index = source.position is None and (source.name is not None or source.is_float)
        could_count = source.kind == "other" or source.is_nearly_all_numbers()
        if not (is_an_index or (source.position is not None and could_count)):
            continue
        stamps = times_of(source)
        if stamps is None or stamps.absent.mean() > SLIPS:
            continue
        dated = ~stamps.absent
        time = Key.of_times(source, stamps.take(dated))
        if len(time.labels) < _FEWEST_STEPS:
            continue
        if len(time.labels) == len(time.codes):
            # A rising column with gaps or fractions may be a meter's readings, to be filled.
            is_rising = dated.all() and (np.diff(time.codes) > 0).all()
            counts_steps = is_rising and source.holds_whole_numbers()
            if is_an_index or not stamps.are_numbers or counts_steps:
                yield Reading([], source, stamps)
        elif _could_span_a_grid(time):
            places = _places_on_a_grid(time, possible, dated)
            if places:
                yield Reading(places, source, stamps)


def _without_swapped(readings: Sequence[Reading]) -> list[Reading]:
    """Drop each reading that takes a time for a place, if another has it the right way round."""
    times = [reading.time for reading in readings if names_a_time(reading.time.name)]
    kept = []
    for reading in readings:
        has_a_time_as_place = any(key.source is time for key in reading.places for time in times)
        if names_a_time(reading.time.name) or not has_a_time_as_place:
            kept.append(reading)
    return kept


def readings_of_keys(keys: Sequence[Key]) -> list[Reading]:
    """Propose each key of numbers as the time of given keys, of which none holds dates."""
    readings = []
    for key in keys:
        could_be_time = key.labels.dtype.kind in "iuf" and not key.nominal
        if could_be_time and len(key.labels) >= _FEWEST_STEPS:
            numbers = key.labels[key.codes].astype(float)
            places = [other for other in keys if other is not key]
            reading = Reading(places, key.source, Stamps(numbers, numbers))
            if filled_share(reading) >= FULL:
                readings.append(reading)
    return readings


def possible_keys(table: Table) -> list[TableColumn]:
    """Return the levels and columns in which keys other than dates are looked for."""
    sources = [*table.levels, *table.columns]
    if len(sources) > 2 * _END_COLUMNS:
        return [*sources[:_END_COLUMNS], *sources[-_END_COLUMNS:]]
    return sources


def is_regular(reading: Reading) -> bool:
    """Whether one series has a row for most of its steps, and hardly ever two."""
    n_repeats = count_repeats(reading.keys)
    return n_repeats <= SLIPS * len(reading.stamps.times) and filled_share(reading) >= FULL


def _by_coordinates(series: Reading, sources: Sequence[TableColumn]) -> list[Reading]:
    """Propose a panel of places that have no name, but only coordinates such as 52.37 and 4.90."""
    (time,) = series.keys
    if count_repeats([time]) <= SLIPS * len(time.codes):
        return []
    possible = []
    for source in sources:
        if source.kind == "numbers" and not (source.absent.any() or source.holds_whole_numbers()):
            with suppress(ValueError):  # Some value is infinite.
                possible.append(key_of_places(source))
    every_row = np.ones(len(time.codes), bool)
    places = _places_on_a_grid(time, list(filter(_could_span_a_grid, possible)), every_row)
    return [series._replace(places=places, is_evident=True)] if places else []


def _readings_by_dates(
    source: TableColumn, stamps: Stamps, sources: Sequence[TableColumn]
) -> list[Reading]:
    only_dates = Reading([], source, stamps)
    if count_repeats(only_dates.keys) == 0 and filled_share(only_dates) >= FULL:
        return [only_dates._replace(is_evident=True)]
    others = [each for each in sources if each is not source and each.position not in source.parts]
    readings = list(_by_dates(source, stamps, possible_places(others)))
    if readings[0].places and all(map(holds_labels, readings[0].places)):
        return readings
    return _by_coordinates(only_dates, others) or readings


def propose_readings(table: Table, folds: bool) -> list[Reading]:
    """Propose readings, of which the first is taken if two do alike.

    Unless the table `folds`, it is read only as one series.
    """
    sources = [*table.levels, *table.columns]
    dates = best_dates(sources)
    n_dates = 0 if dates is None else len(np.unique(dates[1].times))
    for joined in joined_dates(table):
        by_parts = best_dates([joined])
        if by_parts is None or len(np.unique(by_parts[1].times)) <= n_dates:
            continue
        readings = _readings_by_dates(*by_parts, sources)
        # A year and a month that tell no rows apart say more as numbers.
        if readings[0].places or is_regular(readings[0]):
            return readings
    if dates is not None:
        return _readings_by_dates(*dates, sources)
    if not folds:
        return []
    sources = possible_keys(table)
    numbers = [source for source in sources if source.kind in ("numbers", "text", "other")]
    numbers = [source for source in numbers if not names_an_identifier(source.name)]
    proposed = islice(_by_numbers(numbers, possible_places(sources)), _MOST_NUMERIC_READINGS)
    return _without_swapped(list(proposed))
