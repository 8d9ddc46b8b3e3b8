"""The search over the penalty, the loss and the smoothness, judged on held-out entries.

1. Lower the level with p = 2/d, seeding new components at each step. Outliers get Huber's loss.
2. With outliers: sharpen the loss, choose its threshold, and go on lowering both.
3. Move to each regularizer that was asked for, and choose its level.
4. Drop the components that the held-out entries do not miss.
"""

import math
from dataclasses import replace

from .._observations import Loss, Observations
from ..regularizers import Symmetric
from ..solvers import ALS
from .pruning import pruned
from .seeds import has_offset
from .settings import Settings
from .smoothness import SmoothnessSearch
from .trials import Point, Trial, Trials

SHARP_EXPONENT = 0.5
_MOST_STEPS = 40
_FEWEST_SEEDS = 8
# The level falls slowly while nearly every seed survives, and never stays far above the residuals.
_FALL, _SLOW_FALL, _MOST_SPREADS = 0.65, 0.85, 2.5
# Gains, as shares of the held-out loss.
_PROGRESS, _HOPE, _BREAKTHROUGH = 0.015, 0.04, 0.5
# The sharp loss's threshold over the level. From about 3, new components swallow outliers.
_SHARP_THRESHOLD = 2.6
_LAST_HUBER_LEVEL = 0.3
# The loss turns flat no sooner than this many thresholds out.
_CUTOFF = 5


def rank_limit(data: Observations) -> int:
    """No tensor needs more components than fibres, nor do the entries support many more."""
    fibres = math.prod(data.extent) // max(data.extent)
    return int(max(1, min(fibres, 4 + 2 * data.count / sum(data.extent), 1000)))


def _relevel(point: Point, factor: float) -> Point:
    return replace(point, level=point.level * factor)


def _rethreshold(point: Point, factor: float) -> Point:
    threshold = point.loss.threshold * factor
    cutoff = max(point.loss.cutoff, _CUTOFF * threshold)
    return replace(point, loss=replace(point.loss, threshold=threshold, cutoff=cutoff))


