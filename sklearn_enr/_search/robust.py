"""The regularization path with outliers, along which the loss changes too."""

from dataclasses import replace

from .. import _tuning as tuning
from .._observations import Loss
from .._validation import Gain, RobustValidationSet
from ..regularizers import Symmetric
from .path import RegularizationPath
from .trials import Point, Trial

SHARP_EXPONENT = 0.5
# The sharp loss's threshold over the level. From about 3, new components swallow outliers.
SHARP_THRESHOLD = 2.6
_LAST_HUBER_LEVEL = 0.3
# The loss turns flat no sooner than this many thresholds out.
CUTOFF = 5


def rethreshold(point: Point, factor: float) -> Point:
    threshold = point.loss.threshold * factor
    cutoff = max(point.loss.cutoff, CUTOFF * threshold)
    return replace(point, loss=replace(point.loss, threshold=threshold, cutoff=cutoff))


class RobustPath(RegularizationPath):
    """Huber's loss while the noise level falls to the noise, and then a sharper one."""

    validation: RobustValidationSet
    _under_huber = False

    def run(self) -> Trial:
        self._under_huber = True
        huber = self.descend(self.fit_heavy_tail(self.first(self.huber(1.0))))
        self._under_huber = False
        return self._sharpened(huber)

    def huber(self, threshold: float) -> Loss:
        return Loss(threshold, 1.0, max(self.validation.cutoff, CUTOFF * threshold))

    def fit_heavy_tail(self, empty: Trial) -> Trial:
        """A model grown from the top of the data's tail, if that is low-rank; or else `empty`.

        Peaks can be tens of times the typical value. A search that began at the typical value
        would write them off as outliers, and never take them back.
        """
        validation, trial = self.validation, empty
        level = validation.reach
        while (level := level / 3) > max(validation.variation / 2, self.floor):
            point = replace(empty.point, level=level, loss=self.huber(level))
            room = self._room(trial, 0.5)
            trial = self.trials.fit(point, trial, grow_to=min(trial.rank + room, self.limit))
        if not validation.explains_tail(trial.residuals):
            return empty
        validation.allow_for_rounding(trial.residuals)
        return trial

    def _lower(self, trial: Trial, crowded: bool) -> Point:
        """Unless it was given, the threshold falls with the noise level."""
        point, loss = super()._lower(trial, crowded), trial.point.loss
        least = self.validation.least_level * (SHARP_THRESHOLD if loss.exponent < 1 else 1)
        threshold = max(loss.threshold * self._fall(trial, crowded), least)
        if self.given_loss is not None:
            threshold = max(threshold, self.given_loss.threshold)
        return replace(point, loss=replace(self.huber(threshold), exponent=loss.exponent))

    def _step(self, before: Trial, point: Point, rank: int) -> Trial:
        trial = super()._step(before, point, rank)
        retry = self.given_loss is None and not self._under_huber
        if retry and self.trials.gain(trial, before).mean < -0.01:
            # The new components swallowed outliers, which a lower threshold prevents.
            return super()._step(before, rethreshold(point, 0.6), rank)
        return trial

    def _improves(self, gain: Gain, grew: bool) -> bool:
        # New components tie the model to the lower threshold, so they must clearly pay.
        return gain.mean > (2 * gain.error if grew and not self._under_huber else 0)

    def _is_last(self, trial: Trial) -> bool:
        exact = self.trials.is_exact(trial) and trial.point.level <= self.floor
        return exact or (self._under_huber and self._huber_ends(trial))

    def _huber_ends(self, trial: Trial) -> bool:
        """Near the noise, Huber's loss lets the model swallow the outliers."""
        # A matrix's residuals are mostly shrinkage, and fall with the level for ever.
        nearing_noise = self.order == 2 or trial.point.level < 2 * trial.spread
        level = trial.point.level
        return (nearing_noise and level < _LAST_HUBER_LEVEL) or level <= self.validation.least_level

    def _grown_once(self, trial: Trial) -> Trial:
        """One level down with a few more candidates, at the same threshold."""
        point = replace(trial.point, level=max(tuning.FALL * trial.point.level, self.floor))
        grow_to = min(trial.rank + self._room(trial, 0), self.limit)
        return self.trials.fit(point, trial, grow_to=grow_to)

    def _sharpened(self, huber: Trial) -> Trial:
        """Continue from Huber's loss to the final one."""
        trials, settings, loss = self.trials, self.settings, self.given_loss
        is_open = loss is None
        if loss is None:
            exponent = settings.outlier_p or SHARP_EXPONENT
            # A sharper loss lets go sooner beyond its threshold, so the threshold moves out.
            threshold = huber.point.loss.threshold * SHARP_THRESHOLD ** min(2 * (1 - exponent), 1)
            loss = Loss(threshold, exponent)
        loss = replace(loss, cutoff=max(huber.point.loss.cutoff, 2 * CUTOFF * loss.threshold))
        point = replace(huber.point, loss=loss)
        if self.order == 2 and loss.exponent < 1:
            # The nuclear norm shrinks so hard that its residuals would pass for outliers. Under
            # Huber's loss it had to stay, or a component could have taken up one row's outliers.
            point = replace(point, regularizer=Symmetric(2 / 3))
        best = trials.fit(point, huber)
        # A hard entry that is once taken for an outlier stays one, which held-out entries cannot
        # show. So the threshold is lowered only if it does harm, or if outliers of one sign have
        # left components that must starve.
        lopsided = self.validation.is_lopsided(huber.residuals)
        if is_open and (lopsided or trials.gain(best, huber)[0] < 0):
            best = trials.walk(best, rethreshold, [1 / 1.5, 1.5])
        best = self.descend(best)
        if is_open:
            best = self._settle_threshold(best)
        if is_open and settings.outlier_p is None:
            gain, error = trials.gain(huber, best)
            return huber if gain > 2 * error + tuning.PROGRESS else best
        return best

    def _settle_threshold(self, trial: Trial) -> Trial:
        trials = self.trials
        if trial.point.loss.threshold > 3.5 * trial.spread:
            # This far above the noise, one step down risks no hard entries.
            lower = trials.fit(rethreshold(trial.point, 1 / 1.5), trial)
            if trials.prefers(lower, trial):
                return lower
        raised = trials.walk(trial, rethreshold, [1.5])
        if raised is trial:
            return trial
        # A low threshold also starves the candidates of small components.
        grown = self._grown_once(raised)
        return grown if trials.prefers(grown, raised) else raised
