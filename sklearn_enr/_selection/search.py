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
from .descent import Descent
from .pruning import pruned
from .settings import Settings
from .sharpening import sharpened
from .trials import Point, Trial, Trials

# A gain, as a share of the held-out loss, that no mere change of penalty would bring.
_BREAKTHROUGH = 0.5


def _relevel(point: Point, factor: float) -> Point:
    return replace(point, level=point.level * factor)


class Search:
    """The four steps in turn. The arguments are those of `Descent`."""

    def __init__(self, trials: Trials, settings: Settings, floor: float, loss: Loss | None) -> None:
        self.trials, self.settings = trials, settings
        self.descent = Descent(trials, settings, floor, loss)
        self.order = self.descent.order

    def run(self) -> Trial:
        settings, descent = self.settings, self.descent
        level = max(1.0, descent.floor)
        loss = descent.huber(1.0) if settings.robust else Loss()
        # In a missing fibre nothing corrects the milder penalty's shrinkage of large components.
        sharpest = settings.regularizers[-1].schatten_p(self.order)
        sharp = bool(self.trials.held_out.along) and sharpest <= 1 / self.order
        p = (1 if sharp else 2) / self.order
        start = Point(level, Symmetric(p), loss, descent.smoothness.start)
        first = self.trials.note(self.trials.empty(start))
        best = descent.descend(
            descent.down_the_tail(first) if settings.robust else first, opening=True
        )
        if settings.robust:
            best = sharpened(descent, best)
        if settings.alpha is not None:
            return best
        scouted, best = best, self._regularize(best)
        if self.trials.gain(best, scouted)[0] > _BREAKTHROUGH:
            # The sharper penalty has escaped a poor minimum, so lower levels deserve a new look.
            again = replace(best, point=replace(best.point, regularizer=scouted.point.regularizer))
            again = self._regularize(descent.descend(again, opening=False))
            best = again if self.trials.prefers(again, best) else best
        return pruned(self.trials, best)

    def _regularize(self, scouted: Trial) -> Trial:
        """The best of the regularizers that were asked for, at its own best level."""
        scouted_p = scouted.point.regularizer.schatten_p(self.order)
        regularizers, candidates = self.settings.regularizers, []
        for regularizer in regularizers:
            trial = replace(scouted, point=replace(scouted.point, regularizer=regularizer))
            p = regularizer.schatten_p(self.order)
            if p == scouted_p:
                candidates.append(self._with_own_solver(trial))
            elif not p > scouted_p:
                candidates += self._sharper(trial)
            elif len(regularizers) == 1:
                # A milder penalty shrinks more at a given level, so its path goes on down.
                milder = self.descent.descend(self.trials.fit(trial.point, trial), opening=False)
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

    def _sharper(self, scouted: Trial) -> list[Trial]:
        """A sharper penalty shrinks less at a given level, so it does best at a higher one.

        The walk only climbs: lower down, components that it would never seed could enter.
        """
        trials, solver = self.trials, self.settings.solver
        first = trials.fit(_relevel(scouted.point, 1.4), scouted, solver=solver)
        best = trials.walk(first, _relevel, [1.3], solver)
        if best is first and first.rank < scouted.rank and trials.prefers(scouted, first):
            return [first, trials.fit(scouted.point, scouted, solver=solver)]
        return [best]
