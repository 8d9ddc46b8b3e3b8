"""Which columns or index levels of a table say which place and time a row is."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ..labels.keys import factorize
from ..labels.stamps import AmbiguousDatesError, Stamps, read_stamps
from .columns import Source, Table

# Up to this share of repeated rows are slips. More than that, and a key is lacking.
_SLIPS = 0.1


class Key(NamedTuple):
    """A row's key is `labels[codes]`. The labels of dates are sorted times."""

    source: Source
    labels: Array
    codes: Array
    stamps: Stamps | None = None
    """Of the labels."""
    nominal: bool = False

    @classmethod
    def of(cls, source: Source, stamps: Stamps | None = None) -> "Key":
        name = repr(source.name)
        if (stamps := stamps or read_stamps(source.series, name)) is None:
            column = factorize(source.series, name)
            used, codes = np.unique(column.codes, return_inverse=True)
            text = column.labels.dtype.kind in "US" and not column.ordered
            return cls(source, column.labels[used], codes, None, text or column.nominal)
        if (absent := np.isnat(stamps.times)).any():
            raise ValueError(
                f"Column {name} of X has no date in row {absent.argmax()}. Drop such rows, or "
                "pass keys=None to take the rows in the order given."
            )
        labels, firsts, codes = np.unique(stamps.times, return_index=True, return_inverse=True)
        return cls(source, labels, codes, stamps.take(firsts))


def row_numbers(columns: Sequence[Array]) -> Array:
    """Consecutive integers, equal for rows that agree in all of these codes."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        numbers = np.unique(numbers * (codes.max() + 1) + codes, return_inverse=True)[1]
    return numbers


def _repeats(keys: Sequence[Key]) -> int:
    return len(keys[0].codes) - 1 - int(row_numbers([key.codes for key in keys]).max())


def repetition(keys: Sequence[Key]) -> str:
    """The start of a message about rows with the same keys; empty if there are none."""
    if not (count := _repeats(keys)):
        return ""
    numbers = row_numbers([key.codes for key in keys])
    row = int((np.bincount(numbers)[numbers] > 1).argmax())
    example = {key.source.name: str(key.labels[key.codes[row]]) for key in keys}
    return f"{count} rows of X have the duplicate keys of another row, such as {example}."


def named_sources(table: Table, names: Sequence[Any]) -> list[Source]:
    """The columns or levels of these names. "index" stands for all the levels."""
    known, sources = [*table.columns, *table.levels], list[Source]()
    for name in names:
        found = [source for source in known if source.name == name and name is not None][:1]
        if not (found := found or table.levels * (name == "index")):
            raise ValueError(
                f"keys names {name!r}, which is no column or index level of X. It has "
                f"{[source.name for source in known if source.name is not None][:20]}."
            )
        sources += found
    return sources


def _date_key(table: Table) -> Key | None:
    """The row index if it is dated, or else the column of dates that tells most rows apart."""
    for level in table.levels:
        # Any index is accepted, so one that cannot be read is only not used.
        with suppress(AmbiguousDatesError):
            if (stamps := read_stamps(level.series)) and not np.isnat(stamps.times).any():
                return Key.of(level, stamps)
    found, ambiguous = [], None
    for column in (each for each in table.columns if each.kind in ("text", "other")):
        try:
            stamps = read_stamps(column.series, repr(column.name))
        except AmbiguousDatesError as failure:
            ambiguous = failure
            continue
        # A column that is often empty records some event, and not when the row was measured.
        if stamps and stamps.times.dtype.kind == "M" and np.isnat(stamps.times).mean() <= _SLIPS:
            found.append((column, stamps))
    if ambiguous and not found:
        raise ambiguous

    def merit(pair: tuple[Source, Stamps]) -> tuple[bool, int]:
        return not np.isnat(pair[1].times).any(), len(np.unique(pair[1].times))

    return Key.of(*max(found, key=merit)) if found else None


def find_keys(table: Table, folds: bool) -> list[Key]:
    """A row MultiIndex if it `folds`, or else dates and the fewest labels that identify a row."""
    if len(table.levels) > 1:
        if not folds or any(level.absent.any() for level in table.levels):
            return []
        try:
            keys = [Key.of(level) for level in table.levels]
        except (TypeError, ValueError) as failure:
            problem = str(failure)
        else:
            problem = repetition(keys)
        if problem:
            warnings.warn(
                f"The row index of X is not used, and X is read as a flat table. {problem} Mend "
                "that, or pass keys=None.",
                stacklevel=6,
            )
        return [] if problem else keys
    if (date := _date_key(table)) is None:
        return []
    keys, slips, rivals = [date], _SLIPS * len(date.codes), []
    for source in [*table.columns, *table.levels] if _repeats(keys) > slips else ():
        labelled = (
            source.kind in ("text", "categories", "identifiers") and source is not date.source
        )
        if (
            labelled
            and not source.absent.any()
            and (source.kind != "text" or not source.stray_text())
        ):
            with suppress(TypeError, ValueError):
                # A label for nearly every row would identify them, but relate none to another.
                if 2 * len((key := Key.of(source)).labels) <= len(key.codes) and not key.stamps:
                    rivals.append(key)
    while rivals and _repeats(keys) > slips:
        left = [(_repeats([*keys, key]), len(key.labels)) for key in rivals]
        keys.append(rivals.pop(left.index(min(left))))
    if _repeats(keys) <= slips:
        return keys
    if len(date.labels) > 1:
        warnings.warn(
            f"{repetition([date])} They are taken as steps of one series. If X holds several, "
            "name the columns that tell them apart, as in keys=['station', "
            f"{date.source.name or 'index'!r}].",
            stacklevel=6,
        )
    return [date]
