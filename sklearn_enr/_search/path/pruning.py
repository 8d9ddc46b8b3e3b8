"""The smallest model that the validation entries support."""

from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._starts.components import largest
from ..._starts.noise_level import threshold_size
from ...solvers._penalty import Penalty
from ...solvers._signs import made_nonnegative
from ..working import fibre_count
from .compression import Compression
from .trials import Trial, Trials


def _noise_size(trials: Trials, trial: Trial) -> float:
    """A little over the size of a component that fits only the trial's noise."""
    noise = max(trial.spread, trials.validation.least_level)
    return tuning.NOISE_SIZE * threshold_size(trials.validation.trains[0], noise)


def fades(trials: Trials, trial: Trial) -> bool:
    """Whether a large model's sizes run down to the noise with no cliff, as real data's do."""
    if trial.rank <= tuning.SMALL_RANK:
        return False
    sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in trial.typical_model], axis=0)
    # The largest components are far apart in any data.
    tail = np.sort(np.append(sizes, 0).clip(_noise_size(trials, trial)))[: 2 * trial.rank // 3]
    return bool((tail[1:] / tail[:-1]).max() < tuning.CLIFF)


def at_clear_rank(trials: Trials, trial: Trial) -> Trial | None:
    """The trial with its components merged down to a clear rank; None if it has none.

    The rank is clear if losing one more component would cost far more than noise does, and the
    validation entries do not miss those that went.
    """
    if not trial.rank or fades(trials, trial):
        return None
    budget, most = _noise_size(trials, trial) ** 2, fibre_count(trials.validation.trains[0])
    models = []
    for model in trial.models:
        compression, cost = Compression(model), 0.0
        while cost <= 1 and compression.rank > 1:
            cost = compression.drop_one(budget)
        # A model of full rank has nothing to lose, and shows no structure by that.
        if 1 < cost < tuning.CLIFF or 1 < compression.rank >= most:
            return None
        models.append(made_nonnegative(compression.factors, trials.nonnegative))
    if (smaller := replace(trial, models=models)).rank == trial.rank:
        return trial
    smaller = trials.fit(trial.point, smaller)
    return smaller if is_as_good(trials, smaller, trial) else None


def is_as_good(trials: Trials, new: Trial, old: Trial) -> bool:
    gain = trials.gain(new, old)
    return gain.mean > -np.clip(gain.error, tuning.TIE, tuning.PROGRESS) or trials.agree(new, old)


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
