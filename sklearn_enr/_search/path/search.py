"""The search over the penalty for one structure, judged on validation entries.

1. Follow the regularization path under p = 2/d.
2. If the data have a clear rank, merge the components down to it.
3. Move to the regularizer that was asked for, or to the best of several.
4. Drop the components that the validation entries do not miss.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._filling import Structure
from ..._filling.units import slices_of
from ..._observations import SQUARED
from ..._starts.noise_level import noise_level_of
from ..._typing import Array
from ..._validation import Split, ValidationSet
from ..._validation.baselines import baseline_errors
from ..._validation.offsets import Offsets
from ...regularizers import Regularizer
from ...solvers import ALS
from ..task import Task
from ..working import Standardized
from .payoff import Payoff
from .pruning import at_clear_rank, truncated
from .trials import Point, Trial, Trials


class Search:
    """Building one takes steps 1 and 2, with at most `limit` components. `finish` takes the rest.

    `best` is the trial chosen so far. A given alpha ends the search after the first step.
    """

    def __init__(
        self,
        task: Task,
        working: Standardized,
        validation: ValidationSet,
        limit: int,
        payoff: Payoff | None,
    ) -> None:
        self.settings = settings = task.settings
        self.working, self.validation, self.limit = working, validation, limit
        rng, self.searched = np.random.default_rng(task.seed), validation.trains[0].extent
        self.trials = Trials(validation, working, settings.nonnegative, rng, task.progress)
        given = working.objective(settings)
        floor = 0.0 if settings.alpha is None else noise_level_of(given.penalty, given.data)
        loss = given.loss, settings.datafit.is_open
        self.path = settings.datafit.path(self.trials, limit, floor, *loss)
        self.path.payoff = payoff
        self.best, merged = self.path.run(), None
        if settings.alpha is None and not (self.path.cut_short or self.path.idle):
            merged = at_clear_rank(self.trials, self.best)
        self.best, self.clear_rank = merged or self.best, merged is not None

    @property
    def _order(self) -> int:
        return len(self.working.data.shape)

    def finish(self) -> None:
        if self.settings.alpha is not None:
            return
        found, candidates = self.best, self.settings.regularizers
        # The path's own penalty, or the next sharper one. On smooth data with no clear rank, the
        # small components that the sharper one removes all help.
        p = found.point.regularizer.schatten_p(self._order)
        own = [each for each in candidates[:-1] if each.schatten_p(self._order) == p]
        best = self._under(own[0], found) if own else None
        if best is None or self.clear_rank or not any(self.working.structure.ordered):
            sharp = self._under(candidates[-1], found)
            # With the rank known, less shrinkage is better by more than validation can see.
            gain = self.trials.gain(sharp, best or sharp)
            if best is None or gain.mean > (-2 * gain.error if self.clear_rank else -tuning.TIE):
                best = sharp
        self.best = truncated(self.trials, best)

    def _under(self, regularizer: Regularizer, found: Trial) -> Trial:
        """`found`, moved to this regularizer at a noise level that suits it, by the solver."""
        trials, solver = self.trials, self.settings.solver
        path_p, p = (r.schatten_p(self._order) for r in (found.point.regularizer, regularizer))
        trial = replace(found, point=replace(found.point, regularizer=regularizer))
        if p > path_p:
            # A milder penalty shrinks more at a given noise level, so its path goes on down.
            trial = self.path.descend(trials.fit(trial.point, trial))
        elif p != path_p:
            # A sharper one shrinks less, so it does best at a higher noise level.
            point = replace(trial.point, level=trial.point.level * tuning.SHARP_LEVEL)
            return trials.fit(point, trial, solver=solver)
        return trial if type(solver) is ALS else trials.fit(trial.point, trial, solver=solver)

    def _penalty(self, point: Point) -> tuple[float, float]:
        penalty = point.objective(self.working.data, self.working.scale, ()).penalty
        return penalty.alpha, point.regularizer.schatten_p(self._order)

    def table(self) -> dict[str, Array]:
        """A row for each trial, in the data's units."""
        points, ranks, spreads = zip(*self.trials.record, strict=True)
        scale, (alphas, exponents) = self.working.scale, np.transpose([*map(self._penalty, points)])
        table = {
            "alpha": alphas,
            "p": exponents,
            "rank": np.array(ranks) + self.working.centred,
            "held_out_error": np.array(spreads) * scale,
            "chosen": np.arange(len(points)) == self.best.number,
        }
        if self.best.point.loss.robust:
            table["outlier_alpha"] = np.array([point.loss.scaled(scale).weight for point in points])
            table["outlier_p"] = np.array([point.loss.exponent for point in points])
        for mode, strength in self.working.structure.smooth_modes.items():
            table[f"smoothness_{mode}"] = np.full(len(points), strength)
        return table

    def plain_penalty(self) -> tuple[float, float]:
        """Alpha and p for a model with no smooth mode, at the noise level of the validation errors.

        Smoothness does much of the regularizing, so the chosen penalty alone would be far too weak.
        """
        # For normal errors this is their spread, and where a few are huge it is far steadier.
        steady = np.sqrt(np.pi / 2) * float(abs(self.best.residuals).mean())
        level = max(self.best.point.level, min(self.best.spread, steady))
        regularizer = self.settings.regularizers[-1]
        return self._penalty(Point(level, regularizer, SQUARED, (0.0,) * self._order))

    def hand_over(self, structure: Structure, offsets: Sequence[Offsets]) -> tuple[Split, ...]:
        """The splits, with any `offsets` of each as one more baseline.

        Their training data are dropped, to make room for the last solve.
        """
        held, (mode, centres, scales) = self.validation, structure.units
        plain, splits = held.plain or held, []
        for k, (fold, factors) in enumerate(zip(held.folds, self.best.models, strict=True)):
            objective = self.best.point.objective(
                held.trains[k], self.working.scale, self.trials.nonnegative
            )
            own, test = held.offsets[k] if held.offsets else None, plain.tests[k]
            model = self.settings.datafit.model(objective, factors, structure, own)
            baselines = baseline_errors(plain.trains[k], test, model.ordered)
            if offsets:
                baselines["damped offsets"] = test.values - offsets[k].at(test.indices)
            slices = slices_of(test.indices, mode)
            entries = test._replace(values=test.values * scales[slices] + centres[slices])
            splits.append(Split(fold, entries, held.test_groups[k], model, baselines))
        held.trains.clear()
        plain.trains.clear()
        self.path.data = self.working.data
        return tuple(splits)
