"""The regularization path with outliers, along which the loss's threshold follows the residuals."""

from dataclasses import replace

from .. import _tuning as tuning
from .._observations import Loss
from .._search.path.descent import RegularizationPath
from .._search.path.trials import Point, Trial
from ..regularizers import Symmetric
from .validation import RobustValidationSet


class RobustPath(RegularizationPath):
    """At each step, the threshold is where the last validation residuals turn into outliers."""

    validation: RobustValidationSet
    _loss_is_settled = False

    def run(self) -> Trial:
        first = self.first(self._loss(tuning.FIRST_THRESHOLD))
        best = None
        if self.order == 2:
            # The nuclear norm shrinks so hard that its residuals would hide the outliers.
            sharper = replace(first, point=replace(first.point, regularizer=Symmetric(2 / 3)))
            best = self._from_either_end(sharper)
        if best is None or self.cut_short:
            # With no clear rank, a smooth matrix needs that shrinkage to stay off the outliers.
            best = self._from_either_end(first)
        if self.chooses_loss:
            return best
        self._loss_is_settled = True
        loss = self._loss(self.loss.threshold)
        return self.descend(self.trials.fit(replace(best.point, loss=loss), best))

    def _loss(self, threshold: float) -> Loss:
        threshold = threshold if self.chooses_loss else max(threshold, self.loss.threshold)
        return Loss(threshold, self.loss.exponent, self.validation.cutoff(threshold))

    def _from_either_end(self, empty: Trial) -> Trial:
        """The path from the top of any long tail, unless the usual one misses no more entries.

        Outliers of every size can lengthen a tail, and then draw the first components.
        """
        best = self.descend(start := self._through_heavy_tail(empty))
        if start is empty or self.trials.is_exact(best):
            return best
        before, self.validation.reach = (self.cut_short, self.validation.reach), 0.0
        plain = self.descend(
            replace(empty, point=replace(empty.point, loss=self._loss(tuning.FIRST_THRESHOLD)))
        )
        limit = max(plain.point.loss.threshold, best.point.loss.threshold)
        if (abs(plain.residuals) > limit).sum() <= (abs(best.residuals) > limit).sum():
            return plain
        self.cut_short, self.validation.reach = before
        return best

    def _through_heavy_tail(self, empty: Trial) -> Trial:
        """A model grown from the top of the data's tail, if that is low-rank; or else `empty`.

        Peaks can be tens of times the typical value. A search that began at the typical value
        would write them off as outliers, and never take them back.
        """
        validation, trial = self.validation, empty
        for level in validation.tail_levels(self.floor):
            threshold = tuning.FIRST_THRESHOLD * level
            loss = Loss(threshold, 1.0, validation.cutoff(threshold))
            rank = min(trial.rank + self._room(trial, 0), self.limit)
            point = replace(empty.point, level=level, loss=loss)
            trial = self.trials.fit(point, trial, grow_to=rank)
        if not validation.explains_tail(trial.residuals):
            return empty
        point = replace(trial.point, loss=self._loss(validation.reach))
        return self.trials.fit(self._with_threshold(point, trial), trial)

    def _leverage(self, trial: Trial) -> float:
        """Only a smooth model can bend to single entries without spending a component on each."""
        if not any(trial.point.smoothness):
            return 0.0
        return self.validation.leverage(trial.models[0], trial.spread)

    def _with_threshold(self, point: Point, last: Trial) -> Point:
        # An entry that the model has seen shows only part of its residual.
        boundary = self.validation.boundary(last.residuals) * (1 - self._leverage(last))
        # Below the noise level, what the penalty holds back would pass for outliers.
        threshold = max(boundary, point.level) * tuning.HUBER_SHARE ** max(
            2 * point.loss.exponent - 1, 0
        )
        return replace(point, loss=self._loss(min(threshold, point.loss.threshold)))

    def _lower(self, trial: Trial, crowded: bool) -> Point:
        point = super()._lower(trial, crowded)
        if self._leverage(trial) > tuning.MOST_LEVERAGE / 2:
            # A long step would land far beyond the limit.
            point = replace(point, level=max(point.level, tuning.FALL * trial.point.level))
        return point if self._loss_is_settled else self._with_threshold(point, trial)

    def _step(self, before: Trial, point: Point, rank: int) -> Trial:
        trial = self.trials.fit(point, before, grow_to=rank)
        gain = self.trials.gain(trial, before)
        if (
            gain.mean < gain.error
            and point.loss.threshold < tuning.STEEP_THRESHOLD_FALL * before.point.loss.threshold
        ):
            # The mixture has taken a hard region for outliers, which would feed on itself.
            return self.trials.fit(replace(point, loss=before.point.loss), before, grow_to=rank)
        return trial

    def _is_last(self, trial: Trial) -> bool:
        self.cut_short = self._leverage(trial) > tuning.MOST_LEVERAGE
        return self.cut_short or super()._is_last(trial)
