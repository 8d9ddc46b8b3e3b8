"""What cheap statistics propose about the data's units and order, before any fit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._enr.structure import Structure
from ..._enr.variogram import FLAT, Variogram, variogram
from ..._observations import Observations, Units
from ...solvers._signs import can_hold_centres
from ..task import Task
from .variables import find_variables, units_along


class Outline(NamedTuple):
    """A structure in outline, to be measured on the data or on a part of them."""

    variables: int | None
    """The mode whose slices each have their own scale."""
    centred: bool
    ordered: frozenset[int] = frozenset()

    def with_order(self, mode: int) -> "Outline":
        return self._replace(ordered=self.ordered | {mode})

    def has_units_of(self, other: "Outline") -> bool:
        return self.variables == other.variables and self.centred == other.centred


@dataclass(frozen=True)
class Survey:
    """What is evident about the data, and what validation has to decide."""

    task: Task
    evident: Outline
    """The likeliest units, and the modes whose order was given or is beyond question."""
    uncertain_modes: list[int]
    """The modes that show a weaker sign of order, the strongest first."""
    uncertain_variables: bool
    """Whether the data might be in one unit after all."""
    variograms: Mapping[int, Variogram]
    """The variogram of each mode that is or may be ordered."""
    units: Units
    """The units of `evident`, measured on all the data."""
    pooled: Units
    """One centre and one spread for all the data."""

    @property
    def finds_order(self) -> bool:
        return _finds_order(self.task)

    @property
    def needs_common_centre(self) -> bool:
        return _needs_common_centre(self.task, self.pooled)

    def structure(
        self, outline: Outline, data: Observations, spanned_modes: Collection[int] = ()
    ) -> Structure:
        """Measure the outline on `data`. The scales are relative to the typical one.

        The gaps run from end to end of the `spanned_modes`.
        """
        order: list[float | None] = [None] * len(data.shape)
        for mode in outline.ordered:
            order[mode] = self._strength(mode, data, mode in spanned_modes)
        if data is self.task.data and outline.has_units_of(self.evident):
            units = self.units
        else:
            units = _measure_units(self.task, outline, data, self.pooled)
        return Structure(units, tuple(order), order_found=self.task.settings.smooth_modes is None)

    def _strength(self, mode: int, data: Observations, spanned: bool) -> float:
        """Choose how strongly to smooth the factors along an ordered mode."""
        given = _given_order(self.task)
        strength = given.get(mode)
        if strength is not None:
            return strength
        if spanned:
            # Smoothing could not help to fill such gaps, and would make the components that
            # overfit them cheap.
            return 0.0
        length = data.shape[mode]
        if self.variograms[mode].suggests_order:
            return strength_for(self.variograms[mode], length)
        # With no sign of order, neighbours still help slices that could not be fitted alone. But a
        # date beside each row of a table does not make the rows a series.
        thin_slices = data.count / length < tuning.ENTRIES_PER_VARIABLE
        if thin_slices and (mode in given or self.task.on_keys):
            return float(length)
        return 0.0


def survey_data(task: Task) -> Survey:
    """Propose units from the spreads of slices, and ordered modes from their variograms."""
    given = _given_order(task)
    dated = [mode for mode, kind in enumerate(task.labels) if kind == "time"]
    known_order = {*given, *dated}
    pooled = task.settings.datafit.measure(task.data.some(tuning.SAMPLE_SIZE), None, 1)
    outline, uncertain_variables = _propose_units(task, known_order, pooled)
    units = _measure_units(task, outline, task.data, pooled)

    modes = set(given)
    if _finds_order(task):
        for mode, kind in enumerate(task.labels):
            if kind in ("time", "unknown") and mode != outline.variables:
                modes.add(mode)
    variograms = {}
    for mode in sorted(modes):
        if given.get(mode) is None:
            variograms[mode] = variogram(task.data, mode, units)
        else:
            # The strength was given too, so there is nothing to measure.
            variograms[mode] = FLAT

    uncertain_modes = []
    for mode, found in variograms.items():
        if mode in known_order or _is_clearly_ordered(mode, found):
            outline = outline.with_order(mode)
        elif _may_be_ordered(mode, found):
            uncertain_modes.append(mode)
    for mode in _series_modes(task, outline.ordered) - known_order:
        outline = outline._replace(ordered=outline.ordered - {mode})
        uncertain_modes = [other for other in uncertain_modes if other != mode]
    uncertain_modes.sort(key=lambda mode: variograms[mode].near)
    return Survey(task, outline, uncertain_modes, uncertain_variables, variograms, units, pooled)


def _series_modes(task: Task, ordered: Collection[int]) -> set[int]:
    """Return the modes that list so few series that they need no order, if samples are steps."""
    shape = task.data.shape
    if task.values is None or 0 not in ordered:
        return set()
    return {mode for mode, n in enumerate(shape) if shape[0] >= tuning.STEPS_PER_SERIES * n}


def strength_for(found: Variogram, length: int) -> float:
    """Return the strength that suits a mode whose variogram suggests order.

    Errors barely depend on it once it is large enough that the penalty falls mostly on the
    differences, since alpha then sets the amount of smoothing. So it needs no trials. It follows
    the ratio of the whole variance to that of one step, and the mode's length.
    """
    # A random walk's squared differences grow in proportion to the distance.
    variance_ratio = found.distance / max(found.near**2, 1e-12) - 1
    # No walk has more variance than its length in steps, so smoother data count as that.
    variance_ratio = min(variance_ratio, length)
    return tuning.STRENGTH * variance_ratio * (1 + length / tuning.LONG_MODE)


def _finds_order(task: Task) -> bool:
    return task.settings.smooth_modes is None and task.earlier is None


def _given_order(task: Task) -> dict[int, float | None]:
    """Return the modes that need no evidence of order, each with its strength if that is known."""
    asked = task.settings.smooth_modes
    given = dict(asked or {})
    if task.earlier is not None:
        # A warm start keeps the earlier fit's choice of whatever is left open.
        for mode, strength in task.earlier.structure.smooth_modes.items():
            if asked is None or (mode in given and given[mode] is None):
                given[mode] = strength
    for cyclic in task.settings.periods or ():
        # A mode with a period is ordered, but is smoothed only if that is left to the fit.
        if cyclic is not None and cyclic not in given:
            given[cyclic] = None if asked is None else 0.0
    return given


def _is_clearly_ordered(mode: int, found: Variogram) -> bool:
    if mode == 0 and not found.drifts:
        # Neighbours are alike in a table sorted by class too.
        return False
    return found.suggests_order and found.near < tuning.CLEARLY_ALIKE


def _may_be_ordered(mode: int, found: Variogram) -> bool:
    if mode == 0 and found.only_jumps:
        return False
    return found.suggests_order


def _can_centre(task: Task, mode: int | None) -> bool:
    """Whether the signs that the factors must keep allow centres along `mode`."""
    return can_hold_centres(task.settings.nonnegative, len(task.data.shape), mode)


def _needs_common_centre(task: Task, pooled: Units) -> bool:
    """Whether the values' common level dwarfs their spread, and can be taken out."""
    is_large = abs(pooled.centres[0]) > tuning.PLAIN_RATIO * pooled.scales[0]
    return bool(is_large) and _can_centre(task, None)


