"""The regularization path: the penalty falls step by step, and new components enter."""

import math
from dataclasses import replace

from .. import _tuning as tuning
from .._observations import SQUARED, Loss, Observations
from .._starts.components import has_offset
from .._validation import Gain
from ..regularizers import Symmetric
from .settings import Settings
from .stopping import Step, should_stop
from .trials import Point, Trial, Trials


def fibre_count(data: Observations) -> int:
    """The fewest fibres that cover the tensor. No tensor needs more components."""
    return math.prod(data.extent) // max(data.extent)


def rank_limit(data: Observations) -> int:
    """About twice as many components as the entries can determine, at most."""
    supported = tuning.FEWEST_CANDIDATES + 2 * data.count / sum(data.extent)
    return int(max(1, min(fibre_count(data), supported, tuning.MOST_RANK)))


class RegularizationPath:
    """`floor` is the noise level of a given alpha, or zero. An open `given_loss` is None."""

    cut_short = False
    """Whether the path was ended while components were still entering, so that no rank is clear."""

    def __init__(
        self, trials: Trials, settings: Settings, floor: float, given_loss: Loss | None
    ) -> None:
        self.trials, self.settings, self.given_loss = trials, settings, given_loss
        self.validation, self._given_level = trials.validation, floor
        self.data = self.validation.trains[0]
        self.order = len(self.data.shape)
        self.limit = rank_limit(self.data) if settings.max_rank is None else settings.max_rank

    @property
    def floor(self) -> float:
        return max(self._given_level, self.validation.least_level)

    def run(self) -> Trial:
        return self.descend(self.first(SQUARED))

    def first(self, loss: Loss) -> Trial:
        """No components, at the size of the data, under the ridge penalty p = 2/d."""
        ridge = Symmetric(2 / self.order)
        point = Point(max(1.0, self.floor), ridge, loss, self.settings.strengths)
        return self.trials.note(self.trials.empty(point))

    def _room(self, trial: Trial, growth: float) -> int:
        """How many candidate components to add, for about that share of `growth`."""
        if not trial.rank and has_offset(self.data):
            return 1  # An offset goes into one component, before several can share it out.
        return max(tuning.FEWEST_CANDIDATES, int(trial.rank * growth))

    def _fall(self, trial: Trial, crowded: bool) -> float:
        """The factor on the noise level, which never stays far above the residuals."""
        implied = tuning.MOST_SPREADS * trial.spread / trial.point.level
        fall = tuning.SLOW_FALL if crowded else tuning.FALL
        if trial.rank >= self.limit:
            fall = tuning.FALL**2  # No component can enter, so none can be stepped over.
        return max(min(fall, implied), tuning.STEEPEST_FALL)

    def _lower(self, trial: Trial, crowded: bool) -> Point:
        level = trial.point.level * self._fall(trial, crowded)
        return replace(trial.point, level=max(level, self.floor))

    def _explains_little(self, trial: Trial) -> bool:
        return trial.spread > tuning.UNEXPLAINED * self.validation.variation

    def _step(self, before: Trial, point: Point, rank: int) -> Trial:
        # Components lock in after a long plateau, which is worth crossing where that is cheap.
        searching = before.rank and self._explains_little(before)
        patient = searching and self.data.count * rank < tuning.CHEAP_WORK
        effort = tuning.PLATEAU_EFFORT if patient and not self.settings.robust else 1
        return self.trials.fit(point, before, grow_to=rank, effort=effort)

    def _improves(self, gain: Gain, grew: bool) -> bool:
        # Within the noise, the earlier and smaller model stays.
        return gain.mean > gain.error

    def _is_last(self, trial: Trial) -> bool:
        return self.trials.is_exact(trial)

    def descend(self, trial: Trial) -> Trial:
        """Lower the penalty for as long as the validation loss falls."""
        trials, best, crowded = self.trials, trial, not trial.rank
        steps: list[Step] = []
        while len(steps) < tuning.MOST_STEPS and not should_stop(steps):
            before, slow, room = trial, crowded, self._room(trial, 1 if crowded else tuning.GROWTH)
            rank = min(before.rank + room, self.limit)
            trial = self._step(before, self._lower(before, crowded), rank)
            # If every candidate survived, the rank is still catching up with the penalty.
            crowded, grew = (
                trial.rank >= before.rank + tuning.CROWDED * room,
                trial.rank > before.rank,
            )
            gain = trials.gain(trial, best)
            # Hard tensors get worse before their components lock in.
            unexplained = self._explains_little(best)
            above = tuning.LOCK_IN if unexplained else math.inf if grew else 1
            early = trial.point.level > max(above * best.spread, self.floor)
            length = math.log(self._fall(before, slow), tuning.FALL)
            steps.append(Step(*gain, min(length, 1), early))
            best = trial if self._improves(gain, grew) else best
            if self._is_last(trial):
                break
        return best
