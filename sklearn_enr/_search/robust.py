"""From Huber's loss to a sharper one, and the choice of its threshold."""

from dataclasses import replace

from .._observations import Loss
from ..regularizers import Symmetric
from .path import CUTOFF, PROGRESS, SHARP_THRESHOLD, RegularizationPath, rethreshold
from .trials import Trial

SHARP_EXPONENT = 0.5


def sharpened(path: RegularizationPath, huber: Trial) -> Trial:
    """Continue from Huber's loss to the final one."""
    trials, settings, loss = path.trials, path.settings, path.given_loss
    is_open = loss is None
    if loss is None:
        exponent = settings.outlier_p or SHARP_EXPONENT
        # A sharper loss lets go sooner beyond its threshold, so the threshold moves out.
        threshold = huber.point.loss.threshold * SHARP_THRESHOLD ** min(2 * (1 - exponent), 1)
        loss = Loss(threshold, exponent)
    loss = replace(loss, cutoff=max(huber.point.loss.cutoff, 2 * CUTOFF * loss.threshold))
    point = replace(huber.point, loss=loss)
    if path.order == 2 and loss.exponent < 1:
        # The nuclear norm shrinks so hard that its residuals would pass for outliers. Under
        # Huber's loss it had to stay, or a component could have taken up one row's outliers.
        point = replace(point, regularizer=Symmetric(2 / 3))
    best = trials.fit(point, huber)
    # A hard entry that is once taken for an outlier stays one, which held-out entries cannot
    # show. So the threshold is lowered only if it does harm, or if outliers of one sign have
    # left components that must starve.
    lopsided = trials.validation.is_lopsided(huber.residuals)
    if is_open and (lopsided or trials.gain(best, huber)[0] < 0):
        best = trials.walk(best, rethreshold, [1 / 1.5, 1.5])
    best = path.descend(best, opening=False)
    if is_open:
        best = _settle_threshold(path, best)
    if is_open and settings.outlier_p is None:
        gain, error = trials.gain(huber, best)
        return huber if gain > 2 * error + PROGRESS else best
    return best


def _settle_threshold(path: RegularizationPath, trial: Trial) -> Trial:
    trials = path.trials
    if trial.point.loss.threshold > 3.5 * trial.spread:
        # This far above the noise, one step down risks no hard entries.
        lower = trials.fit(rethreshold(trial.point, 1 / 1.5), trial)
        if trials.prefers(lower, trial):
            return lower
    raised = trials.walk(trial, rethreshold, [1.5])
    if raised is trial:
        return trial
    # A low threshold also starves the candidates of small components.
    grown = path.grown_once(raised)
    return grown if trials.prefers(grown, raised) else raised
