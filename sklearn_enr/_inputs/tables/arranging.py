"""Layouts for rows that have keys: a series by its dates, or a panel."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._filling.adapting import Moved
from ..._search.task import LabelKind
from ..._typing import Array
from ..._warnings import warn
from ..arrays.tensors import TensorInput
from ..labels.grid import Grid, usual_step
from ..labels.keys import Key
from ..labels.mode import Mode
from ..labels.naming import list_labels
from ..labels.stamps import seconds_between
from ..layout import Layout
from .identify import repetition, row_numbers

# Across the places of a panel, stamps that are within this share of a step are one time.
_JITTER = 0.1


def _places_first(keys: list[Key]) -> list[Key]:
    return sorted(keys, key=lambda key: (key.stamps is not None, not key.nominal))


def places_of_panel(keys: Sequence[Key]) -> list[Key]:
    """Return the keys that name the series of a panel, which are all but its time."""
    return _places_first(list(keys))[:-1]


def arranged(keys: list[Key]) -> list[Key]:
    """Return the keys in the order of their modes.

    Samples are filled one by one. So a few long series get time first, and can then draw on each
    other step by step. Otherwise places come first, and only share the CP model.
    """
    *places, last = _places_first(keys)
    count = math.prod(len(key.labels) for key in places)
    long = last.stamps and len(last.codes) / count >= tuning.STEPS_PER_SERIES * count
    return [last, *places] if long else [*places, last]


def _step(pauses: Array, fitted: float) -> float:
    """Return the step of the fit, unless these pauses are clearly shorter."""
    own = usual_step(pauses) if (pauses > 0).any() else fitted
    return fitted if 0 < fitted < 2 * own else own


def at_fitted_steps(flat: TensorInput, own: TensorInput, fitted: Layout) -> TensorInput:
    """Match slices with those of the fit by position. They keep their `own` dates."""
    if own.layout is None:
        return flat.laid_out(fitted, [None])
    if np.array_equal(own.layout.codes, fitted.codes):
        return own
    clock = own.clocks()[fitted.axis]
    own_places = np.sort(own.layout.codes[0])
    places = np.sort(fitted.codes[0])
    every_place = np.arange(fitted.modes[0].length)
    local = np.interp(every_place, places, clock.local[own_places])
    steps = np.interp(every_place, places, clock.steps[own_places])
    layout = replace(fitted, codes=[places[own.layout.codes[0].argsort().argsort()]])
    return flat.laid_out(layout, [clock._replace(local=local, steps=steps)])


def as_series(flat: TensorInput, key: Key, axis: int, fitted: float) -> TensorInput:
    """Put the slices in the order of their dates, with room for those that are absent."""
    assert key.stamps is not None
    order = np.argsort(key.codes, kind="stable")
    stamps = key.stamps.take(key.codes[order])
    step = _step(seconds_between(stamps.times), fitted)
    if not step:
        return flat
    grid = Grid.of(stamps, step, math.prod(flat.shape) / len(order))
    # A series needs no record of its labels: new ones are always read afresh.
    mode = Mode(
        key.name,
        key.labels[:0],
        grid.places[-1:].copy(),
        grid.clock.step,
        kind="time",
        zone=key.zone,
    )
    layout = Layout(axis, [mode], [grid.places[order.argsort()]])
    return flat.laid_out(layout, [grid.clock]).with_axes(key_columns=[key.source])


def _dated_mode(keys: list[Key], key: Key, width: float, fitted: float) -> Mode:
    """Make the mode of time, on even steps that all the series of a panel share."""
    assert key.stamps is not None
    series = row_numbers([other.codes for other in keys if other is not key])
    order = np.lexsort((key.codes, series))
    own = seconds_between(key.labels[key.codes[order]])[np.diff(series[order]) == 0]
    step = _step(own if len(own) else seconds_between(key.labels), fitted)
    if not step:
        return Mode.of_labels(key.name, key.labels, _kind(key), key.zone)
    starts = np.r_[True, seconds_between(key.labels) > _JITTER * step]
    if row_numbers([series, np.cumsum(starts)[key.codes]]).max() + 1 < len(series):
        starts[:] = True
    grid = Grid.of(key.stamps.take(starts), step, width)
    places = grid.places[np.cumsum(starts) - 1]
    return Mode(key.name, key.labels, places, grid.clock.step, grid.clock, _kind(key), key.zone)


def n_steps(places: list[Key], time: Key) -> int:
    """Return about how many steps the rows would be laid out on."""
    if not places:
        pauses = seconds_between(time.labels)
        if not len(pauses):
            return 1
        return 1 + int(np.round(pauses / usual_step(pauses)).clip(1).sum())
    return _dated_mode([*places, time], time, 1, 0).length


def own_mode(flat: TensorInput, keys: list[Key], key: Key, spaced: bool, fitted: float = 0) -> Mode:
    if key.stamps is None or not spaced:
        return Mode.of_labels(key.name, key.labels, _kind(key), key.zone)
    return _dated_mode(keys, key, flat.values.size / len(key.labels), fitted)


def _kind(key: Key) -> LabelKind:
    if (key.stamps is not None or key.counts_visits) and len(key.labels) > 1:
        return "time"
    return "none" if key.nominal else "unknown"


def as_panel(
    flat: TensorInput, keys: list[Key], modes: list[Mode], moved: Moved | None = None
) -> TensorInput:
    problem = repetition(keys)
    if problem:
        raise ValueError(
            f"{problem} Drop or average such rows, add the column that tells them apart to keys, "
            "or pass keys=None to fill the rows as they are."
        )
    places = [
        mode.places[key.positions_in(mode.labels)][key.codes]
        for mode, key in zip(modes, keys, strict=True)
    ]
    panel = flat.laid_out(Layout(0, modes, places), [mode.clock for mode in modes])
    panel = panel.with_axes(key_columns=[key.source for key in keys], moved=moved)
    groups = flat.groups()
    if groups is None or panel.is_sparse:
        return panel.with_axes(groups=None)
    codes = np.full([mode.length for mode in modes], -1)
    codes[tuple(places)] = groups.codes
    time = _places_first(keys)[-1]
    time_mode = next(mode for mode, key in enumerate(keys) if key is time)
    shares_times = time.stamps is not None
    groups = groups._replace(codes=codes, time_mode=time_mode, shares_times=shares_times)
    return panel.with_axes(groups=groups._replace(counts_visits=time.counts_visits))


def _places_in_fit(key: Key, fitted: Mode, is_guessed: bool) -> Array:
    """Return the slice that each of a key's labels had in the fit; -1 if it is new."""
    try:
        known = key.positions_in(fitted.labels)
    except ValueError as failure:
        if not is_guessed:
            raise
        warn(f"{failure} For now, all of its labels count as new ones.")
        return np.full(len(key.labels), -1)
    return np.where(known < 0, -1, fitted.places[known])


