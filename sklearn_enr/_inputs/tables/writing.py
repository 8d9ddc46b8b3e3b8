"""Putting results into a table, in the types and with the metadata that it came with."""

import datetime
import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._typing import Array
from ..labels.order import in_utc
from .columns import Table, TableColumn

_ITEM_TYPES = {
    nw.Decimal: Decimal,
    nw.Date: datetime.date,
    nw.Datetime: datetime.datetime,
    nw.Time: datetime.time,
}


def _item_type(column: TableColumn) -> type | None:
    """Return the Python type of a column's items. A Polars or Arrow column knows it when empty."""
    series = column.series
    if isinstance(series, nw.Series) and series.dtype.base_type() in _ITEM_TYPES:
        return _ITEM_TYPES[series.dtype.base_type()]
    items = column.without(column.absent).series.head(1).to_list()
    return type(items[0]) if items else None


def as_items_of(column: TableColumn, values: list[Any]) -> list[Any]:
    """Return numbers as decimals, and text as dates or times, if that is what the column holds."""
    kind = _item_type(column)
    if kind is Decimal:
        return [Decimal(str(value)) for value in values]
    if kind is not None and issubclass(kind, datetime.date | datetime.time):
        return [kind.fromisoformat(value) for value in values]
    return values


def _put_pandas(series: Any, rows: Array, items: list[Any]) -> Any:
    import pandas as pd

    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.add_categories(sorted(set(items) - set(series.cat.categories)))
    elif series.dtype.kind == "f" and not all(type(item) in (int, float) for item in items):
        # A column that is empty in this table has lost its type.
        series = series.astype(object)
    elif series.dtype.kind in "iu" and None in items:
        series = series.convert_dtypes()
    array = series.array.copy()
    array[rows] = items
    return array


def _as_arrow(items: list[Any], like: Any) -> Any:
    """Make an Arrow array with the type of another, and with its levels in their order."""
    import pyarrow as pa

    kind = like.type
    if not pa.types.is_dictionary(kind):
        return pa.chunked_array([pa.array(items, kind)])
    levels = list(dict.fromkeys([*like.combine_chunks().dictionary.to_pylist(), *items]))
    places = {level: place for place, level in enumerate(levels)}
    indices = pa.array([places[item] for item in items], kind.index_type)
    dictionary = pa.array(levels, kind.value_type)
    array = pa.DictionaryArray.from_arrays(indices, dictionary, ordered=kind.ordered)
    return pa.chunked_array([array])


def _put_foreign(series: Any, rows: Array, new: list[Any]) -> Any:
    items = np.fromiter(series.to_list(), object, len(series))
    items[rows] = new
    if series.dtype == nw.Datetime:
        # Polars cannot read times whose offsets differ.
        items[:] = list(map(in_utc, items))
    # A column that is empty in this table may have lost its type.
    keeps_its_type = series.count() > 0 or series.dtype.is_temporal()
    if series.dtype.is_numeric():
        keeps_its_type = not isinstance(new[0], str | bool)
    if series.dtype == nw.Enum:
        keeps_its_type = set(new) <= set(series.dtype.categories)

    if not keeps_its_type:
        return nw.new_series(series.name, items.tolist(), backend=series.implementation)
    native = series.to_native()
    if series.implementation.is_pyarrow():
        native = _as_arrow(items.tolist(), native)
    else:
        native = type(native)(series.name, items.tolist(), native.dtype, strict=False)
    return nw.from_native(native, series_only=True).alias(series.name)


def with_items(column: TableColumn, rows: Array, items: list[Any]) -> Any:
    """Return a column in its own type, with `items` in the `rows` of a mask."""
    if isinstance(column.series, nw.Series):
        return _put_foreign(column.series, rows, items)
    return _put_pandas(column.series, rows, items)


def _exact_items(column: TableColumn, numbers: Array) -> list[Any]:
    """Round `numbers` to the type of a column of integers or decimals. NaN becomes None."""
    items = column.without(column.absent).series.to_list()
    known = ~np.isnan(numbers)
    result = np.full(len(numbers), None)
    if isinstance(items[0], Decimal):
        n_places = max(0, *(-int(item.as_tuple().exponent) for item in items if item == item))
        result[known] = [Decimal(f"{number:.{n_places}f}") for number in numbers[known]]
    else:
        lowest = 0 if "uint" in str(column.series.dtype).lower() else -(2**63)
        highest = max(2**63 - 1, *items)
        result[known] = [min(max(round(number), lowest), highest) for number in numbers[known]]
    return result.tolist()


def with_numbers(column: TableColumn, before: Array, after: Array) -> Any:
    """Return a column whose floats were `before`, and now are `after`.

    It becomes a column of floats, unless that would round a value that is to stay as it was.
    """
    changed = before != after
    if column.without(changed).outgrows_floats:
        return with_items(column, changed, _exact_items(column, after[changed]))
    floats = after.astype(before.dtype)
    if not isinstance(column.series, nw.Series):
        return floats
    return nw.new_series(column.name, floats, backend=column.series.implementation).fill_nan(None)


def _arrow_with_columns(original: Any, table: Table, columns: Mapping[int, Any]) -> Any:
    result = original
    retyped = set()
    for position, column in columns.items():
        array = column.to_native()
        field = original.field(position)
        if array.type == table.columns[position].series.to_native().type:
            # The column was read in a plainer type, if it held views.
            array = array.cast(field.type)
        else:
            retyped.add(field.name)
        result = result.set_column(position, field.with_type(array.type).with_nullable(True), array)

    # pandas would cast a column back to the type that it has recorded, such as Int64.
    record = original.schema.pandas_metadata
    if record is None or not retyped:
        return result
    record["columns"] = [each for each in record["columns"] if each["field_name"] not in retyped]
    metadata = original.schema.metadata | {b"pandas": json.dumps(record)}
    return result.replace_schema_metadata(metadata)


def with_columns(table: Table, columns: Mapping[int, Any]) -> Any:
    """Return a copy of the caller's table, with other `columns` at some positions."""
    if table.foreign is None:
        result = table.original.copy()
        for position, column in columns.items():
            result.isetitem(position, column)
        return result
    if table.foreign.implementation.is_pyarrow():
        return _arrow_with_columns(table.original, table, columns)
    return table.foreign.with_columns(columns.values()).to_native()
