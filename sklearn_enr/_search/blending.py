"""Which fields help to fill the gaps, on what scale, and with what weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._observations import Sample, model_tensor
from .._predictors.blend import DISTANCES, Blend, at_gaps, distance_classes, shared_part
from .._predictors.cp import Model
from .._predictors.field import ROUNDS, Field, has_basis
from .._predictors.interpolation import interpolate
from .._predictors.root import LINEAR, Root
from .._predictors.season import Cycle, Season
from .._predictors.units import in_units, slices_of, standardized
from .._typing import Array
from .._validation import Split
from .._validation.validation_set import Gain, paired_gain
from .periods import propose_periods
from .report import trial
from .survey import sample_for
from .task import Task
from .weights import weight_table


def root_to_try(task: Task, model: Model) -> Root:
    mode, asked = model.units.mode or None, task.settings.rooted
    # Where each sample has its own units, no one curve suits them all.
    if asked is False or not (asked or model.units.mode != 0):
        return LINEAR
    return Root.of(sample_for(task.data, mode), mode, model.shape[mode] if mode else 1)


def why_no_field(task: Task, model: Model, clear_rank: bool) -> str:
    """The reason not even to try a field; empty if there is none."""
    if task.settings.local is not None:
        return "" if task.settings.local else "not asked for"
    if task.values is None:
        return "the input is sparse or in Dask chunks"
    # In a skewed table a few large values can make any rank look clear.
    skewed = len(model.shape) == 2 and root_to_try(task, model).n_rooted
    if clear_rank and not (any(model.ordered) or skewed):
        return "the CP model leaves only noise"
    if task.data.size > max(tuning.CELLS_PER_ENTRY * task.data.count, tuning.CHEAP_CELLS):
        return "too little is observed to repay its time"
    return ""


def cycles_to_try(task: Task, model: Model) -> list[Cycle]:
    """Those that were given, or else those that the data propose along the ordered modes."""
    modes, given = np.flatnonzero(model.ordered).tolist(), task.settings.periods
    if task.values is None:
        return []
    if given is None:
        found = {j: propose_periods(task.values(), j, task.clocks.get(j)) for j in modes}
        return [Cycle.of(j, n, task.clocks.get(j)) for j in modes for n in found[j]]
    cycles = []
    for mode, period in given.items():
        if mode is None and len(likely := [j for j in modes if j in task.clocks] or modes) != 1:
            raise ValueError(
                f"period={period} needs exactly one ordered mode, but the fit has {modes or 'none'}"
                f". Name the mode, as in period={{{(modes or [0])[0]}: {period}}}."
            )
        mode = likely[0] if mode is None else mode
        if 2 * period > model.shape[mode]:
            raise ValueError(
                f"period={period} needs two cycles, but mode {mode} has only {model.shape[mode]} "
                "steps. Give a shorter one, or leave period='auto'."
            )
        cycles.append(Cycle.of(mode, period, task.clocks.get(mode)))
    return cycles


class Weighed(NamedTuple):
    """A blend, and its results at the validation entries."""

    blend: Blend
    columns: list[Array]
    """What it mixes, as in its weights."""
    predictions: Array
    """In the data's units."""


