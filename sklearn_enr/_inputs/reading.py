"""From what the caller holds to a tensor: by the keys of a table, or by the dates along an axis."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backend import NUMPY
from .._search.task import LabelKind
from .._typing import Array
from .columns import Source, Table, TableContainer
from .frames import foreign_frame
from .identify import Key, find_keys, named_sources, repetition, row_numbers
from .keys import positions_in
from .layout import KeyMode, LaidOutInput, Layout
from .modes import lookalikes
from .numbers import is_instance
from .stamps import Grid, read_stamps, seconds_between, usual_step
from .tensors import DenseInput, TensorInput, read_tensor

# Across the places of a panel, stamps that are within this share of a step are one time.
_JITTER = 0.1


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


@dataclass(frozen=True)
class Roles:
    """What a table's columns were in fit. Part of the stored format."""

    keys: Sequence[Any]
    """Their names, as `keys` takes them."""
    values: Sequence[int]
    carried: Sequence[str]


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
    # Places come first, since only mode 0 takes new labels freely, and time comes last.
    return sorted(keys, key=lambda key: (key.stamps is not None, not key.nominal))


def _names(table: Table, keys: Sequence[Key]) -> list[Any]:
    levels = [key.source.name for key in keys if key.source.position is None]
    taken = {None, *(column.name for column in table.columns)}
    if len(levels) == len(table.levels) and any(name in taken for name in levels):
        return [key.source.name for key in keys if key.source.position is not None] + ["index"]
    return [key.source.name for key in keys]


def _flat_table(table: Table, keys: list[Key], roles: Roles, request: Request) -> TensorInput:
    if len(roles.values) == len(table.columns):
        return read_tensor(table.original, request.missing_values, request.sample_shape)
    dates = [key.stamps.local[key.codes] for key in keys if key.stamps]
    rows = dates[0] if dates else getattr(table.original, "index", None)
    numeric = all(column.kind in ("numbers", "identifiers") for column in table.columns)
    as_array = table.foreign is not None and numeric and not keys
    if as_array:
        warnings.warn(
            f"Columns {list(roles.carried)} of X hold integers beyond 2**53, which its result, an "
            "array of floats, rounds. Convert them to text to get a table back.",
            stacklevel=6,
        )
    container = TableContainer(table, roles.values, request.missing_values, rows, as_array)
    return DenseInput(container, container.contents, request.sample_shape)


def read_table(X: Any, request: Request, roles: Roles | None) -> tuple[TensorInput, list[Key]]:
    """A table's values in its own rows, and its keys. `roles` are those of the fit, if any."""
    table = Table(X)
    if roles is None:
        keys = _keys_of(table, request)
        taken = {key.source.position for key in keys}
        values = table.values_among([c for c in table.columns if c.position not in taken])
        carried = [str(c.name) for c in table.columns if c.position not in {*taken, *values}]
        roles = Roles(_names(table, keys), values, carried)
    elif len(roles.values) == len(table.columns) and len(roles.keys) == 1 and len(table.levels) < 2:
        # The index of a series need not be dated just because that of the fit was.
        keys = find_keys(table, False) if table.levels and len(X) else []
    else:
        keys = _keys_of(table, request._replace(keys=list(roles.keys)))
    source = _flat_table(table, keys, roles, request)
    source.roles = roles
    return source, keys


def _step(pauses: Array, fitted: float) -> float:
    """That of the fit, unless these steps are clearly shorter."""
    own = usual_step(pauses) if (pauses > 0).any() else fitted
    return fitted if 0 < fitted < 2 * own else own


def _series(flat: DenseInput, key: Key, axis: int, fitted: float) -> TensorInput:
    """Slices in the order of their dates, with room for those that are absent."""
    assert key.stamps is not None
    order = np.argsort(key.codes, kind="stable")
    stamps = key.stamps.take(key.codes[order])
    if not (step := _step(seconds_between(stamps.times), fitted)):
        return flat
    grid = Grid.of(stamps, step, flat.values.size / len(order))
    # A series needs no record of its labels: new ones are always read afresh.
    mode = KeyMode(key.source.name, key.labels[:0], grid.places[-1:].copy(), grid.clock.step)
    layout = Layout(axis, [mode], [grid.places[order.argsort()]])
    return LaidOutInput(flat, layout, ["time"], {0: grid.clock})


def _dated_mode(keys: list[Key], key: Key, width: float, fitted: float) -> KeyMode:
    """Places by time, which all the series of a panel share."""
    assert key.stamps is not None
    series = row_numbers([other.codes for other in keys if other is not key])
    order = np.lexsort((key.codes, series))
    own = seconds_between(key.labels[key.codes[order]])[np.diff(series[order]) == 0]
    if not (step := _step(own if len(own) else seconds_between(key.labels), fitted)):
        return KeyMode(key.source.name, key.labels, np.arange(len(key.labels)))
    starts = np.r_[True, seconds_between(key.labels) > _JITTER * step]
    if row_numbers([series, np.cumsum(starts)[key.codes]]).max() + 1 < len(series):
        starts[:] = True
    grid = Grid.of(key.stamps.take(starts), step, width)
    places = grid.places[np.cumsum(starts) - 1]
    return KeyMode(key.source.name, key.labels, places, grid.clock.step, grid.clock)


