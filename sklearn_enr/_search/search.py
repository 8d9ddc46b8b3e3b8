"""The search over the penalty and the loss, judged on validation entries.

1. Follow the regularization path under p = 2/d.
2. If the data have a clear rank, merge the components down to it.
3. Move to the regularizer that was asked for, or to the best of several.
4. Drop the components that the validation entries do not miss.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import _tuning as tuning
from .._observations import SQUARED, Loss
from .._starts.noise_level import noise_level_of
from .._validation import GapShape, RobustValidationSet, ValidationSet
from ..solvers import ALS
from ..solvers._objective import Objective
from .path import RegularizationPath
from .progress import Progress
from .pruning import truncated
from .robust import RobustPath
from .settings import Settings
from .trials import Point, Trial, Trials
from .working import Working


def _relevel(point: Point, factor: float) -> Point:
    return replace(point, level=point.level * factor)


class Search:
    """The steps above, on data in one set of working units."""

    def __init__(
        self,
        working: Working,
        given: Objective,
        settings: Settings,
        gaps: GapShape,
        seed: int,
        progress: Progress,
    ) -> None:
        self.working, self.given, self.settings = working, given, settings
        kind = RobustValidationSet if settings.robust else ValidationSet
        self.validation = kind(working.data, gaps, settings.smooth, seed)
        rng = np.random.default_rng(seed)
        self.trials = Trials(self.validation, working.scale, settings.nonnegative, rng, progress)
        self.order = len(working.data.shape)

    @cached_property
    def path(self) -> RegularizationPath:
        settings, given = self.settings, self.given
        floor = 0.0 if settings.alpha is None else noise_level_of(given.penalty, given.data)
        if not settings.robust:
            return RegularizationPath(self.trials, settings, floor, SQUARED)
        loss: Loss | None = None if settings.outlier_alpha is None else given.loss
        return RobustPath(self.trials, settings, floor, loss)

    def finish(self, trial: Trial, clear_rank: bool) -> Trial:
        """Steps 3 and 4."""
        best = self._regularize(trial, clear_rank)
        if self.trials.gain(best, trial).mean > tuning.BREAKTHROUGH:
            # The sharper penalty has escaped a poor minimum, so the path deserves a new look.
            again = replace(best, point=replace(best.point, regularizer=trial.point.regularizer))
            again = self._regularize(self.path.descend(again), clear_rank)
            best = again if self.trials.prefers(again, best) else best
        return truncated(self.trials, best)

    def _regularize(self, found: Trial, clear_rank: bool) -> Trial:
        """The best of the regularizers that were asked for, at a penalty that suits it."""
        trials, solver = self.trials, self.settings.solver
        path_p, best = found.point.regularizer.schatten_p(self.order), None
        for regularizer in self.settings.regularizers:
            trial = replace(found, point=replace(found.point, regularizer=regularizer))
            p = regularizer.schatten_p(self.order)
            if p > path_p:
                if len(self.settings.regularizers) > 1:
                    continue
                # A milder penalty shrinks more at a given noise level, so its path goes on down.
                trial = self.path.descend(trials.fit(trial.point, trial))
            if (
                not p >= path_p
                and best is not None
                and any(self.settings.smooth)
                and not clear_rank
            ):
                # On smooth data with no clear rank, the small components that it removes all help.
                continue
            if not p >= path_p:
                # A sharper penalty shrinks less, so it does best at a higher noise level.
                trial = trials.fit(_relevel(trial.point, tuning.SHARP_LEVEL), trial, solver=solver)
                if len(self.settings.regularizers) == 1 or trials.prefers(trial, found):
                    trial = trials.walk(trial, _relevel, [tuning.SHARP_LEVEL], solver)
            elif type(solver) is not ALS:
                trial = trials.fit(trial.point, trial, solver=solver)
            if best is None or trials.prefers(trial, best):
                best = trial
            elif clear_rank and (gain := trials.gain(trial, best)).mean > -2 * gain.error:
                # With the rank known, less shrinkage is better by more than validation can see.
                best = trial
        assert best is not None
        return best
