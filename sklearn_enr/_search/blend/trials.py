"""Learns fields on the training entries, and weighs them on the validation entries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._filling import Structure
from ..._filling.blend import DISTANCES, Blend, at_gaps, distance_classes, shared_part
from ..._filling.fillers.field import Field
from ..._filling.fillers.field.basis import modes_with_basis
from ..._filling.fillers.interpolation import interpolate
from ..._filling.fillers.season import Cycle, Season
from ..._filling.model import Model
from ..._filling.root import Root
from ..._filling.units import in_units, slices_of, standardized
from ..._observations import Entries, model_tensor
from ..._observations.folds import without
from ..._threads import run_all
from ..._typing import Array
from ..._validation import Split
from ..._validation.validation_set import Gain, paired_gain
from ..task import Task
from .weights import weight_table


class Weighed(NamedTuple):
    """A blend, and its results at the validation entries."""

    blend: Blend
    columns: list[Array]
    """What it mixes, as in its weights."""
    predictions: Array
    """In the data's units."""


def trial_samples(task: Task, structure: Structure, rows: Array, n_groups: int) -> Array:
    """Enough samples to compare fields on, given those of the validation entries and their groups.

    That is all of them, unless they are many, alike and independent.
    """
    count = task.data.shape[0]
    share = max(tuning.CHEAP_CELLS / task.data.size, tuning.FEWEST_GROUPS / n_groups)
    # Too few entries would leave a long mode without its covariance.
    some, every = (
        modes_with_basis(task.data.shape, structure.ordered, int(part * task.data.count))
        for part in (share / 2, 1)
    )
    if share > 1 / 2 or some != every or structure.ordered[0] or structure.units.mode == 0:
        return np.arange(count)
    # A sample with no validation entry would cost as much as any other, and say nothing.
    judged = np.random.default_rng(task.seed).permutation(np.unique(rows))
    return np.sort(judged[: math.ceil(share * count)])


