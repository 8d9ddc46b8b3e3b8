"""The search over the penalty, the loss and the smoothness, judged on held-out entries.

1. Lower the level with p = 2/d, seeding new components at each step. Outliers get Huber's loss,
   from the top of the data's tail if that is low-rank.
2. With outliers: sharpen the loss, choose its threshold, and go on lowering both.
3. Move to each regularizer that was asked for, and choose its level.
4. Drop the components that the held-out entries do not miss.
"""

from dataclasses import replace

from .._observations import Loss
from ..regularizers import Symmetric
from ..solvers import ALS
from .path import RegularizationPath
from .pruning import pruned
from .robust import sharpened
from .settings import Settings
from .trials import Point, Trial, Trials

# A gain, as a share of the held-out loss, that no mere change of penalty would bring.
_BREAKTHROUGH = 0.5


def _relevel(point: Point, factor: float) -> Point:
    return replace(point, level=point.level * factor)


class Search:
    """The four steps in turn. The arguments are those of `RegularizationPath`."""

    def __init__(self, trials: Trials, settings: Settings, floor: float, loss: Loss | None) -> None:
        self.trials, self.settings = trials, settings
        self.path = RegularizationPath(trials, settings, floor, loss)
        self.order = self.path.order

    def run(self) -> Trial:
        settings, path = self.settings, self.path
        level = max(1.0, path.floor)
        loss = path.huber(1.0) if settings.robust else Loss()
        # In a missing fibre nothing corrects the milder penalty's shrinkage of large components.
        sharpest = settings.regularizers[-1].schatten_p(self.order)
        sharp = bool(self.trials.validation.along) and sharpest <= 1 / self.order
        p = (1 if sharp else 2) / self.order
        start = Point(level, Symmetric(p), loss, path.smoothness.start)
        first = self.trials.note(self.trials.empty(start))
        best = path.descend(path.fit_heavy_tail(first) if settings.robust else first, opening=True)
        if settings.robust:
            best = sharpened(path, best)
        if settings.alpha is not None:
            return best
        path_best, best = best, self._regularize(best)
        if self.trials.gain(best, path_best)[0] > _BREAKTHROUGH:
            # The sharper penalty has escaped a poor minimum, so lower levels deserve a new look.
            again = replace(
                best, point=replace(best.point, regularizer=path_best.point.regularizer)
            )
            again = self._regularize(path.descend(again, opening=False))
            best = again if self.trials.prefers(again, best) else best
        return pruned(self.trials, best)

    def _regularize(self, path_best: Trial) -> Trial:
        """The best of the regularizers that were asked for, at its own best level."""
        path_p = path_best.point.regularizer.schatten_p(self.order)
        regularizers, candidates = self.settings.regularizers, []
        for regularizer in regularizers:
            trial = replace(path_best, point=replace(path_best.point, regularizer=regularizer))
            p = regularizer.schatten_p(self.order)
            if p == path_p:
                candidates.append(self._with_own_solver(trial))
            elif not p > path_p:
                candidates += self._sharper(trial)
            elif len(regularizers) == 1:
                # A milder penalty shrinks more at a given level, so its path goes on down.
                milder = self.path.descend(self.trials.fit(trial.point, trial), opening=False)
                candidates.append(self._with_own_solver(milder))
        best = candidates[0]
        for candidate in candidates[1:]:
            best = candidate if self.trials.prefers(candidate, best) else best
        if len(candidates) > 1:
            return best
        return self.trials.walk(best, _relevel, [1.3], self.settings.solver)

    def _with_own_solver(self, trial: Trial) -> Trial:
        solver = self.settings.solver
        return trial if type(solver) is ALS else self.trials.fit(trial.point, trial, solver=solver)

    def _sharper(self, path_best: Trial) -> list[Trial]:
        """A sharper penalty shrinks less at a given level, so it does best at a higher one.

        The walk only climbs: lower down, components that it would never seed could enter.
        """
        trials, solver = self.trials, self.settings.solver
        first = trials.fit(_relevel(path_best.point, 1.4), path_best, solver=solver)
        best = trials.walk(first, _relevel, [1.3], solver)
        if best is first and first.rank < path_best.rank and trials.prefers(path_best, first):
            return [first, trials.fit(path_best.point, path_best, solver=solver)]
        return [best]
