"""A table whose columns are keys, values, or other things that are only carried along."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Number
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ..._sampling import some_positions
from ..._typing import Array
from ..._warnings import warn
from ..arrays.numbers import LARGEST_EXACT
from ..libraries import foreign_columns, foreign_frame

Kind = Literal["numbers", "identifiers", "categories", "text", "other", "objects"]
"""Dates and durations are "other". Lists, UUIDs and their like are "objects"."""

_NUMBER = re.compile(r" *[-+<>]? *(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)? *%? *")
_QUANTITY = re.compile(rf" *[$\u20ac\u00a3]?{_NUMBER.pattern}( [^\d\s]{{1,6}})?")
# So few quantities with a unit, such as "5 mg" and "10 mg", are the levels of a category.
_MOST_DOSES = 20
_LIMIT = re.compile(r" *[<>\u2264\u2265]=? *[-+]?[\d.,]")
# This many of a text column's values are read, to see whether it was meant to be numbers.
_LOOKED_AT = 1000
# A column of numbers that lacks more than this share is a measurement, and not a key.
_ODD_ROWS = 0.01
_INFERRED: dict[str, Kind] = {
    "string": "text",
    **dict.fromkeys(["bytes", "date", "datetime", "time", "timedelta", "period"], "other"),
}


def _are_objects(items: Iterable[Any]) -> bool:
    return not any(isinstance(item, Number | np.bool_) for item in items)


def _number_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _pandas_kind(column: Any) -> Kind:
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories" if column.cat.categories.dtype.kind in "biuf" else "text"
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if hasattr(arrow_type, "index_type"):
        # This is an Arrow dictionary, which is that library's categorical.
        is_text = pd.ArrowDtype(column.dtype.pyarrow_dtype.value_type).kind not in "biuf"
        return "text" if is_text else "categories"
    if column.dtype.kind in "bfc":
        return "numbers"
    inferred = pd.api.types.infer_dtype(column)
    if inferred == "integer":
        seen = column.dropna()
        huge = len(seen) and max(int(seen.max()), -int(seen.min())) > LARGEST_EXACT
        return "identifiers" if huge else "numbers"
    if inferred.startswith("mixed") and any(isinstance(item, str) for item in column):
        return "text"
    if inferred in ("mixed", "unknown-array") and _are_objects(column.dropna()):
        return "objects"
    timed = column.dtype.kind in "mM" or inferred == "interval"
    return "other" if timed else _INFERRED.get(inferred, "numbers")


def _foreign_kind(column: Any) -> Kind:
    if column.dtype.is_integer() and column.null_count() < len(column):
        return "identifiers" if max(column.max(), -column.min()) > LARGEST_EXACT else "numbers"
    if (
        column.dtype in (nw.Unknown, nw.Object)
        and column.count()
        and _are_objects(column.drop_nulls())
    ):
        return "objects"
    if column.dtype.is_numeric() or column.dtype in (nw.Boolean, nw.Unknown, nw.Object):
        return "numbers"
    if column.dtype == nw.Categorical and not _are_objects(column.drop_nulls().head(1).to_list()):
        return "categories"
    return "text" if column.dtype in (nw.String, nw.Categorical, nw.Enum) else "other"


class TableColumn(NamedTuple):
    """A column, or a level of the row index, as a pandas or narwhals Series or an array."""

    name: Any
    series: Any
    position: int | None = None
    """The column's position in its table, which is None for a level."""
    parts: tuple[int | None, ...] = ()
    """The positions of the columns that were joined into this one, such as Year and Month."""

    @property
    def positions(self) -> tuple[int | None, ...]:
        """The positions of the table's own columns that this one stands for."""
        return self.parts or (self.position,)

    @property
    def kind(self) -> Kind:
        return (_foreign_kind if isinstance(self.series, nw.Series) else _pandas_kind)(self.series)

    @property
    def absent(self) -> Array:
        foreign = isinstance(self.series, nw.Series)
        return (self.series.is_null() if foreign else self.series.isna()).to_numpy()

    @property
    def for_numpy(self) -> Any:
        """The series in a form that `to_floats` takes."""
        return self.series.to_numpy() if isinstance(self.series, nw.Series) else self.series

    @property
    def is_float(self) -> bool:
        return bool(self.for_numpy.dtype.kind == "f")

    @property
    def holds_decimals(self) -> bool:
        if isinstance(self.series, nw.Series):
            return bool(self.series.dtype == nw.Decimal)
        import pandas as pd

        return bool(pd.api.types.infer_dtype(self.series) == "decimal")

    @property
    def outgrows_floats(self) -> bool:
        """Whether some integer or decimal in the column has more digits than a float keeps."""
        if not self.holds_decimals:
            return self.kind == "identifiers"
        items = self.without(self.absent).series.to_list()
        return any(Decimal(repr(float(item))) != item for item in items)

    def numbers(self) -> Array | None:
        """Return the values as floats, unless they are of another kind.

        Text that spells no number becomes NaN.
        """
        if self.kind not in ("numbers", "text") or self.is_boolean:
            return None
        items = np.asarray(self.for_numpy)[~self.absent]
        result = np.full(len(self.series), np.nan)
        try:
            result[~self.absent] = items.real.astype(float)
        except (TypeError, ValueError):
            distinct, codes = np.unique(items.astype(str), return_inverse=True)
            result[~self.absent] = np.array(list(map(_number_or_nan, distinct)))[codes]
        return result

    def _nearly_all_numbers(self) -> Array | None:
        numbers = self.numbers()
        if numbers is None:
            return None
        known = numbers[np.isfinite(numbers)]
        return known if len(numbers) - len(known) <= max(1, _ODD_ROWS * len(numbers)) else None

    def is_nearly_all_numbers(self) -> bool:
        """Whether every row holds a number but a few, such as a last one of totals."""
        return self._nearly_all_numbers() is not None

    def holds_whole_numbers(self) -> bool:
        """Whether every row but a few holds a number, and all of those are whole."""
        known = self._nearly_all_numbers()
        return known is not None and bool((known == np.floor(known)).all())

    def without(self, rows: Array) -> "TableColumn":
        if isinstance(self.series, nw.Series):
            return self._replace(series=self.series[np.flatnonzero(~rows)])
        return self._replace(series=self.series[~rows])

    @property
    def is_boolean(self) -> bool:
        if isinstance(self.series, nw.Series):
            return bool(self.series.dtype == nw.Boolean)
        import pandas as pd

        return bool(pd.api.types.infer_dtype(self.series) == "boolean")

    def take(self, rows: Array) -> Any:
        """Return the values in these rows, as an array or a pandas Index that keeps their type."""
        if isinstance(self.series, nw.Series):
            return self.series.to_numpy()[rows]
        import pandas as pd

        return pd.Index(self.series)[rows]

    def stray_text(self) -> str | None:
        """Return a value that kept this text from being read as numbers, if it mostly is them."""
        items = self.series.to_list()
        some = [items[row] for row in some_positions(len(items), _LOOKED_AT)]
        texts = {str(item) for item in some if isinstance(item, str | int | float) and item == item}
        pattern = _NUMBER if len(texts) <= _MOST_DOSES else _QUANTITY
        if 2 * sum(bool(pattern.fullmatch(text)) for text in texts) <= len(texts):
            return None
        for item in items:
            if isinstance(item, str) and _LIMIT.match(item):
                return item
        for item in items:
            try:
                float(item if isinstance(item, str) else 0)
            except ValueError:
                return item
        return None if all(text.isdigit() for text in texts) else min(texts)  # Codes, such as 007


