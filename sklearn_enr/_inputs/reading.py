"""From what the caller holds to a tensor: by the keys of a table, or by the dates along an axis."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import NUMPY
from .._stored import stored
from .arrays.numbers import is_instance, to_floats
from .arrays.tensors import DenseInput, SparseInput, TensorInput, container_of, read_tensor
from .labels.modes import lookalikes
from .labels.stamps import read_stamps
from .layout import Layout
from .tables.arranging import arranged, as_new_panel, as_panel, as_series, at_fitted_steps, own_mode
from .tables.categories import Category, CategoryColumns, find_categories, named_as_categories
from .tables.columns import Source, Table
from .tables.containers import TableContainer
from .tables.frames import foreign_frame
from .tables.identify import Key, find_keys, named_sources


class Request(NamedTuple):
    """What an estimator's parameters say about reading."""

    missing_values: Any
    sample_shape: Any = None
    keys: Any = "auto"
    spaced: Collection[int] | None = None
    """The modes that are ordered, and so may be spaced by their dates; None if any may be."""
    folds: bool = True
    """Whether a MultiIndex may be several modes. Not if other parameters count on two."""
    flat: bool = False
    """Whether rows are to stay independent samples, whatever their keys."""
    fill_categories: bool | Sequence[Any] = False


@stored("roles")
@dataclass(frozen=True)
class Roles:
    """What a table's columns were in fit."""

    keys: Sequence[Any]
    """Their names, as `keys` takes them."""
    values: Sequence[int]
    carried: Sequence[str]
    categories: Sequence[Category] = ()
    """Those of the carried columns that hold levels."""


def _is_table(X: Any) -> bool:
    return is_instance(X, "pandas", "DataFrame") or foreign_frame(X) is not None


def _keys_of(table: Table, request: Request) -> list[Key]:
    if request.keys is None or not len(table.original):
        return []
    if isinstance(request.keys, str) and request.keys == "auto":
        keys = find_keys(table, request.folds and not request.flat)
    else:
        names = request.keys if isinstance(request.keys, list | tuple) else [request.keys]
        keys = [Key.of(source) for source in named_sources(table, names)]
    for key in (key for key in keys if key.labels.dtype.kind == "U"):
        for remark in lookalikes(labels := key.labels.tolist(), labels, repr(key.source.name)):
            warnings.warn(remark, stacklevel=6)
    return keys


def _names(table: Table, keys: Sequence[Key]) -> list[Any]:
    levels = [key.source.name for key in keys if key.source.position is None]
    taken = {None, *(column.name for column in table.columns)}
    if len(levels) == len(table.levels) and any(name in taken for name in levels):
        return [key.source.name for key in keys if key.source.position is not None] + ["index"]
    return [key.source.name for key in keys]


def _flat_table(table: Table, keys: list[Key], roles: Roles, request: Request) -> TensorInput:
    if len(roles.values) == len(table.columns):
        values = to_floats(table.original, request.missing_values)
        whole = container_of(table.original, request.missing_values)
        return DenseInput(whole, values, request.sample_shape, roles)
    dates = [key.stamps.local[key.codes] for key in keys if key.stamps]
    rows = dates[0] if dates else getattr(table.original, "index", None)
    name = next((key.source.name for key in keys if key.stamps), getattr(rows, "name", None))
    numeric = all(column.kind in ("numbers", "identifiers") for column in table.columns)
    as_array = table.foreign is not None and numeric and not (keys or roles.categories)
    if as_array:
        warnings.warn(
            f"Columns {list(roles.carried)} of X hold integers beyond 2**53, which its result, an "
            "array of floats, rounds. Convert them to text to get a table back.",
            stacklevel=6,
        )
    missing = request.missing_values
    categories = CategoryColumns(table, roles.categories, missing) if roles.categories else None
    container = TableContainer(table, roles.values, missing, rows, name, as_array, categories)
    return DenseInput(container, container.contents, request.sample_shape, roles)


def _roles(table: Table, keys: list[Key], request: Request) -> Roles:
    key_positions = {key.source.position for key in keys}
    rest = [column for column in table.columns if column.position not in key_positions]
    named = named_as_categories(table, request.fill_categories)
    values = table.values_among([column for column in rest if column.position not in named])
    carried = [column for column in rest if column.position not in values]
    fill_all = request.fill_categories is True
    categories = find_categories(carried, named, fill_all, request.missing_values)
    return Roles(_names(table, keys), values, [str(c.name) for c in carried], categories)