class Bench:
    """The data and their validation entries, on one `root` scale and in the model's units."""

    def __init__(self, task: Task, model: Model, splits: Sequence[Split], root: Root) -> None:
        assert task.values is not None
        self.task, self.model, self.splits, self.root = task, model, splits, root
        self.rng, self.entries = (
            np.random.default_rng(task.seed),
            Sample.join([s.entries for s in splits]),
        )
        self.groups = np.concatenate([split.groups for split in splits])
        self.values = in_units(root.forward(task.values()), model.units).astype(np.float32)
        strengths = model.structure.smooth_modes
        self.modes = sorted(strengths, key=lambda j: -strengths[j])
        # Ordered samples are in the field already. A pattern needs several samples behind it.
        side_by_side = bool(self.modes) and not model.ordered[0] and model.fitted_columns.any()
        most = min(tuning.SHARED_PATTERNS, len(self.values) // tuning.SAMPLES_PER_PATTERN)
        self.patterns = int(most * side_by_side)
        self.rest = self.values - self._shared(model)
        self.offset = float(np.nanmean(self.rest))
        self.training = self.rest = self.rest - self.offset
        for split in splits:
            self.training = split.hide(self.training)
        self.backgrounds = [self._shared(split.model) + self.offset for split in splits]

        self.truth = self._scaled(self.entries)
        self.low_rank = np.concatenate([self._scaled(split.predicted()) for split in splits])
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
        low_rank = in_units(self.root.forward(model_tensor(of.with_scores())), of.units)
        return shared_part(of, low_rank.astype(np.float32), self.patterns)

    def _scaled(self, entries: Sample) -> Array:
        rooted = self.root.forward(entries.values, entries.indices)
        return standardized(entries._replace(values=rooted), self.model.units)

    def _at_entries(self, function: Callable[[Array, Any], Array]) -> Array:
        """`function` of each split's training values and background, at its validation entries."""
        return np.concatenate(
            [
                function(split.hide(self.values), background)[tuple(split.entries.indices.T)]
                for split, background in zip(self.splits, self.backgrounds, strict=True)
            ]
        )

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

    def with_field(self, rounds: int, start: Weighed | None = None) -> Weighed:
        earlier = start.blend.field if start else None
        field = Field.learn(self.training, self.model.ordered, self.rng, rounds, earlier)
        column = self._at_entries(lambda values, shared: field.fill(values - shared) + shared)
        blend = Blend(field, self.offset, self.patterns, self.modes, np.empty(0), 0, (), self.root)
        return self._weighed(blend, [column, self.line])

    def _season(self, values: Array, cycle: Cycle, rounds: int, start: Season | None) -> Any:
        clock = self.task.clocks.get(cycle.mode)
        return Season.learn(cycle, values, clock, self.model.ordered, self.rng, rounds, start)

    def with_season(
        self, base: Weighed, cycle: Cycle, rounds: int, start: Season | None = None
    ) -> Weighed:
        # The shared patterns would take the cycle in, but only where some sample is observed.
        training = np.where(np.isnan(self.training), np.nan, self.values)
        season, clock = (
            self._season(training, cycle, rounds, start),
            self.task.clocks.get(cycle.mode),
        )
        column = self._at_entries(lambda values, _: season.fill(values, clock, True))
        blend = replace(base.blend, seasons=(*base.blend.seasons, season))
        return self._weighed(blend, [*base.columns, column])

    def errors(self, predictions: Array) -> Array:
        """On the data's own scale, so that those of any two benches compare."""
        (indices, values, _), units, limits = (
            self.entries,
            self.model.units,
            self.model.structure.limits,
        )
        predictions = limits.clip_at(predictions, slices_of(indices, limits.mode))
        return (values - predictions) / units.scales[slices_of(indices, units.mode)]

    def gain(self, new: Array, old: Array, power: float = 1) -> Gain:
        """Of some predictions over others. With a `power` of 1/2, it is in absolute error."""
        new, old = (abs(self.errors(each)) ** power for each in (new, old))
        return paired_gain(new, old, np.ones(len(new)), self.groups)

    def finished(self, blend: Blend) -> Blend:
        """With what was held out, if that was much, and its share of the data's own gaps."""
        if len(self.splits) > 1:
            field = Field.learn(self.rest, self.model.ordered, self.rng, 1, blend.field)
            seasons = tuple(self._season(self.values, s.cycle, 1, s) for s in blend.seasons)
            blend = replace(blend, field=field, seasons=seasons)
        gaps, shares = np.isnan(self.values), blend.weights.sum(axis=-1)
        share = shares[:, 0 if self.modes else -1]
        if gaps.any():
            own = at_gaps(np.arange(self.n_variables), self.mode, gaps)
            share = shares[own, distance_classes(gaps, self.modes)[gaps]]
        return replace(blend, local_weight=float(share.mean()))


class Blending:
    """The `best` blend, or None if it adds nothing to the CP model, and what was `tried`.

    One round of learning is enough to tell rivals apart. Only a winner gets the others.
    """

    def __init__(
        self,
        task: Task,
        model: Model,
        splits: Sequence[Split],
        cycles: list[Cycle],
        clear_rank: bool,
    ) -> None:
        self.task, self.tried, self.best = task, list[dict[str, Any]](), None
        self.bench = Bench(task, model, splits, LINEAR)
        if not has_basis(self.bench.training, model.ordered):
            return
        plain = np.concatenate([split.predicted().values for split in splits])

        def helps(rival: Weighed) -> bool:
            power = 1 / 2 if rival.blend.root.n_rooted else 1
            gain = self.bench.gain(rival.predictions, plain, power)
            return bool(task.settings.local) or gain.mean > tuning.TIE

        best = self.bench.with_field(1)
        for mode in sorted({cycle.mode for cycle in cycles}):
            best = self._choose_season(best, [cycle for cycle in cycles if cycle.mode == mode])
        best = self._choose_scale(best)
        if (clear_rank or not self.bench.modes) and not helps(best):
            return
        seasons, best = best.blend.seasons, self.bench.with_field(ROUNDS - 1, best)
        for season in seasons:
            best = self.bench.with_season(best, season.cycle, ROUNDS - 1, season)
        if helps(best):
            self.best = best._replace(blend=self.bench.finished(best.blend))

    def _wins(self, change: str, rival: Weighed, best: Weighed, margin: float) -> bool:
        """Judged by absolute errors, since a root scale aims at the median."""
        new, old = (abs(self.bench.errors(each.predictions)) for each in (rival, best))
        ratio = max(new.mean(), 1e-100) / max(old.mean(), 1e-100)
        excess = np.bincount(self.bench.groups, new - ratio * old)
        won = ratio + np.linalg.norm(excess) / max(old.sum(), 1e-100) < 1 - margin
        self.tried.append(trial(change, ratio, won))
        return bool(won)

    def _choose_season(self, best: Weighed, cycles: list[Cycle]) -> Weighed:
        rivals = [self.bench.with_season(best, cycle, 1) for cycle in cycles]
        rival = min(rivals, key=lambda each: abs(self.bench.errors(each.predictions)).mean())
        cycle = rival.blend.seasons[-1].cycle
        change = f"period {cycle.period} along {{{cycle.mode}}}"
        given = self.task.settings.periods
        return rival if given or self._wins(change, rival, best, tuning.SEASON_GAIN) else best

    def _choose_scale(self, best: Weighed) -> Weighed:
        task, model = self.task, self.bench.model
        if not (root := root_to_try(task, model)).n_rooted:
            return best
        bench = Bench(task, model, self.bench.splits, root)
        rival = bench.with_field(1)
        for season in best.blend.seasons:
            rival = bench.with_season(rival, season.cycle, 1)
        if task.settings.rooted or self._wins("a root scale", rival, best, tuning.ROOT_GAIN):
            self.bench, best = bench, rival
        return best
