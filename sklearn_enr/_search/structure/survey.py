"""What cheap statistics propose about the data's units and order, before any fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._filling import Structure
from ..._filling.units import completed_units
from ..._filling.variogram import FLAT, Variogram, variogram
from ..._observations import Entries, Observations, Units
from ...solvers._signs import can_hold_centres
from ..datafit import LeastSquares
from ..task import Task


class Proposal(NamedTuple):
    """A structure in outline, to be measured on the data or on a part of them."""

    variables: int | None
    """The mode whose slices each have their own scale."""
    centred: bool
    ordered: frozenset[int] = frozenset()


def sample_for(data: Observations, mode: int | None) -> Entries:
    """Enough entries to describe each slice of `mode`."""
    slices = 1 if mode is None else data.shape[mode]
    return data.some(max(tuning.SAMPLE_SIZE, tuning.SMALL_SAMPLE * slices))


def find_variables(
    data: Observations, datafit: LeastSquares, ordered: Sequence[int], pooled: Units | None = None
) -> tuple[int | None, bool]:
    """The mode whose slices look most like variables in different units, and if that is certain.

    Samples, and the steps of an `ordered` mode, differ in size without changing their unit.
    """
    entries = data.some(tuning.SAMPLE_SIZE)
    overall, candidates = float((pooled or datafit.measure(entries, None, 1)).scales[0]), []
    for mode, length in enumerate(data.shape if datafit.shows_units(entries.values) else ()):
        thin = len(entries.values) < tuning.ENTRIES_PER_VARIABLE * data.extent[mode]
        if overall and length > 1 and not thin:
            spreads = datafit.measure(entries, mode, length).scales
            # A few values can lie close together by chance.
            counts = np.bincount(entries.indices[:, mode], minlength=length)
            spreads = spreads[counts >= tuning.ENTRIES_PER_VARIABLE]
            if len(logs := np.log(spreads[spreads > 0]) - np.log(overall)):
                jump = abs(np.diff(logs)).max(initial=0)
                candidates.append((np.sqrt(np.mean(logs**2)), jump, mode))
    for typical, jump, mode in sorted(candidates, reverse=True):
        if min(typical, jump) > np.log(tuning.PLAIN_RATIO):
            return mode, True
        unlike = mode and mode not in ordered and typical > np.log(tuning.UNIT_RATIO)
        if unlike and not variogram(data, mode, None).suggests_order:
            return mode, False
    return None, False


def strength_for(found: Variogram, length: int, entries_per_slice: float) -> float:
    """The strength that suits an ordered mode.

    Errors barely depend on it once it is large enough that the penalty falls mostly on the
    differences, since alpha then sets the amount of smoothing. So it needs no trials. It follows
    the ratio of the whole variance to that of one step, and the mode's length.
    """
    if found.suggests_order:
        # A random walk's squared differences grow in proportion to the distance.
        # None has more variance than its length in steps, so smoother data count as that.
        ratio = min(found.distance / max(found.near**2, 1e-12) - 1, length)
        return tuning.STRENGTH * ratio * (1 + length / tuning.LONG_MODE)
    # With no sign of order, neighbours still help slices that could not be fitted alone.
    return float(length) if entries_per_slice < tuning.ENTRIES_PER_VARIABLE else 0.0


class Survey:
    """`evident` is what was given or is beyond doubt. The rest is for validation to decide."""

    def __init__(self, task: Task) -> None:
        self.task, settings = task, task.settings
        self.given = dict(settings.smooth_modes or {})
        """The modes that need no evidence of order, with any strength that is settled."""
        self.finds_order = settings.smooth_modes is None and task.earlier is None
        if task.earlier is not None:
            earlier = task.earlier.structure.smooth_modes
            asked = earlier if settings.smooth_modes is None else self.given
            self.given = {j: earlier.get(j) if s is None else s for j, s in asked.items()}
        # A mode with a period is ordered, but is smoothed only if that is left to the fit.
        for mode in settings.periods or ():
            if mode is not None:
                self.given.setdefault(mode, None if settings.smooth_modes is None else 0.0)
        self.dated = [j for j, kind in enumerate(task.labels) if kind == "time"]
        self._unordered, self.doubts_variables = self._propose_units()
        clear = [j for j, found in self.variograms.items() if self._is_clear(j, found)]
        self.evident = self._unordered._replace(ordered=frozenset(clear))
        self.doubtful_modes = [
            mode
            for mode, found in sorted(self.variograms.items(), key=lambda item: item[1].near)
            if mode not in clear and found.suggests_order and (mode or not found.only_jumps)
        ]

    def _propose_units(self) -> tuple[Proposal, bool]:
        """The likeliest units, and whether their variables are in doubt."""
        task, settings = self.task, self.task.settings
        given = settings.standardize
        if given != "auto":
            mode = given if isinstance(given, int) else None
            return Proposal(mode, self.can_centre(mode) and given is not None), False
        if "variables" in task.labels:
            mode = task.labels.index("variables")
            return Proposal(mode, self.can_centre(mode)), False
        ordered = [*self.given, *self.dated]
        mode, certain = find_variables(task.data, settings.datafit, ordered, self._pooled)
        centred = self.can_centre(mode) and (mode is not None or self.needs_centre)
        return Proposal(mode, centred), mode is not None and not certain

    def can_centre(self, mode: int | None) -> bool:
        """Whether the signs that the factors must keep allow centres along `mode`."""
        return can_hold_centres(self.task.settings.nonnegative, len(self.task.data.shape), mode)

    @cached_property
    def _pooled(self) -> Units:
        return self.task.settings.datafit.measure(self.task.data.some(tuning.SAMPLE_SIZE), None, 1)

    @property
    def needs_centre(self) -> bool:
        """Whether the values' common level dwarfs their spread."""
        _, centre, spread = self._pooled
        return bool(abs(centre[0]) > tuning.PLAIN_RATIO * spread[0])

    @cached_property
    def _units(self) -> Units:
        return self._measure(self._unordered, self.task.data)

    @cached_property
    def variograms(self) -> dict[int, Variogram]:
        """Of each mode that is or may be ordered."""
        data, modes = self.task.data, list(self.given)
        if self.finds_order:
            modes = [j for j, kind in enumerate(self.task.labels) if kind in ("time", "unknown")]
            modes = [j for j in modes if j != self._unordered.variables]
            modes = sorted({*modes, *self.given})
        settled = {j: FLAT for j, strength in self.given.items() if strength is not None}
        return {j: settled.get(j) or variogram(data, j, self._units) for j in modes}

    def _is_clear(self, mode: int, found: Variogram) -> bool:
        alike = found.suggests_order and found.near < tuning.CLEARLY_ALIKE
        return mode in (*self.given, *self.dated) or (alike and (mode > 0 or found.drifts))

    def _measure(self, proposal: Proposal, data: Observations) -> Units:
        """Centres, and scales relative to the typical one."""
        measure, mode = self.task.settings.datafit.measure, proposal.variables
        if mode is not None:
            entries = sample_for(data, mode)
            seen = np.bincount(entries.indices[:, mode], minlength=data.shape[mode]) > 0
            units = completed_units(measure(entries, mode, len(seen)), seen)
            relative = units.scales / units.scales.max()
            units = units._replace(scales=relative / np.sqrt(np.mean(relative**2)))
        else:
            units = self._pooled._replace(scales=np.ones(1))
        return units._replace(centres=units.centres * proposal.centred)

    def structure(
        self, proposal: Proposal, data: Observations, spanned: Sequence[int]
    ) -> Structure:
        """The proposal, measured on `data`. Its scales are relative.

        Smoothing along a mode that the gaps span from end to end could not help to fill them, and
        would make the components that overfit them cheap.
        """
        order: list[float | None] = [None] * len(data.shape)
        for mode in proposal.ordered:
            length, order[mode] = data.shape[mode], self.given.get(mode)
            if order[mode] is None:
                # A date beside each row of a table does not make the rows a series.
                only_dated = mode not in self.given and not self.task.on_keys
                per_slice = np.inf if only_dated else data.count / length
                strength = strength_for(self.variograms[mode], length, per_slice)
                order[mode] = 0.0 if mode in spanned else strength
        known = data is self.task.data and proposal[:2] == self._unordered[:2]
        units = self._units if known else self._measure(proposal, data)
        return Structure(units, tuple(order), self.task.settings.smooth_modes is None)
