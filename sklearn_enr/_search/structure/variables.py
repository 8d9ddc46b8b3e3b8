"""Which mode, if any, lists variables in different units."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._enr.datafit import LeastSquares
from ..._enr.units import completed_units
from ..._enr.variogram import variogram
from ..._observations import Entries, Observations, Units
from ..._typing import Array

_FEWEST_FOR_A_SPREAD = 2
# A matrix with a smaller share of its cells observed lists ratings or the like, and is no table.
_SPARSE = 1 / tuning.CELLS_PER_ENTRY


def sample_for(data: Observations, mode: int | None, each: int = tuning.SMALL_SAMPLE) -> Entries:
    """Sample enough entries to describe the slices of `mode`, with about so many of `each`."""
    n_slices = 1 if mode is None else data.shape[mode]
    return data.some(max(tuning.SAMPLE_SIZE, each * n_slices))


def units_along(data: Observations, datafit: LeastSquares, mode: int) -> Units:
    """Measure a centre and a scale for each slice of `mode`."""
    entries = sample_for(data, mode)
    seen = np.bincount(entries.indices[:, mode], minlength=data.shape[mode]) > 0
    return completed_units(datafit.measure(entries, mode, len(seen)), seen)


def _lists_steps(data: Observations, datafit: LeastSquares, mode: int) -> bool:
    """Whether a long mode's neighbours are alike, and not merely of like size."""
    if data.shape[mode] <= tuning.MANY_SLICES or not variogram(data, mode, None).suggests_order:
        return False
    if mode == 0 or len(data.shape) > 2:
        return True
    # A table may list its columns by kind, and so by size.
    units = units_along(data, datafit, mode)
    return variogram(data, mode, units, across_units=True).near < tuning.CLEARLY_ALIKE


class _Contrast(NamedTuple):
    """How much the spreads of a mode's slices differ, as logarithms of ratios."""

    with_levels: float
    """The `typical` contrast, if the data's spread is at least that of the slices' centres."""
    typical: float
    """The root mean square contrast between a slice's spread and that of all the data."""
    jump: float
    """The largest contrast between two neighbours."""
    mode: int


def _size(logs: Array) -> float:
    return float(np.sqrt(np.mean(logs**2)))


def _contrasts(data: Observations, datafit: LeastSquares, pooled: Units | None) -> list[_Contrast]:
    """Measure a contrast for each mode whose slices hold enough entries to have a spread."""
    entries = data.some(tuning.SAMPLE_SIZE)
    if pooled is None:
        pooled = datafit.measure(entries, None, 1)
    overall = float(pooled.scales[0])
    if overall == 0 or not datafit.shows_units(entries.values):
        return []
    contrasts = []
    for mode, length in enumerate(data.shape):
        # A few values can lie close together by chance. But a table may have only a few rows.
        fewest = tuning.ENTRIES_PER_VARIABLE
        own = entries
        if mode == 1 and len(data.shape) == 2 and data.count > _SPARSE * data.size:
            fewest = min(fewest, max(data.count // (2 * length), _FEWEST_FOR_A_SPREAD))
            if len(entries.values) < min(4 * fewest * length, data.count):
                own = data.some(4 * fewest * length)
        if length == 1 or len(own.values) < fewest * data.extent[mode]:
            continue
        _, centres, spreads = datafit.measure(own, mode, length)
        counts = np.bincount(own.indices[:, mode], minlength=length)
        spreads = spreads[(counts >= fewest) & (spreads > 0)]
        if len(spreads):
            logs = np.log(spreads) - np.log(overall)
            jump = abs(np.diff(logs)).max(initial=0)
            # A robust spread is blind to a minority at another level. It then also swings from
            # slice to slice in every other mode, which must not outrank the one with the levels.
            between = np.average(abs(centres - pooled.centres[0]), weights=counts)
            with_levels = np.log(spreads) - np.log(max(overall, between))
            contrasts.append(_Contrast(_size(with_levels), _size(logs), jump, mode))
    return contrasts


def find_variables(
    data: Observations, datafit: LeastSquares, ordered: Collection[int], pooled: Units | None = None
) -> tuple[int | None, bool]:
    """Find the mode that looks most like variables in different units, and say if that is certain.

    `pooled` are the centre and spread of all the data, if they have been measured already.
    """
    for _, typical, jump, mode in sorted(_contrasts(data, datafit, pooled), reverse=True):
        if _lists_steps(data, datafit, mode):
            # Among so many steps, some have a tiny spread by chance.
            continue
        # A spectrum that fades has very different spreads too, but no jump between neighbours.
        if min(typical, jump) > np.log(tuning.PLAIN_RATIO):
            return mode, True
        # Samples, and the steps of an ordered mode, differ in size without changing their unit.
        if mode == 0 or mode in ordered:
            continue
        if typical > np.log(tuning.UNIT_RATIO) and not variogram(data, mode, None).suggests_order:
            return mode, False
    return None, False
