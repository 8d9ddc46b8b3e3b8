"""Candidate structures, each searched on the same validation entries."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._backend import NUMPY
from ..._enr.path.search import Search, follow_path
from ..._enr.standardized import standardize
from ..._enr.structure import Structure
from ..._enr.units import slices_of
from ..._observations import Dense, Fold, Observations, Partitioned, observe_entries, observe_tensor
from ..._typing import Array
from ..._validation import GapShape, ValidationSet
from ..._validation.gaps import random_box
from ..field_trials import RoughField, expects_a_field
from ..task import Task
from .survey import Outline, Survey
from .variables import sample_for


class SearchedOutline(NamedTuple):
    """A proposed structure, and the search under it."""

    outline: Outline
    search: Search


class Region(NamedTuple):
    """The task's data, or a box within them."""

    data: Observations
    box: tuple[slice, ...] | None = None


def cheap_region(task: Task, long_modes: Sequence[int]) -> Region:
    """Choose a box that holds a bounded number of entries, or all of small data."""
    data = task.data
    if data.count <= tuning.CHEAP_ENTRIES:
        return Region(data)
    most_cells = data.size * tuning.CHEAP_ENTRIES / data.count
    box = random_box(data.shape, most_cells, task.seed, long_modes)
    if isinstance(data, Dense):
        if data.mask(box).any():
            return Region(observe_tensor(NUMPY, data.backend.fetch(data.tensor[box])), box)
    else:
        indices, values, weights = data.inside(box)
        if len(values):
            shape = [side.stop - side.start for side in box]
            return Region(observe_entries(NUMPY, shape, list(indices.T), values, weights), box)
    # The box is empty.
    return Region(data)


@dataclass(frozen=True)
class Holdout:
    """Some data, and how entries are held out of them. Its searches all get the same entries."""

    survey: Survey
    region: Region
    ordered: list[bool]
    """The modes that are ordered in any candidate."""
    gaps: GapShape

    @classmethod
    def plan(
        cls, survey: Survey, region: Region, ordered_modes: Collection[int], variables: int | None
    ) -> "Holdout":
        """Measure the shape of the gaps, which the validation entries are to copy."""
        task = survey.task
        order = len(region.data.shape)
        ordered = [mode in ordered_modes for mode in range(order)]
        if not task.settings.datafit.fills_gaps:
            return cls(survey, region, ordered, GapShape((1,) * order))
        present = task.present
        if present is not None and region.box is not None:
            present = np.broadcast_to(present, task.data.shape)[region.box]
        least_clumped = tuning.CLUMPED_KEYS if task.on_keys else 0
        gaps = GapShape.of(region.data, ordered, variables, task.seed, least_clumped, present)
        return cls(survey, region, ordered, gaps)

    def search(self, outline: Outline, most_rank: int | None = None) -> SearchedOutline | None:
        """Follow the path under this outline. Return None if the data cannot spare an entry."""
        task = self.survey.task
        settings = task.settings
        data = self.region.data
        spanned_modes = np.flatnonzero(np.equal(self.gaps.patch, data.shape)).tolist()
        structure = self.survey.structure(outline, data, spanned_modes)
        if outline.centred and outline.variables is not None:
            structure = self._with_training_centres(structure)
        standardized = standardize(data, structure, settings)
        validation = settings.datafit.validation_set.hold_out(
            self._in_this_process(standardized.data), self.gaps, self.ordered, task.seed
        )
        if validation is None:
            return None

        rank_limit = standardized.rank_limit(settings)
        if most_rank is not None:
            rank_limit = min(rank_limit, most_rank - int(standardized.centred))
        is_futile = None
        rank_is_free = settings.max_rank is None and settings.alpha is None
        shares_the_fill = rank_is_free and expects_a_field(task)
        if shares_the_fill and self.region.box is None:
            is_futile = RoughField(task, standardized.structure, validation).makes_growth_futile
        # A mode has no strength if gaps run from end to end of it. The CP model must fill those.
        strengths = standardized.structure.smooth_modes.values()
        is_smooth = bool(strengths) and all(strengths)
        is_only_compared = shares_the_fill and self.region.box is not None
        tol = None
        if rank_is_free and settings.datafit.fills_gaps and (is_smooth or is_only_compared):
            tol = tuning.LOOSE_TRIAL_TOL
        search = follow_path(task, standardized, validation, rank_limit, is_futile, tol=tol)
        return SearchedOutline(outline, search)

    def _with_training_centres(self, structure: Structure) -> Structure:
        """Measure the centres of short variables without the validation entries.

        A variable's centred values add up to zero, so the others would give a held-out one away.
        """
        task = self.survey.task
        data = self.region.data
        mode, centres, _ = structure.units
        if data.count > tuning.SHORT_VARIABLE * len(centres):
            return structure
        validation = ValidationSet.hold_out(data, self.gaps, self.ordered, task.seed)
        if validation is None:
            return structure
        entries = sample_for(data, mode)
        is_held_out = [fold.contains(entries.indices, data.shape) for fold in validation.folds]
        training = entries.take(~np.any(is_held_out, axis=0))
        measured = task.settings.datafit.measure(training, mode, len(centres))
        is_seen = np.bincount(training.indices[:, mode], minlength=len(centres)) > 0
        units = structure.units._replace(centres=np.where(is_seen, measured.centres, centres))
        return replace(structure, units=units)

    def _in_this_process(self, data: Observations) -> Observations:
        """Fetch some whole slices of data on a cluster to search on, if a mode allows it."""
        if not isinstance(data, Partitioned):
            return data
        task = self.survey.task
        modes = range(len(data.shape))
        # A tensor's bands need whole samples. A long table is thinned in its longest mode that
        # has no order.
        mode = 0
        if task.on_keys:
            mode = max(modes, key=lambda j: 0 if self.ordered[j] else data.extent[j])
        share = min(tuning.ENOUGH_FOR_A_START / data.count, 1)
        if share < 1 and (self.ordered[mode] or share * data.extent[mode] < tuning.FEWEST_SLICES):
            return data
        other_modes = tuple(j for j in modes if j != mode)
        return data.fetched(Fold(task.seed + 1, share, along=other_modes))


def in_units_of(reference: Search, errors: Array, source: Search) -> Array:
    """Convert validation errors from the units of the search `source` to those of `reference`."""
    return errors * _entry_scales(source) / _entry_scales(reference)


def _entry_scales(search: Search) -> Array:
    units = search.structure.units
    return units.scales[slices_of(search.validation.entries.indices, units.mode)]