def _is_a_table_of_named_columns(task: Task, ordered: Collection[int]) -> bool:
    """Whether the columns have names, and are neither series nor the steps of a spectrum."""
    if not task.named_columns or ordered:
        return False
    units = units_along(task.data, task.settings.datafit, 1)
    found = [variogram(task.data, mode, units, across_units=True) for mode in (0, 1)]
    return not any(map(_is_clearly_ordered, (0, 1), found))


def _propose_units(task: Task, ordered: Collection[int], pooled: Units) -> tuple[Outline, bool]:
    """Return the likeliest units, and whether their variables are uncertain."""
    asked = task.settings.standardize
    if asked is None:
        return Outline(None, centred=False), False
    if asked == "center":
        return Outline(None, _can_centre(task, None)), False
    if asked != "auto":
        return Outline(asked, _can_centre(task, asked)), False
    if "variables" in task.labels:
        named = task.labels.index("variables")
        return Outline(named, _can_centre(task, named)), False
    if _is_a_table_of_named_columns(task, ordered):
        return Outline(1, _can_centre(task, 1)), False
    mode, certain = find_variables(task.data, task.settings.datafit, ordered, pooled)
    if mode is None:
        return Outline(None, _needs_common_centre(task, pooled)), False
    return Outline(mode, _can_centre(task, mode)), not certain


def _measure_units(task: Task, outline: Outline, data: Observations, pooled: Units) -> Units:
    """Measure the centres, and the scales relative to the typical one."""
    mode = outline.variables
    if mode is None:
        units = pooled._replace(scales=np.ones(1))
    else:
        units = units_along(data, task.settings.datafit, mode)
        # Relative to the largest, no square overflows.
        relative = units.scales / units.scales.max()
        units = units._replace(scales=relative / np.sqrt(np.mean(relative**2)))
    if outline.centred:
        return units
    return units._replace(centres=np.zeros_like(units.centres))
