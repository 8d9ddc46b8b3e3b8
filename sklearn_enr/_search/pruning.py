"""The smallest model that the validation entries support."""

from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._models.compression import Compression
from .._starts.components import largest
from .._starts.noise_level import threshold_size
from .._typing import Factors
from ..solvers._penalty import Penalty
from .path import fibre_count
from .trials import Trial, Trials


def _fades(model: Factors, noise_size: float) -> bool:
    """Whether a large model's sizes already show that compressing it would find no clear rank."""
    if (rank := model[0].shape[1]) <= tuning.SMALL_RANK:
        return False
    sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in model], axis=0)
    tail = np.sort(np.append(sizes, 0).clip(noise_size))[: rank - rank // 3]
    return bool((tail[1:] / tail[:-1]).max() < tuning.CLIFF)


def at_clear_rank(trials: Trials, trial: Trial, models: list[Factors]) -> list[Factors] | None:
    """`models` compressed to their clear rank; None if components fade gradually into the noise.

    The rank is clear if losing one more component would cost far more than the trial's noise, and
    the validation entries do not miss those that went. The models may add centres to the trial's.
    """
    data, noise = trials.validation.trains[0], max(trial.spread, trials.validation.least_level)
    budget, compressed = (
        tuning.NOISE_COST * threshold_size(data, noise) ** 2,
        [],
    )
    for model in models:
        if not model[0].size or _fades(model, budget**0.5):
            return None
        compression, cost = Compression(model), 0.0
        while cost <= 1 and compression.rank > 1:
            cost = compression.drop_one(budget)
        if 1 < cost < tuning.CLIFF or 1 < compression.rank >= fibre_count(data):
            return None
        factors = compression.factors
        compressed.append(list(map(abs, factors)) if trials.nonnegative else factors)
    validation = trials.validation
    residuals = trial.residuals + validation.residuals(compressed) - validation.residuals(models)
    gain = validation.gain(residuals, trial.residuals)
    kept = gain.mean + gain.error > -tuning.PROGRESS
    return compressed if kept or validation.spread(residuals) < 10 * validation.precision else None


def is_as_good(trials: Trials, new: Trial, old: Trial) -> bool:
    gain = trials.gain(new, old)
    return gain.mean > -max(gain.error, tuning.TIE) or trials.agree(new, old)


def merged(trials: Trials, trial: Trial, models: list[Factors]) -> Trial:
    """The trial continued from smaller `models`, unless that is worse."""
    if (smaller := replace(trial, models=models)).rank == trial.rank:
        return trial
    smaller = trials.fit(trial.point, smaller)
    return smaller if is_as_good(trials, smaller, trial) else trial


def truncated(trials: Trials, trial: Trial) -> Trial:
    """Without the smallest components, for as long as the validation entries do not miss them."""
    penalty, best = Penalty(trial.point.regularizer, 1.0, trial.point.smoothness), trial
    for rank in range(trial.rank - 1, 0, -1):
        smaller = trials.judge(trial.point, [largest(penalty, m, rank) for m in trial.models])
        gain = trials.gain(smaller, trial)
        if gain.mean > -min(gain.error, tuning.TIE) or trials.agree(smaller, trial):
            best = smaller
        elif gain.mean < -gain.error:
            break
    return best if best is trial else trials.note(best)
