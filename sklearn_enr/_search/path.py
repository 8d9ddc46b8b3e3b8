"""The walk down the levels, with new components seeded at each step."""

import math
from dataclasses import replace

from .._observations import Loss, Observations
from .._starts.components import has_offset
from .settings import Settings
from .smoothness import SmoothnessSearch
from .trials import Point, Trial, Trials

_MOST_STEPS = 40
_FEWEST_CANDIDATES = 8
# The level falls slowly while nearly every seed survives, and never stays far above the residuals.
_FALL, _SLOW_FALL, _MOST_SPREADS = 0.65, 0.85, 2.5
# Gains, as shares of the held-out loss.
PROGRESS, _HOPE = 0.015, 0.04
# The sharp loss's threshold over the level. From about 3, new components swallow outliers.
SHARP_THRESHOLD = 2.6
_LAST_HUBER_LEVEL = 0.3
# The loss turns flat no sooner than this many thresholds out.
CUTOFF = 5


def rank_limit(data: Observations) -> int:
    """No tensor needs more components than fibres, nor do the entries support many more."""
    fibres = math.prod(data.extent) // max(data.extent)
    return int(max(1, min(fibres, 4 + 2 * data.count / sum(data.extent), 1000)))


def rethreshold(point: Point, factor: float) -> Point:
    threshold = point.loss.threshold * factor
    cutoff = max(point.loss.cutoff, CUTOFF * threshold)
    return replace(point, loss=replace(point.loss, threshold=threshold, cutoff=cutoff))


class RegularizationPath:
    """`floor` is the level of a given alpha, or zero. `loss` is None if it is to be chosen."""

    def __init__(self, trials: Trials, settings: Settings, floor: float, loss: Loss | None) -> None:
        self.trials, self.settings, self.given_loss = trials, settings, loss
        data = trials.validation.trains[0]
        self.order, self.limit = len(data.shape), settings.max_rank or rank_limit(data)
        self.smoothness = SmoothnessSearch(trials, settings.smoothness, self.limit)
        # For a tall matrix, a factor of full rank would be as large as the data.
        self.most_candidates = max(1, math.prod(data.extent) // max(data.extent) // 5)
        self._given_level = floor

    @property
    def floor(self) -> float:
        return max(self._given_level, self.trials.least_level)

    def huber(self, threshold: float) -> Loss:
        return Loss(threshold, 1.0, max(self.trials.validation.cutoff, CUTOFF * threshold))

    def _room(self, trial: Trial, share: float, first: bool = False) -> int:
        """How many components to seed, for growth by about `share`."""
        if first and not trial.rank and has_offset(self.trials.validation.trains[0]):
            return 1  # An offset goes into one component, before several can share it out.
        return min(max(_FEWEST_CANDIDATES, int(trial.rank * share)), self.most_candidates)

    def fit_heavy_tail(self, empty: Trial) -> Trial:
        """A model grown from the top of the data's tail, if that is low-rank; or else `empty`.

        Peaks can be tens of times the typical value. A search that began at the typical value
        would write them off as outliers, and never take them back.
        """
        validation, trial = self.trials.validation, empty
        level = validation.reach
        while (level := level / 3) > max(validation.variation / 2, self.floor):
            point = replace(empty.point, level=level, loss=self.huber(level))
            room = self._room(trial, 0.5, first=True)
            trial = self.trials.fit(point, trial, grow_to=min(trial.rank + room, self.limit))
        if not validation.explains_tail(trial.residuals):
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
        least = self.trials.least_level * (SHARP_THRESHOLD if point.loss.exponent < 1 else 1)
        threshold = max(point.loss.threshold * fall, least)
        if self.settings.robust and self.given_loss is not None:
            threshold = max(threshold, self.given_loss.threshold)
        loss = replace(self.huber(threshold), exponent=point.loss.exponent)
        return replace(point, level=max(point.level * fall, self.floor), loss=loss)

    def _step(self, before: Trial, room: int, crowded: bool, retry: bool) -> Trial:
        point, grow_to = self._lower(before, crowded), min(before.rank + room, self.limit)
        trial = self.trials.fit(point, before, grow_to=grow_to)
        if retry and self.trials.gain(trial, before)[0] < -0.01:
            # The new components swallowed outliers, which a lower threshold prevents.
            return self.trials.fit(rethreshold(point, 0.6), before, grow_to=grow_to)
        return trial

    def _patience_spent(self, trial: Trial, best: Trial, grown: int, short: bool) -> float:
        """How much a step that brought no progress counts towards stopping, which takes 1."""
        validation, (gain, error) = self.trials.validation, self.trials.gain(trial, best)
        if not trial.rank or (not grown and trial.point.level > max(trial.spread, self.floor)):
            return 0.2  # Nothing has entered yet at this level: a stall, not the end.
        if best.spread > 0.8 * validation.variation:
            return 0.15  # Hard tensors get worse before their components lock in.
        retuning = self.smoothness.factors and not self.settings.robust and error > PROGRESS
        if best.rank <= 2 or validation.along or retuning:
            return 0.34  # One step is weak evidence.
        return 1 if gain + 2 * error < (-PROGRESS if short else _HOPE) else 0.5

    def descend(self, trial: Trial, opening: bool) -> Trial:
        """Walk down the levels while the held-out loss falls."""
        trials, robust = self.trials, self.settings.robust
        best, spent, crowded = trial, 0.0, opening
        for step in range(_MOST_STEPS):
            before, room = trial, self._room(trial, 1 if crowded else 0.6, first=not step)
            trial = self._step(before, room, crowded, self.given_loss is None and not opening)
            grown = trial.rank - before.rank
            short, crowded = crowded, grown >= 0.9 * room
            if trials.gain(trial, best)[0] > 0 or not (robust or trials.validation.along):
                # On noisy comparisons, more smoothness would win merely by adding to the penalty.
                trial = self.smoothness.improve(trial)
            gain, error = trials.gain(trial, best)
            if gain > max(PROGRESS, error):
                spent = 0
            else:
                spent += self._patience_spent(trial, best, grown, short)
            # New components tie the model to the lower threshold, so they must clearly pay.
            best = (
                trial if gain > (2 * error if robust and not opening and grown > 0 else 0) else best
            )
            exact = trials.is_exact(trial) and (not robust or trial.point.level <= self.floor)
            if spent > 0.99 or exact or (robust and opening and self._huber_ends(trial)):
                break
        return best

    def _huber_ends(self, trial: Trial) -> bool:
        """Near the noise, Huber's loss lets the model swallow the outliers."""
        # A matrix's residuals are mostly shrinkage, and fall with the level for ever.
        nearing_noise = self.order == 2 or trial.point.level < 2 * trial.spread
        level = trial.point.level
        return (nearing_noise and level < _LAST_HUBER_LEVEL) or level <= self.trials.least_level

    def grown_once(self, trial: Trial) -> Trial:
        """One level down with a few more candidates, at the same threshold."""
        point = replace(trial.point, level=max(_FALL * trial.point.level, self.floor))
        grow_to = min(trial.rank + self._room(trial, 0), self.limit)
        return self.trials.fit(point, trial, grow_to=grow_to)
