"""From what the caller holds to a tensor: by the keys of a table, or by the dates along an axis."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import NUMPY
from .arrays.conversion import container_of, dense_input, read_tensor
from .arrays.coordinates import find_coordinates, with_coordinates
from .arrays.numbers import to_floats
from .arrays.tensors import TensorInput
from .labels.keys import Key
from .labels.stamps import read_stamps
from .layout import Layout
from .libraries import foreign_frame, is_instance
from .request import Request
from .tables.arranging import arranged, as_new_panel, as_panel, as_series, at_fitted_steps, own_mode
from .tables.assigning import find_roles
from .tables.categories import CategoryColumns
from .tables.columns import Table, TableColumn
from .tables.containers import TableContainer
from .tables.contest import try_readings
from .tables.grouping import GroupedRows
from .tables.later_keys import keys_like_fitted, keys_of_groups
from .tables.readings import dates_are_evident
from .tables.roles import Roles


class _Flat(NamedTuple):
    """The input in the caller's own arrangement, and the keys of the slices along one `axis`."""

    values: TensorInput
    keys: list[Key]
    axis: int = 0


def is_table(X: Any) -> bool:
    return is_instance(X, "pandas", "DataFrame") or foreign_frame(X) is not None


def _is_a_matrix_of_floats(table: Table) -> bool:
    """Whether this is a DataFrame that loses nothing by coming back as one block of floats."""
    if table.foreign is not None:
        return False
    others = [column for column in table.columns if column.series.dtype.kind != "f"]
    return not any(column.holds_decimals or column.outgrows_floats for column in others)


def _flat_table(table: Table, keys: list[Key], roles: Roles, request: Request) -> TensorInput:
    missing = request.missing_values
    is_all_values = len(roles.values) == len(table.columns) and roles.grouping is None
    if is_all_values and _is_a_matrix_of_floats(table):
        values = to_floats(table.original, missing)
        return dense_input(container_of(table.original, missing), values, request.sample_shape)

    rows = getattr(table.original, "index", None)
    name = getattr(rows, "name", None)
    for key in keys:
        if key.stamps is not None:
            rows = key.stamps.local[key.codes]
            name = key.name
    categories = CategoryColumns(table, roles.categories, missing) if roles.categories else None
    if roles.grouping is None:
        container = TableContainer(table, roles.values, missing, rows, name, categories)
        return dense_input(container, container.contents, request.sample_shape)

    places = keys_of_groups(table, keys, roles)
    grouped = GroupedRows.read(table, places, roles.grouping, roles.values, categories, missing)
    container = TableContainer(table, roles.values, missing, rows, name, categories, grouped)
    contents = grouped.with_known_traits(container.contents)
    values = dense_input(container, contents, request.sample_shape)
    kinds = values.mode_orders()
    if not (keys or roles.grouping.in_order):
        # Neighbouring rows are alike only because they share a group.
        kinds[0] = "none"
    return values.with_axes(groups=grouped.groups, kinds=kinds)


def read_flat(X: Any, request: Request, roles: Roles | None, zone: str = "") -> _Flat:
    """Read `X` with no layout, by the `roles` of a fit on a table or the `zone` of one on dates."""
    if is_table(X):
        table = Table(X)
        if roles is None:
            roles, keys = find_roles(table, request)
        else:
            keys = keys_like_fitted(table, roles)
        values = _flat_table(table, keys, roles, request)
        key_columns = [key.source for key in keys]
        return _Flat(values.with_axes(roles=roles, key_columns=key_columns), keys)

    values = read_tensor(X, request.missing_values, request.sample_shape)
    dated = ("DatetimeIndex", "TimedeltaIndex", "PeriodIndex")
    for axis, index in enumerate(values.container.indexes(len(values.shape))):
        if is_instance(index, "pandas", *dated) or is_instance(index, "xarray", "CFTimeIndex"):
            stamps = read_stamps(index, zone=zone)
            if stamps is not None and not stamps.absent.any():
                return _Flat(values, [Key.of_times(TableColumn(index.name, index), stamps)], axis)
    return _Flat(values, [])