class Search:
    """`floor` is the level of a given alpha, or zero. `loss` is None if it is to be chosen."""

    def __init__(self, trials: Trials, settings: Settings, floor: float, loss: Loss | None) -> None:
        self.trials, self.settings, self.given_loss = trials, settings, loss
        data = trials.held_out.trains[0]
        self.order, self.limit = len(data.shape), settings.max_rank or rank_limit(data)
        self.smoothness = SmoothnessSearch(trials, settings.smoothness, self.limit)
        # For a tall matrix, a factor of full rank would be as large as the data.
        self.most_seeds = max(1, math.prod(data.extent) // max(data.extent) // 5)
        self._given_level = floor

    @property
    def floor(self) -> float:
        return max(self._given_level, self.trials.least_level)

    def run(self) -> Trial:
        settings = self.settings
        level = max(1.0, self.floor)
        loss = self._huber(1.0) if settings.robust else Loss()
        # In a missing fibre nothing corrects the milder penalty's shrinkage of large components.
        sharpest = settings.regularizers[-1].schatten_p(self.order)
        sharp = bool(self.trials.held_out.along) and sharpest <= 1 / self.order
        p = (1 if sharp else 2) / self.order
        start = Point(level, Symmetric(p), loss, self.smoothness.start)
        first = self.trials.note(self.trials.empty(start))
        best = self._descend(self._down_the_tail(first) if settings.robust else first, opening=True)
        if settings.robust:
            best = self._sharpen(best)
        if settings.alpha is not None:
            return best
        scouted, best = best, self._regularize(best)
        if self.trials.gain(best, scouted)[0] > _BREAKTHROUGH:
            # The sharper penalty has escaped a poor minimum, so lower levels deserve a new look.
            again = replace(best, point=replace(best.point, regularizer=scouted.point.regularizer))
            again = self._regularize(self._descend(again, opening=False))
            best = again if self.trials.prefers(again, best) else best
        return pruned(self.trials, best)

    def _huber(self, threshold: float) -> Loss:
        return Loss(threshold, 1.0, max(self.trials.held_out.cutoff, _CUTOFF * threshold))

    def _down_the_tail(self, empty: Trial) -> Trial:
        """A model grown from the top of the data's tail, if that is low-rank; or else `empty`.

        Peaks can be tens of times the typical value. A search that began at the typical value
        would write them off as outliers, and never take them back.
        """
        held_out, trial = self.trials.held_out, empty
        level = held_out.reach
        while (level := level / 3) > max(held_out.variation / 2, self.floor):
            point = replace(empty.point, level=level, loss=self._huber(level))
            room = min(max(_FEWEST_SEEDS, trial.rank // 2), self.most_seeds)
            if not trial.rank and has_offset(held_out.trains[0]):
                room = 1
            trial = self.trials.fit(point, trial, grow_to=min(trial.rank + room, self.limit))
        if not held_out.explains_tail(trial.residuals):
            return empty
        self.trials.allow_for_rounding(trial)
        return trial

    def _lower(self, trial: Trial, crowded: bool) -> Point:
        """The next point down. Unless it was given, the threshold falls with the level."""
        point = trial.point
        level = min(
            point.level * (_SLOW_FALL if crowded else _FALL), _MOST_SPREADS * trial.spread or 1
        )
        fall = max(level, point.level / 20) / point.level
        least = self.trials.least_level * (_SHARP_THRESHOLD if point.loss.exponent < 1 else 1)
        threshold = max(point.loss.threshold * fall, least)
        if self.settings.robust and self.given_loss is not None:
            threshold = max(threshold, self.given_loss.threshold)
        loss = replace(self._huber(threshold), exponent=point.loss.exponent)
        return replace(point, level=max(point.level * fall, self.floor), loss=loss)

    def _step(self, before: Trial, room: int, crowded: bool, retry: bool) -> Trial:
        point, grow_to = self._lower(before, crowded), min(before.rank + room, self.limit)
        trial = self.trials.fit(point, before, grow_to=grow_to)
        if retry and self.trials.gain(trial, before)[0] < -0.01:
            # The new components swallowed outliers, which a lower threshold prevents.
            return self.trials.fit(_rethreshold(point, 0.6), before, grow_to=grow_to)
        return trial

    def _discouragement(self, trial: Trial, best: Trial, grown: int, short: bool) -> float:
        """How much a step that brought no progress counts towards stopping, which takes 1."""
        held_out, (gain, error) = self.trials.held_out, self.trials.gain(trial, best)
        if not trial.rank or (not grown and trial.point.level > max(trial.spread, self.floor)):
            return 0.2  # Nothing has entered yet at this level: a stall, not the end.
        if best.spread > 0.8 * held_out.variation:
            return 0.15  # Hard tensors get worse before their components lock in.
        retuning = self.smoothness.factors and not self.settings.robust and error > _PROGRESS
        if best.rank <= 2 or held_out.along or retuning:
            return 0.34  # One step is weak evidence.
        return 1 if gain + 2 * error < (-_PROGRESS if short else _HOPE) else 0.5

    def _descend(self, trial: Trial, opening: bool) -> Trial:
        """Walk down the levels while the held-out loss falls."""
        trials, robust = self.trials, self.settings.robust
        best, discouraged, crowded = trial, 0.0, opening
        for step in range(_MOST_STEPS):
            before, room = trial, max(_FEWEST_SEEDS, int(trial.rank * (1 if crowded else 0.6)))
            room = min(room, self.most_seeds)
            if not step and not before.rank and has_offset(trials.held_out.trains[0]):
                room = 1  # An offset goes into one component, before several can share it out.
            trial = self._step(before, room, crowded, self.given_loss is None and not opening)
            grown = trial.rank - before.rank
            short, crowded = crowded, grown >= 0.9 * room
            if trials.gain(trial, best)[0] > 0 or not (robust or trials.held_out.along):
                # On noisy comparisons, more smoothness would win merely by adding to the penalty.
                trial = self.smoothness.improve(trial)
            gain, error = trials.gain(trial, best)
            if gain > max(_PROGRESS, error):
                discouraged = 0
            else:
                discouraged += self._discouragement(trial, best, grown, short)
            # New components tie the model to the lower threshold, so they must clearly pay.
            best = (
                trial if gain > (2 * error if robust and not opening and grown > 0 else 0) else best
            )
            exact = trials.is_exact(trial) and (not robust or trial.point.level <= self.floor)
            if discouraged > 0.99 or exact or (robust and opening and self._huber_ends(trial)):
                break
        return best

    def _huber_ends(self, trial: Trial) -> bool:
        """Near the noise, Huber's loss lets the model swallow the outliers."""
        # A matrix's residuals are mostly shrinkage, and fall with the level for ever.
        nearing_noise = self.order == 2 or trial.point.level < 2 * trial.spread
        level = trial.point.level
        return (nearing_noise and level < _LAST_HUBER_LEVEL) or level <= self.trials.least_level

    def _sharpen(self, huber: Trial) -> Trial:
        """Continue from Huber's loss to the final one."""
        loss = self.given_loss
        if loss is None:
            exponent = self.settings.outlier_p or SHARP_EXPONENT
            # A sharper loss lets go sooner beyond its threshold, so the threshold moves out.
            threshold = huber.point.loss.threshold * _SHARP_THRESHOLD ** min(2 * (1 - exponent), 1)
            loss = Loss(threshold, exponent)
        loss = replace(loss, cutoff=max(huber.point.loss.cutoff, 2 * _CUTOFF * loss.threshold))
        point = replace(huber.point, loss=loss)
        if self.order == 2 and loss.exponent < 1:
            # The nuclear norm shrinks so hard that its residuals would pass for outliers. Under
            # Huber's loss it had to stay, or a component could have taken up one row's outliers.
            point = replace(point, regularizer=Symmetric(2 / 3))
        best = self.trials.fit(point, huber)
        # A hard entry that is once taken for an outlier stays one, which held-out entries cannot
        # show. So the threshold is lowered only if it does harm, or if outliers of one sign have
        # left components that must starve.
        lopsided = self.trials.held_out.is_lopsided(huber.residuals)
        if self.given_loss is None and (lopsided or self.trials.gain(best, huber)[0] < 0):
            best = self.trials.walk(best, _rethreshold, [1 / 1.5, 1.5])
        best = self._descend(best, opening=False)
        if self.given_loss is None:
            best = self._settle_threshold(best)
        if self.given_loss is None and self.settings.outlier_p is None:
            gain, error = self.trials.gain(huber, best)
            return huber if gain > 2 * error + _PROGRESS else best
        return best

    def _settle_threshold(self, trial: Trial) -> Trial:
        trials = self.trials
        if trial.point.loss.threshold > 3.5 * trial.spread:
            # This far above the noise, one step down risks no hard entries.
            lower = trials.fit(_rethreshold(trial.point, 1 / 1.5), trial)
            if trials.prefers(lower, trial):
                return lower
        raised = trials.walk(trial, _rethreshold, [1.5])
        if raised is trial:
            return trial
        # A low threshold also starves the seeds of small components.
        point = replace(raised.point, level=max(_FALL * raised.point.level, self.floor))
        room = min(_FEWEST_SEEDS, self.most_seeds)
        grown = trials.fit(point, raised, grow_to=min(raised.rank + room, self.limit))
        return grown if trials.prefers(grown, raised) else raised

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
                milder = self._descend(self.trials.fit(trial.point, trial), opening=False)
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