class Table:
    """The columns and the index levels of a pandas, Polars or Arrow table."""

    def __init__(self, X: Any) -> None:
        self.original = X
        self.foreign = foreign_frame(X)
        self.levels: list[TableColumn] = []
        if self.foreign is not None:
            columns = enumerate(foreign_columns(self.foreign))
            self.columns = [TableColumn(series.name, series, j) for j, series in columns]
            return
        self.columns = [TableColumn(name, series, j) for j, (name, series) in enumerate(X.items())]
        for j, name in enumerate(X.index.names):
            self.levels.append(TableColumn(name, X.index.get_level_values(j).to_series()))

    def values_among(self, columns: Sequence[TableColumn]) -> list[int]:
        """Return the positions of the `columns` that hold measurements.

        Text that was meant to hold them is reported.
        """
        kinds = [column.kind for column in columns]
        values = [c for c, kind in zip(columns, kinds, strict=True) if kind == "numbers"]
        texts = [c for c, kind in zip(columns, kinds, strict=True) if kind == "text"]
        found = {column.name: column.stray_text() for column in texts}
        strays = {name: text for name, text in found.items() if text is not None}
        problems = [
            f"The column name {c.name!r} holds separators. Give read_csv the right sep=."
            for c in self.columns
            if len(re.findall(r"[;\t|]", str(c.name))) > 1 and len(self.columns) == 1
        ]
        limits = {name: text for name, text in strays.items() if _LIMIT.match(text)}
        strays = {name: text for name, text in strays.items() if name not in limits}
        if limits:
            problems.append(
                f"Columns {list(limits)} of X hold detection limits, such as "
                f"{next(iter(limits.values()))!r}, so they are text, and text is not filled. Do "
                "not turn those cells into gaps: they would be filled with typical values, which "
                "lie on the wrong side of the limit. Put in a number, such as half of a lower "
                "limit, or use a method for censored data."
            )
        if strays:
            problems.append(
                f"Columns {list(strays)} of X look like numbers but are text, such as the string "
                f"{next(iter(strays.values()))!r}, and text is not filled. Convert them, as with "
                "read_csv's na_values=, decimal=, thousands= or header=, or with "
                "pandas.to_numeric(column, errors='coerce')."
            )
        if self.columns and not values:
            names = [column.name for column in self.columns][:5]
            start = f"X has no column of numbers to fill: {names} hold keys, labels or identifiers."
            raise ValueError(" ".join([start, *problems]))
        for problem in problems:
            warn(problem)
        return [column.position for column in values if column.position is not None]
