"""The regularization path with outliers, along which the loss's threshold falls with the penalty.

The threshold starts at the largest values, and falls gradually to where noise ends and outliers
begin. No entry is ever set aside: each step judges every one by its residual from the new model.
"""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from ... import _tuning as tuning
from ..._observations import Loss
from ...regularizers import Symmetric
from ..path.descent import RegularizationPath
from ..path.pruning import has_a_cliff
from ..path.trials import Point, Trial
from ..starts.noise_level import threshold_size
from .validation import RobustValidationSet


@dataclass
class RobustPath(RegularizationPath):
    """The path whose threshold stays above both the noise and the signal that is still unfitted."""

    loss_is_settled: bool = False
    """Set once the threshold has come down to the one that was given."""
    _boundaries: dict[int | None, float] = field(default_factory=dict, init=False)
    """The result of `_boundary` by a trial's number, since each step asks for it several times."""

    @property
    def validation(self) -> RobustValidationSet:
        return cast(RobustValidationSet, self.trials.validation)

    def run(self) -> Trial:
        best = self._descend_from_the_top()
        if not self.chooses_loss:
            self.loss_is_settled = True
            point = replace(best.point, loss=self._loss(self.loss.threshold, self.loss.exponent))
            return self.descend(self.trials.fit(point, best))
        if best.point.loss.exponent == self.loss.exponent:
            return best
        loss = replace(best.point.loss, exponent=self.loss.exponent)
        return self.trials.fit(replace(best.point, loss=loss), best)

    def _descend_from_the_top(self) -> Trial:
        level = max(self.validation.top / tuning.MOST_HEADROOM, 1.0)
        first = self._first(self._loss(tuning.MOST_HEADROOM * level, exponent=1.0), level)
        if self.order > 2:
            return self.descend(first)

        # For a matrix the usual penalty is the nuclear norm, which shrinks so hard that its
        # residuals can hide the outliers. So a sharper one is preferred. But a smooth matrix with
        # no clear rank needs that shrinkage to stay off the outliers, and most real series are so.
        nuclear = None
        if any(self.smoothness):
            nuclear = self.descend(first)
            if self.cut_short and not has_a_cliff(self.trials, nuclear):
                return nuclear
        nuclear_was_cut_short = self.cut_short
        sharper = replace(first.point, regularizer=Symmetric(2 / 3))
        best = self.descend(replace(first, point=sharper))
        if nuclear is None or not self.cut_short:
            return best
        self.cut_short = nuclear_was_cut_short
        return nuclear

    def _loss(self, threshold: float, exponent: float) -> Loss:
        """Return the loss with this threshold, but with none below one that was given."""
        if not self.chooses_loss:
            threshold = max(threshold, self.loss.threshold)
        # Far out the loss turns flat, so that no component chases a gross error.
        return Loss(threshold, exponent, cutoff=tuning.ROBUST_LOSS_WIDTH * threshold)

    def _leverage(self, trial: Trial) -> float:
        """Return the share of an entry's own noise that the model takes up."""
        if not any(trial.point.smoothness):
            # Only a smooth model can bend to single entries without spending a component on each.
            return 0.0
        return self.validation.leverage(trial.models[0], trial.spread)

    def _boundary(self, trial: Trial) -> float:
        """Return the size at which the training residuals turn from noise into outliers."""
        if trial.number not in self._boundaries:
            # An entry that the model has seen shows only part of its residual.
            shown = 1 - self._leverage(trial)
            self._boundaries[trial.number] = shown * self.validation.boundary(trial.residuals)
        return self._boundaries[trial.number]

    def _headroom(self, trial: Trial) -> float:
        """Return the largest entry that the penalty may be holding back, in noise levels.

        That is the peak of a component which is just too small to enter, if it is as concentrated
        as those that have. It is about 1 for Gaussian factors, and more for sparse ones.
        """
        if trial.rank <= 1 or any(self.smoothness):
            # A lone component may be a flat offset, and smoothness holds back detail of any size.
            return tuning.MOST_HEADROOM
        shares = [abs(f).max(axis=0) / np.linalg.norm(f, axis=0) for f in trial.typical_model]
        peak = np.prod(shares, axis=0).max() * threshold_size(self._train, 1)
        return float(np.clip(peak, 1, tuning.MOST_HEADROOM))

    def _is_above_the_noise(self, trial: Trial) -> bool:
        """Return whether the penalty, and not the noise, is what holds the threshold up."""
        return self._headroom(trial) * trial.point.level > self._boundary(trial)

    def _fall(self, trial: Trial, catching_up: bool) -> float:
        if trial.rank == 0 and trial.point.level > 1:
            # An empty model makes for the level at which the path with no outliers begins.
            return max(tuning.FALL, tuning.SLOW_FALL / trial.point.level)
        if self._is_above_the_noise(trial):
            # The model must reach each peak before the threshold passes it, so peaks slow the fall.
            return tuning.FALL ** (1 / np.sqrt(self._headroom(trial)))
        fall = super()._fall(trial, catching_up)
        if self._leverage(trial) > tuning.MOST_LEVERAGE / 2:
            # A long step would land far beyond the most leverage that is allowed.
            return max(fall, tuning.FALL)
        return fall

    def _next_point(self, trial: Trial, catching_up: bool) -> Point:
        point = super()._next_point(trial, catching_up)
        if self.loss_is_settled:
            return point
        boundary = self._boundary(trial)
        unfitted = self._headroom(trial) * point.level
        threshold = max(boundary, unfitted)
        # This is 1 for Huber's loss, and falls to 0 at an exponent of 1/2.
        like_huber = max(2 * self.loss.exponent - 1, 0)
        threshold *= tuning.HUBER_SHARE**like_huber
        threshold = min(threshold, point.loss.threshold)

        exponent = self.loss.exponent
        if unfitted > boundary and point.loss.exponent == 1:
            # Until the threshold first meets the noise, some entries beyond it may be peaks. Under
            # Huber's loss they keep their pull.
            exponent = 1.0
        return replace(point, loss=self._loss(threshold, exponent))

    def _step(self, before: Trial, point: Point, rank: int) -> Trial:
        trial = self.trials.fit(point, before, grow_to=rank)
        if self._headroom(before) * point.level <= self._boundary(before):
            return trial
        # Some outliers are below the threshold. A component that took them in would hide them.
        models = self.validation.confirmed(trial.models, point.loss)
        if all(new is old for new, old in zip(models, trial.models, strict=True)):
            return trial
        return self.trials.fit(point, replace(trial, models=models))

    def _explains_little(self, trial: Trial) -> bool:
        # Where most entries are near zero, even the true model leaves their typical size as it is.
        fitted = self.validation.entries.values - trial.residuals
        return super()._explains_little(trial) and bool(fitted.std() < trial.spread)

    def _is_early(self, trial: Trial, before: Trial, best: Trial) -> bool:
        if trial.point.level > self.floor and self._is_above_the_noise(trial):
            return True
        return super()._is_early(trial, before, best)

    def _is_last(self, trial: Trial) -> bool:
        self.cut_short = self._leverage(trial) > tuning.MOST_LEVERAGE
        return self.cut_short or super()._is_last(trial)