def read_table(X: Any, request: Request, roles: Roles | None) -> tuple[TensorInput, list[Key]]:
    """A table's values in its own rows, and its keys. `roles` are those of the fit, if any."""
    table = Table(X)
    if roles is None:
        keys = _keys_of(table, request)
        roles = _roles(table, keys, request)
    elif len(roles.values) == len(table.columns) and len(roles.keys) == 1 and len(table.levels) < 2:
        # The index of a series need not be dated just because that of the fit was.
        keys = find_keys(table, False) if table.levels and len(X) else []
    else:
        keys = _keys_of(table, request._replace(keys=list(roles.keys)))
    return _flat_table(table, keys, roles, request), keys


def _dated_axis(flat: TensorInput) -> tuple[int, Key] | None:
    """Of an xarray object: the first dimension with dates."""
    for axis, index in enumerate(flat.container.indexes(flat.axes)):
        dated = is_instance(index, "pandas", "DatetimeIndex", "TimedeltaIndex", "PeriodIndex")
        if dated and not index.hasnans:
            return axis, Key.of(Source(index.name, index), read_stamps(index))
    return None


def _flat(X: Any, request: Request, roles: Roles | None) -> tuple[TensorInput, list[Key], int]:
    if _is_table(X):
        return *read_table(X, request, roles), 0
    flat = read_tensor(X, request.missing_values, request.sample_shape)
    return (flat, [dated[1]], dated[0]) if (dated := _dated_axis(flat)) else (flat, [], 0)


def read_to_fit(X: Any, request: Request) -> TensorInput:
    """Check `X`, without changing it."""
    if not (_is_table(X) or request.keys is None or request.keys in ("auto", "index", ["index"])):
        raise ValueError(
            f"keys={request.keys!r} names columns of a table, but X is a {type(X).__name__}. "
            "Give a DataFrame, or leave keys='auto'."
        )
    if not (_is_table(X) or isinstance(request.fill_categories, bool)):
        raise ValueError(
            f"fill_categories={request.fill_categories!r} names columns of a table, but X is a "
            f"{type(X).__name__}. Give a DataFrame."
        )
    flat, keys, axis = _flat(X, request, None)
    if (
        request.keys is None
        or request.flat
        or not (isinstance(flat, DenseInput) and flat.owner == NUMPY)
    ):
        return flat
    named = isinstance(request.keys, list) and "index" not in request.keys
    if len(keys) > 1 and (request.folds or not named):
        keys = arranged(keys)
    order = flat.axes + len(keys) - 1
    spaced = [
        request.spaced is None or bool({axis + k, axis + k - order} & {*request.spaced})
        for k in range(len(keys))
    ]
    if len(keys) > 1:
        pairs = zip(keys, spaced, strict=True)
        return as_panel(flat, keys, [own_mode(flat, keys, *pair) for pair in pairs])
    return as_series(flat, keys[0], axis, 0) if keys and keys[0].stamps and spaced[0] else flat


def read_like(
    X: Any,
    request: Request,
    roles: Roles | None,
    layout: Layout | None = None,
    movable: Sequence[bool] = (),
) -> TensorInput:
    """`X`, read as the data of a fit were. One `movable` mode of a panel may have new labels."""
    if roles is None and (layout is None or _is_table(X)):
        return read_tensor(X, request.missing_values, request.sample_shape)
    flat, keys, axis = _flat(X, request, roles)
    if layout is None:
        return flat
    if len(layout.modes) > 1:
        if len(keys) != len(layout.modes) or not isinstance(flat, DenseInput):
            names = [mode.name for mode in layout.modes]
            raise ValueError(f"X must be a table with the keys of fit, {names}, and some rows.")
        return as_new_panel(flat, keys, layout, movable)
    if flat.owner != NUMPY:
        return flat
    if isinstance(flat, SparseInput):
        if layout.axis == 0:
            return flat
        flat = DenseInput(flat.container, flat.densified())
    dated = len(keys) == 1 and keys[0].stamps and axis == layout.axis
    own = as_series(flat, keys[0], axis, layout.modes[0].step) if dated else flat
    if layout.axis == 0 or flat.shape[layout.axis :][:1] != (len(layout.codes[0]),):
        return own
    return at_fitted_steps(flat, own, layout)
