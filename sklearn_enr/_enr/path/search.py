"""The search over the penalty for one structure, on validation entries.

1. Follow the regularization path under p = 2/d.
2. If the data have a clear rank, merge the components down to it.
3. Move to the regularizer that was asked for, or to the best of several. If it is far better than
   the path's, follow the path again under it.
4. Drop the components that the validation entries do not miss.

`follow_path` takes the first two steps, which are enough to compare structures. `Search.finish`
takes the others, for the structure that wins. A given alpha ends the search after the first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import _tuning as tuning
from ..._observations import SQUARED
from ..._typing import Array, Factors
from ..._validation import ValidationSet
from ...regularizers import Regularizer
from ...solvers import ALS
from ..rank_limits import fibre_count
from ..standardized import Standardized
from ..starts.noise_level import noise_level_of
from ..structure import Structure
from ..task import CPTask, Settings
from .descent import Pace, RegularizationPath
from .pruning import at_clear_rank, truncated
from .trials import Point, Trial, Trials


def follow_path(
    task: CPTask,
    standardized: Standardized,
    validation: ValidationSet,
    rank_limit: int,
    growth_is_futile: Callable[[Factors, Array, Array, Array], bool] | None = None,
    pace: Pace | None = None,
    tol: float | None = None,
) -> "Search":
    """Take steps 1 and 2. The model's growth ends early once `growth_is_futile` says so."""
    settings = task.settings
    rng = np.random.default_rng(task.seed)
    tol = tol or tuning.TRIAL_TOL
    trials = Trials(validation, standardized.scale, settings.nonnegative, rng, task.progress, tol)
    given = standardized.objective(settings)
    floor = validation.least_level
    if settings.alpha is not None:
        floor = max(floor, noise_level_of(given.penalty, given.data))
    path = settings.datafit.path(
        trials,
        rank_limit,
        floor,
        loss=given.loss,
        chooses_loss=settings.datafit.is_open,
        smoothness=standardized.structure.strengths,
        pace=pace or Pace.usual(),
        growth_is_futile=growth_is_futile,
    )

    search = Search(settings, standardized, path, validation.trains[0].extent, path.run())
    if settings.alpha is None:
        search.merge_to_clear_rank()
    return search


