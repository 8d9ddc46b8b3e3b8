"""The regularization path with outliers, along which the loss's threshold follows the residuals."""

from dataclasses import dataclass, replace
from typing import cast

from ... import _tuning as tuning
from ..._observations import Loss
from ...regularizers import Symmetric
from ..path.descent import RegularizationPath
from ..path.pruning import has_a_cliff
from ..path.trials import Point, Trial
from .validation import RobustValidationSet


@dataclass
class RobustPath(RegularizationPath):
    """At each step, the threshold is where the last validation residuals turn into outliers."""

    tail_is_signal: bool = True
    """Cleared once the path does as well by taking the values' long tail for outliers."""
    loss_is_settled: bool = False
    """Set once the threshold has come down to the one that was given."""

    @property
    def validation(self) -> RobustValidationSet:
        return cast(RobustValidationSet, self.trials.validation)

    def run(self) -> Trial:
        best = self._descend_with_falling_threshold()
        if self.chooses_loss:
            return best
        self.loss_is_settled = True
        point = replace(best.point, loss=self._loss(self.loss.threshold))
        return self.descend(self.trials.fit(point, best))

    def _descend_with_falling_threshold(self) -> Trial:
        first = self._first(self._loss(tuning.FIRST_THRESHOLD))
        if self.order > 2:
            return self._from_either_end(first)

        # For a matrix the usual penalty is the nuclear norm, which shrinks so hard that its
        # residuals can hide the outliers. So a sharper one is preferred. But a smooth matrix with
        # no clear rank needs that shrinkage to stay off the outliers, and most real series are so.
        nuclear = None
        if any(self.smoothness):
            nuclear = self._from_either_end(first)
            if self.cut_short and not has_a_cliff(self.trials, nuclear):
                return nuclear
        flags = self.cut_short, self.tail_is_signal
        self.tail_is_signal = True
        sharper = replace(first.point, regularizer=Symmetric(2 / 3))
        best = self._from_either_end(replace(first, point=sharper))
        if nuclear is None or not self.cut_short:
            return best
        self.cut_short, self.tail_is_signal = flags
        return nuclear

    def _loss(self, threshold: float) -> Loss:
        """The loss with this threshold, but with none below one that was given."""
        if not self.chooses_loss:
            threshold = max(threshold, self.loss.threshold)
        return Loss(threshold, self.loss.exponent, self._cutoff(threshold))

    def _cutoff(self, threshold: float) -> float:
        """Where a loss with this threshold turns flat, so that no component chases a residual."""
        gross = tuning.GROSS_RESIDUAL * (self.validation.variation or 1)
        cutoff = max(gross, tuning.ROBUST_LOSS_WIDTH * threshold)
        if self.tail_is_signal:
            cutoff = max(cutoff, self.validation.tail_end)
        return cutoff

    def _from_either_end(self, empty: Trial) -> Trial:
        """The path from the end of any long tail, or from the typical value if that is as good.

        Outliers of every size can make a long tail too, and would draw the first components.
        """
        start = self._through_tail(empty)
        if start is None:
            return self.descend(empty)
        from_tail = self.descend(start)
        if self.trials.is_exact(from_tail):
            return from_tail

        # The second path is a copy, which shares the trials and has its own flags.
        usual_path = replace(self, tail_is_signal=False)
        point = replace(empty.point, loss=usual_path._loss(tuning.FIRST_THRESHOLD))
        usual = usual_path.descend(replace(empty, point=point))
        threshold = max(usual.point.loss.threshold, from_tail.point.loss.threshold)
        usual_misses = (abs(usual.residuals) > threshold).sum()
        tail_misses = (abs(from_tail.residuals) > threshold).sum()
        if tail_misses < usual_misses:
            return from_tail
        self.tail_is_signal = False
        self.cut_short = usual_path.cut_short
        return usual

    def _through_tail(self, empty: Trial) -> Trial | None:
        """A model grown from the end of the values' tail; None unless that tail is low-rank.

        Peaks can be tens of times the typical value. A search that began at the typical value
        would write them off as outliers, and never take them back.
        """
        if not self.tail_is_signal:
            return None
        trial = empty
        for level in self.validation.tail_levels(self.floor):
            threshold = tuning.FIRST_THRESHOLD * level
            huber = Loss(threshold, 1.0, self._cutoff(threshold))
            rank = min(trial.rank + self._n_candidates(trial, growth=0), self.rank_limit)
            point = replace(empty.point, level=level, loss=huber)
            trial = self.trials.fit(point, trial, grow_to=rank)
        if not self.validation.explains_tail(trial.residuals):
            return None
        point = replace(trial.point, loss=self._loss(self.validation.tail_end))
        return self.trials.fit(self._with_threshold(point, trial), trial)

    def _leverage(self, trial: Trial) -> float:
        """The share of an entry's own noise that the model takes up."""
        if not any(trial.point.smoothness):
            # Only a smooth model can bend to single entries without spending a component on each.
            return 0.0
        return self.validation.leverage(trial.models[0], trial.spread)

    def _with_threshold(self, point: Point, last: Trial) -> Point:
        """The point, with its threshold lowered to suit the residuals of the `last` trial."""
        # An entry that the model has seen shows only part of its residual.
        boundary = self.validation.boundary(last.residuals) * (1 - self._leverage(last))
        # Below the noise level, what the penalty holds back would pass for outliers.
        threshold = max(boundary, point.level)
        # This is 1 for Huber's loss, and falls to 0 at an exponent of 1/2.
        like_huber = max(2 * point.loss.exponent - 1, 0)
        threshold *= tuning.HUBER_SHARE**like_huber
        return replace(point, loss=self._loss(min(threshold, point.loss.threshold)))

    def _next_point(self, trial: Trial, catching_up: bool) -> Point:
        point = super()._next_point(trial, catching_up)
        if self._leverage(trial) > tuning.MOST_LEVERAGE / 2:
            # A long step would land far beyond the most leverage that is allowed.
            point = replace(point, level=max(point.level, tuning.FALL * trial.point.level))
        if self.loss_is_settled:
            return point
        return self._with_threshold(point, trial)

    def _step(self, before: Trial, point: Point, rank: int) -> Trial:
        trial = self.trials.fit(point, before, grow_to=rank)
        gain = self.trials.gain(trial, before)
        earlier_loss = before.point.loss
        fell_steeply = point.loss.threshold < tuning.STEEP_THRESHOLD_FALL * earlier_loss.threshold
        if fell_steeply and gain.mean < gain.error:
            # A region that is hard to fit has been taken for outliers. It would be fitted worse at
            # every step, and look ever more like them. So the threshold goes back up.
            return self.trials.fit(replace(point, loss=earlier_loss), before, grow_to=rank)
        return trial

    def _is_last(self, trial: Trial) -> bool:
        self.cut_short = self._leverage(trial) > tuning.MOST_LEVERAGE
        return self.cut_short or super()._is_last(trial)