def _check_suits_an_array(X: Any, request: Request) -> None:
    if not (request.keys is None or request.keys in ("auto", "index", ["index"])):
        raise ValueError(
            f"keys={request.keys!r} names columns of a table, but X is a {type(X).__name__}. "
            "Give a DataFrame, or leave keys='auto'."
        )
    if not isinstance(request.fill_categories, bool):
        raise ValueError(
            f"fill_categories={request.fill_categories!r} names columns of a table, but X is a "
            f"{type(X).__name__}. Give a DataFrame."
        )


def _dates_lose(flat: TensorInput, key: Key, axis: int, request: Request) -> bool:
    """Try the dates along an array's axis against the order of its slices, as those of a table."""
    if flat.is_lazy or not request.guesses_keys or dates_are_evident(key):
        return False
    rows = np.moveaxis(flat.values, axis, 0).reshape(len(key.codes), -1)
    return try_readings(rows, [[key]], request.needs_time)[0] is None


def read_to_fit(X: Any, request: Request) -> TensorInput:
    """Check `X`, without changing it."""
    source = _laid_out_to_fit(X, request)
    if request.keys is None or not request.finds_groups:
        return source
    return with_coordinates(source, find_coordinates(source))


def _laid_out_to_fit(X: Any, request: Request) -> TensorInput:
    if not is_table(X):
        _check_suits_an_array(X, request)
    flat, keys, axis = read_flat(X, request, None)
    can_be_laid_out = not flat.is_sparse and flat.owner == NUMPY
    if request.keys is None or request.flat or not (keys and can_be_laid_out):
        return flat
    if not is_table(X) and _dates_lose(flat, keys[0], axis, request):
        return flat

    in_given_order = not request.folds and isinstance(request.keys, list)
    if len(keys) > 1 and not (in_given_order and "index" not in request.keys):
        keys = arranged(keys)
    order = len(flat.shape) + len(keys) - 1

    def is_spaced(mode: int) -> bool:
        return request.spaced is None or mode in request.spaced or mode - order in request.spaced

    if len(keys) > 1:
        modes = [own_mode(flat, keys, key, is_spaced(mode)) for mode, key in enumerate(keys)]
        return as_panel(flat, keys, modes)
    if keys[0].stamps is not None and is_spaced(axis):
        return as_series(flat, keys[0], axis, 0)
    return flat


def read_like(
    X: Any,
    request: Request,
    roles: Roles | None,
    layout: Layout | None = None,
) -> TensorInput:
    """Read `X` as the data of a fit were. The keys of a panel may have new labels."""
    if roles is None and is_table(X):
        table = Table(X)
        return _flat_table(table, [], Roles([], range(len(table.columns)), []), request)
    if roles is None and layout is None:
        return read_tensor(X, request.missing_values, request.sample_shape)
    flat, keys, axis = read_flat(X, request, roles, layout.zone if layout else "")
    if layout is None:
        return flat
    if layout.is_panel:
        if len(keys) != len(layout.modes):
            names = [mode.name for mode in layout.modes]
            raise ValueError(f"X must be a table with the keys of fit, {names}, and some rows.")
        return as_new_panel(flat, keys, layout)

    if flat.owner != NUMPY:
        return flat
    if flat.is_sparse:
        if layout.axis == 0:
            return flat
        flat = flat.densified()
    own = flat
    if len(keys) == 1 and keys[0].stamps is not None and axis == layout.axis:
        own = as_series(flat, keys[0], axis, layout.modes[0].step)
    has_the_fitted_length = flat.shape[layout.axis :][:1] == (len(layout.codes[0]),)
    if layout.axis != 0 and has_the_fitted_length:
        return at_fitted_steps(flat, own, layout)
    return own