@dataclass
class Search:
    """A path that has been followed, and the best trial so far."""

    settings: Settings
    standardized: Standardized
    path: RegularizationPath
    searched_extent: Sequence[int]
    """How many slices of each mode the training data hold. On a cluster that is only some."""
    best: Trial
    clear_rank: bool = False

    @property
    def trials(self) -> Trials:
        return self.path.trials

    @property
    def validation(self) -> ValidationSet:
        return self.trials.validation

    @property
    def structure(self) -> Structure:
        return self.standardized.structure

    def _p(self, regularizer: Regularizer) -> float:
        return regularizer.schatten_p(len(self.standardized.data.shape))

    def merge_to_clear_rank(self) -> None:
        """Take step 2."""
        if self.path.cut_short or self.path.stopped_growing:
            return
        merged = at_clear_rank(self.trials, self.best)
        if merged is not None:
            self.best = merged
            self.clear_rank = True

    def finish(self) -> None:
        """Take steps 3 and 4."""
        if self.settings.alpha is not None:
            return
        on_path = self.best
        self.best = self._with_best_regularizer()
        if self._path_was_too_mild(on_path):
            self._follow_the_sharper_path()
        self.best = truncated(self.trials, self.best)

    def _path_was_too_mild(self, on_path: Trial) -> bool:
        """Return whether a sharper penalty has clearly beaten a path that found no clear rank.

        A barely determined matrix is the usual case. The nuclear norm cannot recover it at any
        level, so the path ends far below the noise, where no penalty removes a spare component.
        A narrow table, whose path has reached full rank, gains nothing from a second path.
        """
        if on_path.rank >= fibre_count(self.validation.trains[0]):
            return False
        if self.clear_rank or self._p(self.best.point.regularizer) >= self._p(
            on_path.point.regularizer
        ):
            return False
        gain = self.trials.gain(self.best, on_path)
        return gain.mean - gain.error > tuning.PROGRESS and self.best.point.level < on_path.spread

    def _follow_the_sharper_path(self) -> None:
        """Descend again under the best trial's regularizer, from the level of its errors."""
        point = replace(self.best.point, level=max(self.best.point.level, self.best.spread))
        again = self.path.descend(self.trials.fit(point, self.best))
        if not self.trials.is_as_good(again, self.best):
            return
        self.best = again
        self.merge_to_clear_rank()
        if type(self.settings.solver) is not ALS:
            self.best = self.trials.fit(self.best.point, self.best, solver=self.settings.solver)

    def _with_best_regularizer(self) -> Trial:
        """Return the best trial under the sharpest candidate, or under one with the path's p."""
        *milder, sharpest = self.settings.regularizers
        path_p = self._p(self.best.point.regularizer)
        like_the_path = [each for each in milder if self._p(each) == path_p]
        if not like_the_path:
            return self._moved_to(sharpest)
        mild = self._moved_to(like_the_path[0])
        if any(self.structure.ordered) and not self.clear_rank:
            # On smooth data the small components all help, and a sharper penalty removes them.
            return mild

        sharp = self._moved_to(sharpest)
        gain = self.trials.gain(sharp, mild)
        # With the rank known, less shrinkage is better by more than validation can see.
        allowed_loss = min(2 * gain.error, tuning.PROGRESS) if self.clear_rank else tuning.TIE
        if gain.mean > -allowed_loss:
            return sharp
        return mild

    def _moved_to(self, regularizer: Regularizer) -> Trial:
        """Refit the best trial under this regularizer, at a level that suits it."""
        solver = self.settings.solver
        path_p = self._p(self.best.point.regularizer)
        p = self._p(regularizer)
        trial = replace(self.best, point=replace(self.best.point, regularizer=regularizer))
        if p > path_p:
            # A milder penalty shrinks more at a given noise level, so its path goes on down.
            trial = self.path.descend(self.trials.fit(trial.point, trial))
        elif p != path_p:
            # A sharper one shrinks less, so it does best at a higher noise level. So does a plugin
            # whose p is NaN.
            point = replace(trial.point, level=trial.point.level * tuning.SHARP_LEVEL)
            return self.trials.fit(point, trial, solver=solver)
        if type(solver) is ALS:
            return trial
        return self.trials.fit(trial.point, trial, solver=solver)

    def _alpha(self, point: Point) -> float:
        return point.penalty(self.standardized.data, self.standardized.scale).alpha

    def table(self) -> dict[str, Array]:
        """Return the columns of `path_`: a row for each trial, in the data's units."""
        points, ranks, spreads = zip(*self.trials.history, strict=True)
        scale = self.standardized.scale
        table = {
            "alpha": np.array([self._alpha(point) for point in points]),
            "p": np.array([self._p(point.regularizer) for point in points], float),
            "rank": np.array(ranks) + int(self.standardized.centred),
            "held_out_error": np.array(spreads) * scale,
            "chosen": np.arange(len(points)) == self.best.number,
        }
        if self.best.point.loss.robust:
            table["outlier_alpha"] = np.array([point.loss.scaled(scale).weight for point in points])
            table["outlier_p"] = np.array([point.loss.exponent for point in points])
        for mode, strength in self.structure.smooth_modes.items():
            table[f"smoothness_{mode}"] = np.full(len(points), strength)
        return table

    def plain_penalty(self) -> tuple[float, float]:
        """Return alpha and p for a model with no smooth mode, at the validation errors' level.

        Smoothness does much of the regularizing, so the chosen penalty alone would be far too weak.
        """
        # For normal errors this is their spread, and where a few are huge it is far steadier.
        steady_spread = np.sqrt(np.pi / 2) * float(abs(self.best.residuals).mean())
        level = max(self.best.point.level, min(self.best.spread, steady_spread))
        regularizer = self.settings.regularizers[-1]
        no_smoothness = (0.0,) * len(self.structure.order)
        return self._alpha(Point(level, regularizer, SQUARED, no_smoothness)), self._p(regularizer)