class Bench:
    """Some samples and their validation entries, on one `root` scale and in the model's units."""

    def __init__(
        self, task: Task, model: Model, splits: Sequence[Split], root: Root, samples: Array
    ) -> None:
        assert task.values is not None
        self.task, self.model, self.root, self.samples = task, model, root, samples
        self.rng = np.random.default_rng(task.seed)
        self.splits = splits = [split.within(samples) for split in splits]
        self.entries = Entries.join([split.entries for split in splits])
        self.groups = np.unique(np.concatenate([s.groups for s in splits]), return_inverse=True)[1]
        values = task.values() if len(samples) == model.shape[0] else task.values()[samples]
        self.values = in_units(root.forward(values), model.units).astype(np.float32)
        self.held = [split.fold.cells(model.shape, samples) for split in splits]
        strengths = model.structure.smooth_modes
        self.modes = sorted(strengths, key=lambda j: -strengths[j])
        # Ordered samples are in the field already. A pattern needs several samples behind it.
        side_by_side = bool(self.modes) and not model.ordered[0] and model.fitted_columns.any()
        most = min(tuning.SHARED_PATTERNS, model.shape[0] // tuning.SAMPLES_PER_PATTERN)
        self.patterns = int(most * side_by_side)
        self.training = self.values - self._shared(model)
        self.offset = float(np.nanmean(self.training))
        self.training -= self.offset
        self.training.put(np.concatenate(self.held), np.nan)
        self.backgrounds = [self._shared(split.model) + self.offset for split in splits]

        self.truth = self._scaled(self.entries)
        self.plain = Entries.join([split.predicted() for split in splits])
        self.low_rank = self._scaled(self.plain)
        # Standardized samples get no weights of their own, which would not carry over to new ones.
        self.mode = model.units.mode or None
        self.variables = slices_of(self.entries.indices, self.mode)
        self.n_variables = model.shape[self.mode] if self.mode else 1
        self.classes = self._at_entries(lambda v, _: distance_classes(np.isnan(v), self.modes))
        self.line = self.low_rank
        if self.modes:
            self.line = self._at_entries(lambda values, _: interpolate(values, self.modes[0]))

    def _shared(self, of: Model) -> Array | float:
        if not (self.patterns and of.fitted_columns.any()):
            return 0.0
        low_rank = model_tensor(of.with_scores(of.with_scores()[0][self.samples]))
        low_rank = in_units(self.root.forward(low_rank), of.units)
        return shared_part(of, low_rank.astype(np.float32), self.patterns)

    def _scaled(self, entries: Entries) -> Array:
        rooted = self.root.forward(entries.values, entries.indices)
        return standardized(entries._replace(values=rooted), self.model.units)

    def _at_entries(self, function: Callable[[Array, Any], Array], n_threads: int = 1) -> Array:
        """`function` of each split's training values and background, at its validation entries."""

        def of_split(k: int) -> Array:
            rows, *rest = self.splits[k].entries.indices.T
            filled = function(without(self.values, self.held[k]), self.backgrounds[k])
            return filled[self.samples.searchsorted(rows), *rest]

        return np.concatenate(run_all(of_split, range(len(self.splits)), n_threads))

    def _weighed(self, blend: Blend, columns: list[Array]) -> Weighed:
        others, own = np.stack(columns, 1), self.low_rank[:, None]
        errors = self.truth[:, None] - np.c_[own, np.where(np.isnan(others), own, others)]
        labellings = (self.variables, self.n_variables), (self.classes, len(DISTANCES) + 1)
        weights = weight_table(errors, self.groups, *labellings)[..., 1:]
        # In an empty fibre there is nothing to interpolate, and CP has stood in.
        weights[:, -1, 1] = 0
        blend, (mode, centres, scales) = replace(blend, weights=weights), self.model.units
        mixed = blend.mix(self.low_rank, others, self.classes, self.variables)
        slices = slices_of(indices := self.entries.indices, mode)
        return Weighed(
            blend, columns, self.root.inverse(mixed * scales[slices] + centres[slices], indices)
        )

    def field(self, rounds: int = 1, start: Field | None = None) -> Field:
        return Field.learn(self.training, self.model.ordered, self.rng, rounds, start)

    def season(self, cycle: Cycle, rounds: int = 1, start: Season | None = None) -> Season:
        # The shared patterns would take the cycle in, but only where some sample is observed.
        training = np.where(np.isnan(self.training), np.nan, self.values)
        return self._season(training, cycle, rounds, start)

    def _season(self, values: Array, cycle: Cycle, rounds: int, start: Season | None) -> Any:
        clock = self.task.clocks.get(cycle.mode)
        return Season.learn(cycle, values, clock, self.model.ordered, self.rng, rounds, start)

    def with_field(self, field: Field, rough: bool = True) -> Weighed:
        """A `rough` fill will do for a trial."""
        column = self._at_entries(
            lambda values, shared: field.fill(values - shared, rough=rough) + shared,
            field.threads_left,
        )
        blend = Blend(field, self.offset, self.patterns, self.modes, np.empty(0), 0, (), self.root)
        return self._weighed(blend, [column, self.line])

    def with_season(self, base: Weighed, season: Season, rough: bool = True) -> Weighed:
        clock = self.task.clocks.get(season.cycle.mode)
        column = self._at_entries(
            lambda values, _: season.fill(values, clock, True, rough=rough),
            base.blend.field.threads_left,
        )
        blend = replace(base.blend, seasons=(*base.blend.seasons, season))
        return self._weighed(blend, [*base.columns, column])

    def errors(self, predictions: Array) -> Array:
        """On the data's own scale, so that those of any two benches compare."""
        indices, values, _ = self.entries
        units, limits = self.model.units, self.model.structure.limits
        predictions = limits.clip_at(predictions, slices_of(indices, limits.mode))
        return (values - predictions) / units.scales[slices_of(indices, units.mode)]

    def gain(self, new: Array, old: Array, power: float = 1) -> Gain:
        """Of some predictions over others. With a `power` of 1/2, it is in absolute error."""
        new, old = (abs(self.errors(each)) ** power for each in (new, old))
        return paired_gain(new, old, np.ones(len(new)), self.groups)

    def finished(self, blend: Blend) -> Blend:
        """With what was held out, if that was much, and its share of the data's own gaps."""
        if len(self.splits) > 1:
            rest = self.values - self._shared(self.model) - self.offset
            field = Field.learn(rest, self.model.ordered, self.rng, 1, blend.field)
            seasons = tuple(self._season(self.values, s.cycle, 1, s) for s in blend.seasons)
            blend = replace(blend, field=field, seasons=seasons)
        gaps, shares = np.isnan(self.values), blend.weights.sum(axis=-1)
        share = shares[:, 0 if self.modes else -1]
        if gaps.any():
            own = at_gaps(np.arange(self.n_variables), self.mode, gaps)
            share = shares[own, distance_classes(gaps, self.modes)[gaps]]
        return replace(blend, local_weight=float(share.mean()))