def _warn_of_empty_labels(flat: TensorInput, key: Key, is_new: Array) -> None:
    """Name the new labels that have no value to be learned from. A time has its neighbours."""
    groups = flat.groups()
    if groups is not None and groups.n_numbers:
        # A place is then filled like those whose traits are near its own.
        return
    has_values = ~np.isnan(flat.values).reshape(len(key.codes), -1).all(axis=1)
    is_empty = np.bincount(key.codes[has_values], minlength=len(key.labels)) == 0
    labels = key.labels[is_new & is_empty]
    if len(labels) and key.stamps is None:
        warn(
            f"X has no value for the labels {list_labels(labels)} of {key.name!r}, which "
            "fit did not see. They are filled like typical ones."
        )


def as_new_panel(flat: TensorInput, keys: list[Key], layout: Layout) -> TensorInput:
    """Lay out a later table as the fit's was. Any of its keys may have new labels."""
    keys = _in_fitted_order(keys, layout)
    is_guessed = flat.roles is not None and flat.roles.guess is not None
    modes = []
    positions = {}
    for number, (key, fitted) in enumerate(zip(keys, layout.modes, strict=True)):
        places = _places_in_fit(key, fitted, is_guessed)
        if number > 0 and (places >= 0).all():
            modes.append(fitted)
            continue
        if number > 0:
            _warn_of_empty_labels(flat, key, places < 0)
        mode = own_mode(flat, keys, key, bool(fitted.step), fitted.step)
        modes.append(mode)
        positions[number] = _by_place(mode, places)

    samples = positions.pop(0)
    moved = Moved(samples, positions) if positions else None
    return as_panel(flat, keys, modes, moved)


def _in_fitted_order(keys: list[Key], layout: Layout) -> list[Key]:
    by_name = {key.name: key for key in keys}
    if len(by_name) == len(keys) and {mode.name for mode in layout.modes} == set(by_name):
        return [by_name[mode.name] for mode in layout.modes]
    # Levels with no names are matched as a fit would arrange them.
    *places, last = _places_first(keys)
    has_time_first = layout.modes[0].labels.dtype.kind in "mM"
    return [last, *places] if has_time_first else [*places, last]


def _by_place(mode: Mode, by_label: Array) -> Array:
    """Return a position for each slice of `mode` from one for each label, and -1 elsewhere."""
    positions = np.full(mode.length, -1)
    positions[mode.places] = by_label
    return positions
