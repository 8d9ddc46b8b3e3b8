"""The regularization path: the penalty falls step by step, and new components enter."""

import math
from dataclasses import replace

from ... import _tuning as tuning
from ..._observations import Loss
from ..._observations.simd import LANES
from ..._starts.components import has_offset
from ...regularizers import Symmetric
from ...solvers import ALS
from ..working import fibre_count
from .payoff import Payoff
from .stopping import Step, should_stop
from .trials import Point, Trial, Trials


class RegularizationPath:
    """Up to `limit` components, and down to the noise level `floor` of a given alpha, or zero."""

    cut_short = False
    """Whether the path was ended while components were still entering, so that no rank is clear."""
    payoff: Payoff | None = None
    """If a field will share the fill, it says when more components would be `idle`."""
    idle = False

    def __init__(
        self, trials: Trials, limit: int, floor: float, loss: Loss, chooses_loss: bool
    ) -> None:
        self.trials, self.validation, self.limit = trials, trials.validation, limit
        self.loss, self.chooses_loss = loss, chooses_loss
        self.floor = max(floor, self.validation.least_level)
        self.data = self.validation.trains[0]
        self.order = len(self.data.shape)

    def run(self) -> Trial:
        return self.descend(self.first(self.loss))

    def first(self, loss: Loss) -> Trial:
        """No components, at the size of the data, under the ridge penalty p = 2/d."""
        ridge, strengths = Symmetric(2 / self.order), self.trials.working.structure.strengths
        return self.trials.note(
            self.trials.empty(Point(max(1.0, self.floor), ridge, loss, strengths))
        )

    def _room(self, trial: Trial, growth: float) -> int:
        """How many candidate components to add, for about that share of `growth`."""
        if not trial.rank and has_offset(self.data):
            return 1  # An offset goes into one component, before several can share it out.
        most = math.inf if self._explains_little(trial) else tuning.DEAR_RANK
        room = max(tuning.FEWEST_CANDIDATES, int(min(trial.rank * growth, most)))
        # The kernels work on whole vectors, so a few components past one cost as much as another.
        # A filled-in tensor takes matrix products instead.
        excess = 0 if self.data.fills_in else (trial.rank + room) % LANES
        return room - excess if excess <= room / 4 else room

    def _fall(self, trial: Trial, crowded: bool) -> float:
        """The factor on the noise level, which never stays far above the residuals."""
        implied = tuning.MOST_SPREADS * trial.spread / trial.point.level
        fall = tuning.SLOW_FALL if crowded else tuning.FALL
        if self.validation.offsets:
            fall = max(fall, tuning.FALL**0.5)  # What they leave pays only in a narrow range.
        if trial.rank >= self.limit:
            fall = tuning.FALL**2  # No component can enter, so none can be stepped over.
        return max(min(fall, implied), tuning.STEEPEST_FALL)

    def _lower(self, trial: Trial, crowded: bool) -> Point:
        level = trial.point.level * self._fall(trial, crowded)
        return replace(trial.point, level=max(level, self.floor))

    def _explains_little(self, trial: Trial) -> bool:
        return trial.spread > tuning.UNEXPLAINED * self.validation.variation

    def _step(self, before: Trial, point: Point, rank: int) -> Trial:
        if not before.rank and 0 < rank < min(self._room(before, 1), fibre_count(self.data)):
            # With no room for spare components, the first ones could end in a poor minimum.
            before = self.trials.cold(point, rank)
        # Components lock in after a long plateau, which is worth crossing where that is cheap.
        searching = before.rank and self._explains_little(before)
        patient = searching and self.data.count * rank < tuning.CHEAP_WORK
        effort = tuning.PLATEAU_EFFORT if patient else 1
        quick = self.validation.gaps.mask is None and not (searching or self.data.fills_in)
        solver = ALS(inner_steps=1) if quick else ALS()
        return self.trials.fit(point, before, grow_to=rank, solver=solver, effort=effort)

    def _is_last(self, trial: Trial) -> bool:
        return self.trials.is_exact(trial)

    def descend(self, trial: Trial) -> Trial:
        """Lower the penalty for as long as the validation loss falls."""
        trials, best, crowded = self.trials, trial, not trial.rank
        steps: list[Step] = []
        while len(steps) < tuning.MOST_STEPS and not should_stop(steps):
            before, slow, room = trial, crowded, self._room(trial, 1 if crowded else tuning.GROWTH)
            rank = min(before.rank + room * (not self.idle), self.limit)
            trial = self._step(before, self._lower(before, crowded), rank)
            # If every candidate survived, the rank is still catching up with the penalty.
            crowded = trial.rank >= before.rank + tuning.CROWDED * room
            gain = trials.gain(trial, best)
            # Hard tensors get worse before their components lock in. And while the penalty is above
            # the residuals, it may be all that holds components back.
            held_back = 1 if trial.rank <= before.rank else math.inf
            above = tuning.LOCK_IN if self._explains_little(best) else held_back
            early = trial.point.level > max(above * best.spread, self.floor)
            length = math.log(self._fall(before, slow), tuning.FALL)
            steps.append(Step(*gain, min(length, 1), early))
            # Within the noise, the earlier and smaller model stays.
            best = trial if gain.mean > gain.error * (not self.validation.offsets) else best
            if self._is_last(trial):
                break
            dear = tuning.DEAR_RANK <= trial.rank < self.limit and not should_stop(steps)
            if dear and self.payoff and not self.idle:
                self.idle = self.payoff.is_idle(trial.residuals, before.residuals)
                crowded &= not self.idle
        return best