def _own_mode(
    flat: DenseInput, keys: list[Key], key: Key, spaced: bool, fitted: float = 0
) -> KeyMode:
    if key.stamps is None or not spaced:
        return KeyMode(key.source.name, key.labels, np.arange(len(key.labels)))
    return _dated_mode(keys, key, flat.values.size / len(key.labels), fitted)


def _kind(key: Key) -> LabelKind:
    return "time" if key.stamps and len(key.labels) > 1 else "none" if key.nominal else "unknown"


def _panel(flat: DenseInput, keys: list[Key], modes: list[KeyMode]) -> LaidOutInput:
    if problem := repetition(keys):
        raise ValueError(
            f"{problem} Drop or average such rows, add the column that tells them apart to keys, "
            "or pass keys=None to fill the rows as they are."
        )
    places = [
        mode.places[positions_in(mode.labels, key.labels, repr(mode.name))][key.codes]
        for mode, key in zip(modes, keys, strict=True)
    ]
    clocks = {k: mode.clock for k, mode in enumerate(modes) if mode.clock is not None}
    return LaidOutInput(flat, Layout(0, modes, places), list(map(_kind, keys)), clocks)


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
    flat, keys, axis = _flat(X, request, None)
    if (
        request.keys is None
        or request.flat
        or not (isinstance(flat, DenseInput) and flat.owner == NUMPY)
    ):
        return flat
    order = flat.axes + len(keys) - 1
    spaced = [
        request.spaced is None or bool({axis + k, axis + k - order} & {*request.spaced})
        for k in range(len(keys))
    ]
    if len(keys) > 1:
        pairs = zip(keys, spaced, strict=True)
        return _panel(flat, keys, [_own_mode(flat, keys, *pair) for pair in pairs])
    return _series(flat, keys[0], axis, 0) if keys and keys[0].stamps and spaced[0] else flat


def _new_panel(
    flat: DenseInput, keys: list[Key], layout: Layout, ordered: Sequence[bool]
) -> LaidOutInput:
    """With any places, at the times of the fit; or with the places of the fit, at any times."""
    by_name = {key.source.name: key for key in keys}
    if len(by_name) == len(keys) and {mode.name for mode in layout.modes} == set(by_name):
        keys = [by_name[mode.name] for mode in layout.modes]
    found, moved = [], None
    for k, (key, mode) in enumerate(zip(keys, layout.modes, strict=True)):
        known = positions_in(mode.labels, key.labels, repr(mode.name))
        if k == 0:
            samples = np.where(known < 0, -1, mode.places[known])
        elif (known >= 0).all():
            found.append(mode)
            continue
        elif ordered[k] and not moved and (samples >= 0).any():
            moved = k
        else:
            new, first = str(key.labels[known.argmin()]), layout.modes[0].name
            reason = f"only {first!r} and one ordered key can take new ones"
            if ordered[k] and not moved:
                reason = f"no {first!r} of the fit is there to learn them from"
            raise ValueError(
                f"X has labels of {mode.name!r} that fit did not see, such as {new!r}, and "
                f"{reason}. Fit on these rows too."
            )
        found.append(_own_mode(flat, keys, key, bool(mode.step), mode.step))
    source = _panel(flat, keys, found)
    if moved:
        fitted = np.full(source.shape[0], -1)
        fitted[found[0].places] = samples
        source.moved = moved, fitted
    return source


def read_like(
    X: Any,
    request: Request,
    roles: Roles | None,
    layout: Layout | None = None,
    ordered: Sequence[bool] = (),
) -> TensorInput:
    """`X`, read in the way that the data of a fit were."""
    if roles is None and (layout is None or _is_table(X)):
        return read_tensor(X, request.missing_values, request.sample_shape)
    flat, keys, axis = _flat(X, request, roles)
    if layout is None:
        return flat
    if len(layout.modes) > 1:
        if len(keys) != len(layout.modes) or not isinstance(flat, DenseInput):
            names = [mode.name for mode in layout.modes]
            raise ValueError(f"X must be a table with the keys of fit, {names}, and some rows.")
        return _new_panel(flat, keys, layout, ordered)
    if not (isinstance(flat, DenseInput) and flat.owner == NUMPY):
        return flat
    dated = len(keys) == 1 and keys[0].stamps and axis == layout.axis
    own = _series(flat, keys[0], axis, layout.modes[0].step) if dated else flat
    if layout.axis == 0 or flat.shape[layout.axis :][:1] != (len(layout.codes[0]),):
        return own
    # Along any other mode than the samples', slices are matched with those of the fit by position.
    same = isinstance(own, LaidOutInput) and np.array_equal(own.layout.codes, layout.codes)
    return own if same else LaidOutInput(flat, layout, ["time"], {})
