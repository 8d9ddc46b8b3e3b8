"""The regularization path: the penalty falls step by step, and new components enter."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ... import _tuning as tuning
from ..._observations import Loss, Observations
from ..._observations.simd import LANES
from ..._typing import Array, Factors
from ..._validation import ValidationSet
from ...regularizers import Symmetric
from ...solvers import ALS
from ..rank_limits import fibre_count
from ..starts.components import has_offset
from ..starts.noise_level import threshold_size
from .stopping import Step, should_stop
from .trials import Point, Trial, Trials


class Pace(NamedTuple):
    """How long the path's steps are, and what one must show to become the best."""

    fall: float
    """The usual factor on the noise level."""
    standard_errors: float
    """A step must gain so many of these. Short of that, the earlier and smaller model stays."""

    @classmethod
    def usual(cls) -> "Pace":
        return cls(tuning.FALL, standard_errors=1)

    @classmethod
    def fine(cls) -> "Pace":
        """Return a pace for weak components, which gain only in a narrow range of penalties."""
        return cls(tuning.FALL**0.5, standard_errors=0)


@dataclass
class RegularizationPath:
    """The path under the squared error. `robust/path.py` adapts it to outliers."""

    trials: Trials
    rank_limit: int
    floor: float
    """The lowest noise level: that of a given alpha, or else that of rounding."""
    loss: Loss
    chooses_loss: bool
    """Whether `loss` is only a stand-in, for one that the path is to choose."""
    smoothness: tuple[float, ...]
    pace: Pace
    growth_is_futile: Callable[[Factors, Array, Array, Array], bool] | None = None
    """A test of a model and of the last three steps' residuals, which ends the path."""

    stopped_growing: bool = False
    """Whether `growth_is_futile` ended the path. The rank then says nothing about the data."""
    cut_short: bool = False
    """Whether the path ended while components still entered. Then too no rank is clear."""

    @property
    def validation(self) -> ValidationSet:
        return self.trials.validation

    @property
    def order(self) -> int:
        return len(self._train.shape)

    @property
    def _train(self) -> Observations:
        """One split's training data. They stand for those of all the splits."""
        return self.validation.trains[0]

    def run(self) -> Trial:
        """Follow the whole path, and return its best trial."""
        return self.descend(self._first(self.loss))

    def _first(self, loss: Loss, level: float = 1.0) -> Trial:
        """Return the empty trial that starts the path, under the ridge penalty p = 2/d."""
        point = Point(max(level, self.floor), Symmetric(2 / self.order), loss, self.smoothness)
        return self.trials.record(self.trials.empty(point))

    def descend(self, start: Trial) -> Trial:
        """Lower the penalty for as long as the validation loss falls, and return the best trial."""
        best = before = earlier = start
        # While nearly every candidate component survives, the rank lags behind the penalty.
        catching_up = start.rank == 0
        only_noise_is_left = False
        steps: list[Step] = []
        for _ in range(tuning.MOST_STEPS):
            n_candidates = self._n_candidates(before, 1 if catching_up else tuning.GROWTH)
            rank = min(before.rank + n_candidates, self.rank_limit)
            if only_noise_is_left:
                rank = before.rank
            trial = self._step(before, self._next_point(before, catching_up), rank)

            gain = self.trials.gain(trial, best)
            length = min(math.log(self._fall(before, catching_up), tuning.FALL), 1)
            steps.append(Step(gain.mean, gain.error, length, self._is_early(trial, before, best)))
            if gain.mean > self.pace.standard_errors * gain.error:
                best = trial
            if self._is_last(trial) or should_stop(steps):
                break
            # If this step saved most of the loss, what passed for noise was shrinkage.
            if only_noise_is_left and gain.mean < 1 / 2:
                break
            only_noise_is_left = self._leaves_only_noise(trial, before, rank - before.rank)
            # One more step could then only undo shrinkage, whose loss goes as the level squared.
            if only_noise_is_left and gain.mean * tuning.FALL**2 < tuning.PROGRESS:
                break
            if self._should_stop_growing(trial, before, earlier):
                self.stopped_growing = True
                break

            catching_up = trial.rank >= before.rank + tuning.MOST_SURVIVE * n_candidates
            earlier = before
            before = trial
        return best

    def _n_candidates(self, trial: Trial, growth: float) -> int:
        """Count the components to add to a trial: about the share `growth` of those it has."""
        if trial.rank == 0 and has_offset(self._train):
            # An offset goes into one component, before several can share it out.
            return 1
        wanted = trial.rank * growth
        if not self._explains_little(trial):
            wanted = min(wanted, tuning.COSTLY_RANK)
        count = max(tuning.FEWEST_CANDIDATES, int(wanted))
        if self._train.fills_in:
            # Such a tensor is fitted by matrix products, for which any rank is as good as another.
            return count
        # The kernels take LANES components at a time, so a few past a multiple cost a full set.
        excess = (trial.rank + count) % LANES
        if excess <= count / 4:
            count -= excess
        return count

    def _fall(self, trial: Trial, catching_up: bool) -> float:
        """Return the factor on the noise level for the step after `trial`."""
        if trial.rank >= self.rank_limit:
            # No component can enter, so a long step can miss none.
            fall = tuning.FALL**2
        elif catching_up:
            fall = max(tuning.SLOW_FALL, self.pace.fall)
        else:
            fall = self.pace.fall
        # A level far above the residuals would only shrink the model, so it jumps down to them.
        to_residuals = tuning.MOST_SPREADS * trial.spread / trial.point.level
        return max(min(fall, to_residuals), tuning.STEEPEST_FALL)

    def _next_point(self, trial: Trial, catching_up: bool) -> Point:
        level = trial.point.level * self._fall(trial, catching_up)
        return replace(trial.point, level=max(level, self.floor))

    def _step(self, before: Trial, point: Point, rank: int) -> Trial:
        """Continue from `before` at `point`, with up to `rank` components."""
        if before.rank == 0:
            ample_rank = min(self._n_candidates(before, 1), fibre_count(self._train))
            if 0 < rank < ample_rank:
                # With no room for spare components, the first ones could end in a poor minimum.
                before = self.trials.cold_start(point, rank)

        # On hard tensors the loss stays flat for long before the true components emerge. That
        # plateau is worth more iterations where they are cheap.
        on_plateau = before.rank > 0 and self._explains_little(before)
        effort = 1
        if on_plateau and self._train.count * rank < tuning.CHEAP_WORK:
            effort = tuning.PLATEAU_EFFORT

        # One inner step is quicker, and enough wherever the solver converges readily. It does not
        # on a plateau, on a filled-in tensor, or inside runs of gaps.
        converges_slowly = on_plateau or self._train.fills_in or not self.validation.gaps.scattered
        solver = ALS() if converges_slowly else ALS(inner_steps=1)
        return self.trials.fit(point, before, grow_to=rank, solver=solver, effort=effort)

    def _explains_little(self, trial: Trial) -> bool:
        return trial.spread > tuning.UNEXPLAINED * self.validation.variation

    def _is_early(self, trial: Trial, before: Trial, best: Trial) -> bool:
        """Whether the penalty is still so firm that a poor `trial` is no reason to stop."""
        level = trial.point.level
        if level <= self.floor:
            return False
        if self._explains_little(best):
            # Hard tensors get worse before their true components emerge.
            is_worth_its_cost = trial.rank < tuning.COSTLY_RANK or self._has_signal(trial, best)
            return level > tuning.LOCK_IN * best.spread and is_worth_its_cost
        # A penalty above the residuals may be all that has kept new components out.
        return trial.rank <= before.rank and level > best.spread

    def _has_signal(self, trial: Trial, best: Trial) -> bool:
        """Whether a small step from `best` towards `trial` gains more than chance would give.

        Components that are emerging overshoot, but point the right way. Those of noise do not.
        """
        nudged = best.residuals + tuning.SMALL_STEP * (trial.residuals - best.residuals)
        gain = self.validation.gain(nudged, best.residuals)
        return gain.mean > tuning.REAL_GAIN * gain.error

    def _is_last(self, trial: Trial) -> bool:
        return self.trials.is_exact(trial)

    def _leaves_only_noise(self, trial: Trial, before: Trial, n_candidates: int) -> bool:
        """Whether hardly a candidate survived a penalty that is already near the residuals."""
        if self.loss.robust or any(self.smoothness) or self._explains_little(trial):
            # Outliers and smoothness both gain from a lower penalty, even with no new component.
            return False
        hardly_any = max(trial.rank - before.rank, 0) < (1 - tuning.MOST_SURVIVE) * n_candidates
        if not hardly_any or trial.point.level >= tuning.NEAR_NOISE * trial.spread:
            return False
        # In a small tensor, even such a penalty can keep out a component that is worth a step.
        kept_out = threshold_size(self._train, trial.point.level) ** 2
        return kept_out < tuning.PROGRESS * math.prod(self._train.extent) * trial.spread**2

    def _should_stop_growing(self, trial: Trial, before: Trial, earlier: Trial) -> bool:
        """Ask `growth_is_futile`, but only at ranks where a step costs more than the asking."""
        if self.growth_is_futile is None:
            return False
        if not tuning.COSTLY_RANK <= trial.rank < self.rank_limit:
            return False
        residuals = trial.residuals, before.residuals, earlier.residuals
        return self.growth_is_futile(trial.models[0], *residuals)
