"""Which fields help to fill the gaps, and on what scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _tuning as tuning
from ..._filling.fillers.field import ROUNDS, Field, has_basis
from ..._filling.fillers.season import Cycle, Season
from ..._filling.model import Model
from ..._filling.root import LINEAR, Root
from ..._validation import Split
from ..report import trial
from ..structure.survey import sample_for
from ..task import Task
from .periods import propose_periods
from .trials import Bench, Weighed, trial_samples


def root_to_try(task: Task, model: Model) -> Root:
    mode, asked = model.units.mode or None, task.settings.rooted
    # Where each sample has its own units, no one curve suits them all.
    if asked is False or not (asked or model.units.mode != 0):
        return LINEAR
    return Root.of(sample_for(task.data, mode), mode, model.shape[mode] if mode else 1)


def why_no_field(task: Task, model: Model | None = None) -> str:
    """The reason not even to try a field, if any. Give the CP `model` if its rank is clear."""
    if task.settings.local is not None:
        return "" if task.settings.local else "not asked for"
    if task.values is None:
        return "the input is sparse or in Dask chunks"
    if model is not None and not any(model.ordered):
        # In a skewed table a few large values can make any rank look clear.
        skewed = len(model.shape) == 2 and root_to_try(task, model).n_rooted
        if not skewed:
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


class Blending:
    """The `best` blend, or None if it adds nothing to the CP model, and what was `tried`.

    One round of learning, on some samples, tells rivals apart. Only a winner gets the rest,
    and only its last round takes every sample.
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
        rows = np.concatenate([split.entries.indices[:, 0] for split in splits])
        samples = trial_samples(task, model.structure, rows, splits[-1].groups.max() + 1)
        self.bench = Bench(task, model, splits, LINEAR, samples)
        if not has_basis(self.bench.training, model.ordered):
            return

        def helps(rival: Weighed) -> bool:
            power = 1 / 2 if rival.blend.root.n_rooted else 1
            gain = self.bench.gain(rival.predictions, self.bench.plain.values, power)
            return bool(task.settings.local) or gain.mean > tuning.TIE

        field, seasons, root = self.bench.field(), tuple[Season, ...](), root_to_try(task, model)
        if (doubted := clear_rank or not self.bench.modes) or cycles or root.n_rooted:
            best = self.bench.with_field(field)
            for mode in sorted({cycle.mode for cycle in cycles}):
                best = self._choose_season(best, [cycle for cycle in cycles if cycle.mode == mode])
            best = self._choose_scale(best, root) if root.n_rooted else best
            if doubted and not helps(best):
                return
            field, seasons = best.blend.field, best.blend.seasons
        rounds = ROUNDS - 1
        if len(samples) < model.shape[0]:
            field, seasons = self._learn_more(field, seasons, rounds - 1)
            rounds = 1
            self.bench = Bench(task, model, splits, self.bench.root, np.arange(model.shape[0]))
        field, seasons = self._learn_more(field, seasons, rounds)
        best = self.bench.with_field(field, rough=False)
        for season in seasons:
            best = self.bench.with_season(best, season, rough=False)
        if helps(best):
            self.best = best._replace(blend=self.bench.finished(best.blend))

    def _learn_more(
        self, field: Field, seasons: tuple[Season, ...], rounds: int
    ) -> tuple[Field, tuple[Season, ...]]:
        bench = self.bench
        return bench.field(rounds, field), tuple(bench.season(s.cycle, rounds, s) for s in seasons)

    def _wins(self, change: str, rival: Weighed, best: Weighed, margin: float) -> bool:
        """Judged by absolute errors, since a root scale aims at the median."""
        new, old = (abs(self.bench.errors(each.predictions)) for each in (rival, best))
        ratio = max(new.mean(), 1e-100) / max(old.mean(), 1e-100)
        excess = np.bincount(self.bench.groups, new - ratio * old)
        # The error is that of a trial on all the samples, lest large data need a larger gain.
        share = len(self.bench.samples) / self.bench.model.shape[0]
        won = ratio + np.linalg.norm(excess) * share**0.5 / max(old.sum(), 1e-100) < 1 - margin
        self.tried.append(trial(change, ratio, won))
        return bool(won)

    def _choose_season(self, best: Weighed, cycles: list[Cycle]) -> Weighed:
        rivals = [self.bench.with_season(best, self.bench.season(cycle)) for cycle in cycles]
        rival = min(rivals, key=lambda each: abs(self.bench.errors(each.predictions)).mean())
        cycle = rival.blend.seasons[-1].cycle
        change = f"period {cycle.period} along {{{cycle.mode}}}"
        given = self.task.settings.periods
        return rival if given or self._wins(change, rival, best, tuning.SEASON_GAIN) else best

    def _choose_scale(self, best: Weighed, root: Root) -> Weighed:
        task, model = self.task, self.bench.model
        bench = Bench(task, model, self.bench.splits, root, self.bench.samples)
        rival = bench.with_field(bench.field())
        for season in best.blend.seasons:
            rival = bench.with_season(rival, bench.season(season.cycle))
        if task.settings.rooted or self._wins("a root scale", rival, best, tuning.ROOT_GAIN):
            self.bench, best = bench, rival
        return best
