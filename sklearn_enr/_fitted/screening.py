"""Keeping the values that cannot be readings out of a fit, and telling the caller of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._backend import Backend
from .._filling.screening import Screen, SetAside, find_totals, learn_screen
from .._inputs.arrays.tensors import TensorInput
from .._inputs.labels.naming import name_slices
from .._observations import Observations, Partitioned
from .._typing import Array
from .._warnings import warn
from .config import Config

# A small sample can miss the rare peaks of a heavy tail. So before anything is set aside, the range
# is learned again from so many entries, or from fewer if they must come from a cluster.
_LARGE_SAMPLE = 2_000_000
_MOST_FETCHED = 200_000
_MOST_NAMED = 5


class Screened(NamedTuple):
    """The data of a fit, less any values that its screen sets aside."""

    source: TensorInput
    data: Observations
    screen: Screen | None = None
    found: SetAside | None = None
    """What the screen found, even if the parameters do not let it act."""


def screened_for_fit(source: TensorInput, config: Config, backend: Backend) -> Screened:
    """Observe `source`, learn the range of its readings, and hide what cannot be one."""
    data = source.observe(backend)
    only_warns = config.warns_of_data and not source.is_lazy
    if not data.count or not (config.screens or only_warns):
        return Screened(source, data)

    def has_any(screen: Screen) -> bool:
        if source.is_lazy:
            return may_hold_any(screen, data)
        return len(source.storage.set_aside(screen).values) > 0

    # A later batch may have other dates, so a range cannot belong to a date.
    by_variable = source.mode_orders()[-1] != "time"
    screen, is_needed = screen_for(data, by_variable, totals_of(source), has_any)
    if screen is None or not is_needed:
        return Screened(source, data, screen if config.screens else None)

    if source.is_lazy:
        found = _set_aside_in_sample(screen, data)
    else:
        found = source.storage.set_aside(screen)
    if not config.screens:
        return Screened(source, data, None, found)
    source = source.screened(screen)
    return Screened(source, source.observe(backend), screen, found)


def screen_for(
    data: Observations, by_variable: bool, totals: Array | None, has_any: Callable[[Screen], bool]
) -> tuple[Screen | None, bool]:
    """Learn a screen, and say whether it `has_any` of the `data` to set aside."""
    large = _MOST_FETCHED if isinstance(data, Partitioned) else _LARGE_SAMPLE
    for size in (tuning.SAMPLE_SIZE, large):
        screen = learn_screen(data, size, by_variable, totals)
        if screen is None:
            return None, False
        # The fit has yet to find out whether the samples are in order, so they may be.
        screen = replace(screen, in_order=True)
        if not has_any(screen):
            return screen, False
    return screen, True


def totals_of(source: TensorInput) -> Array | None:
    """Return the last row of a table or a matrix on the host, if it holds the totals."""
    table = source.flat.dense()
    if not isinstance(table, np.ndarray) or table.ndim != 2:
        return None
    if source.layout is not None and source.layout.axis > 0:
        return None
    return find_totals(table)


def may_hold_any(screen: Screen, data: Observations) -> bool:
    """Say whether the screen might set any of the `data` aside, without fetching them."""
    lowest, highest = screen.safe_range
    if data.summary.low >= lowest.max() and data.summary.high <= highest.min():
        return False
    if len(lowest) == 1:
        return True
    mode = len(data.shape) - 1
    return bool(data.beyond(mode, lowest, -1).any() or data.beyond(mode, highest, 1).any())


def _set_aside_in_sample(screen: Screen, data: Observations) -> SetAside:
    """Return what is set aside in a sample of a cluster's entries, which are too many to fetch."""
    indices, values, _ = data.some(tuning.SAMPLE_SIZE)
    rejected = screen.rejects(indices[:, 0], indices[:, -1], values)
    return SetAside(indices[rejected], values[rejected])


def warn_of_set_aside(found: SetAside, source: TensorInput, is_screened: bool = True) -> None:
    """Name the values in `source` that cannot be readings, and the variables that hold them."""
    if not len(found.values):
        return
    variables = found.indices[:, -1]
    totals = totals_of(source)
    is_total = np.zeros(len(variables), bool)
    if totals is not None:
        is_total = found.values == totals[variables]
    if is_total.any():
        warn(
            f"The last row of X holds the totals of the others. {_fate(is_screened)} Drop the "
            "row, since missing_values cannot mark it."
        )
    place = name_slices(source, len(source.shape) - 1, np.unique(variables[~is_total]))
    warn_of_values(found.values[~is_total], f"X, in {place},", is_screened)


def warn_of_values(values: Array, holder: str, is_screened: bool = True) -> None:
    """Name the commonest of some `values` that cannot be readings."""
    if not len(values):
        return
    distinct, counts = np.unique(values, return_counts=True)
    commonest = distinct[np.argsort(-counts, kind="stable")[:_MOST_NAMED]]
    texts = [_as_typed(value) for value in commonest]
    listed = ", ".join(texts) + (" and others" if len(distinct) > len(texts) else "")
    warn(
        f"{holder} holds values that cannot be readings: {listed}. {_fate(is_screened)} If they "
        f"mark gaps, pass missing_values={texts[0]} or replace them with NaN."
    )


def _fate(is_screened: bool) -> str:
    if is_screened:
        return "They inform no fit and no fill, and are left as they are."
    return "They are not taken as gaps."


def _as_typed(value: np.floating) -> str:
    """Return the shortest text for a value. It may have been widened from single precision."""
    if abs(value) <= np.finfo(np.float32).max and np.float32(value) == value:
        value = np.float32(value)
    if 1e-4 < abs(value) < 1e12:
        return np.format_float_positional(value, trim="-")
    return np.format_float_scientific(value, trim="-")
