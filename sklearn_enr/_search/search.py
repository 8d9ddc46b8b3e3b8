"""The search over the penalty and the loss, judged on validation entries.

1. Follow the regularization path under p = 2/d.
2. If the data have a clear rank, merge the components down to it.
3. Move to the regularizer that was asked for, or to the best of several.
4. Drop the components that the validation entries do not miss.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._observations import SQUARED, Loss
from .._starts.noise_level import noise_level_of
from .._validation import GapShape, RobustValidationSet, ValidationSet
from ..regularizers import Regularizer
from ..solvers import ALS
from ..solvers._objective import Objective
from .path import RegularizationPath
from .progress import Progress
from .pruning import at_clear_rank, truncated
from .robust import RobustPath
from .settings import Settings
from .trials import Trial, Trials
from .working import Working


class Found(NamedTuple):
    """The best trial on a search's path, and whether its rank is clear."""

    search: "Search"
    trial: Trial
    clear_rank: bool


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

    def explore(self) -> "Found":
        """Steps 1 and 2. A given alpha ends the search after the first."""
        trial = self.path.run()
        merges = self.settings.alpha is None and not self.path.cut_short
        merged = at_clear_rank(self.trials, trial) if merges else None
        return Found(self, merged or trial, merged is not None)

    def finish(self, found: Trial, clear_rank: bool) -> Trial:
        """Steps 3 and 4."""
        candidates = self.settings.regularizers
        if len(candidates) == 1:
            return truncated(self.trials, self._under(candidates[0], found))
        # The path's own penalty, or the next sharper one. On smooth data with no clear rank, the
        # small components that the sharper one removes all help.
        p = found.point.regularizer.schatten_p(self.order)
        own = [each for each in candidates if each.schatten_p(self.order) == p]
        best = self._under(own[0], found) if own else None
        if best is None or clear_rank or not any(self.settings.smooth):
            sharp = self._under(candidates[-1], found)
            # With the rank known, less shrinkage is better by more than validation can see.
            gain = self.trials.gain(sharp, best or sharp)
            if best is None or gain.mean > (-2 * gain.error if clear_rank else -tuning.TIE):
                best = sharp
        return truncated(self.trials, best)

    def _under(self, regularizer: Regularizer, found: Trial) -> Trial:
        """`found`, moved to this regularizer at a noise level that suits it, by the solver."""
        trials, solver = self.trials, self.settings.solver
        path_p, p = (r.schatten_p(self.order) for r in (found.point.regularizer, regularizer))
        trial = replace(found, point=replace(found.point, regularizer=regularizer))
        if p > path_p:
            # A milder penalty shrinks more at a given noise level, so its path goes on down.
            trial = self.path.descend(trials.fit(trial.point, trial))
        elif p != path_p:
            # A sharper one shrinks less, so it does best at a higher noise level.
            point = replace(trial.point, level=trial.point.level * tuning.SHARP_LEVEL)
            return trials.fit(point, trial, solver=solver)
        return trial if type(solver) is ALS else trials.fit(trial.point, trial, solver=solver)
