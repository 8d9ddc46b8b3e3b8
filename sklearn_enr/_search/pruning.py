"""The smallest model that the held-out entries support."""

from dataclasses import replace

from .._models.compression import Compression
from .._starts.components import largest
from .._starts.noise_level import threshold_size
from .._typing import Factors
from ..solvers._penalty import Penalty
from .trials import TIE, Trial, Trials

_MOST_RANK = 150
# In squared sizes of a component that fits only noise: what dropping one may cost, and what
# dropping one more must cost for the data to have a clear rank.
_NOISE_COST, _CLIFF = 1.5, 3.0


def pruned(trials: Trials, trial: Trial) -> Trial:
    return _truncated(trials, _merged(trials, trial))


def _compressed(factors: Factors, budget: float, nonnegative: bool) -> Factors:
    """The model at its clear rank, or as it is if its components fade gradually into the noise."""
    compression, cost = Compression(factors), 0.0
    while cost <= 1 and compression.rank > 1:
        cost = compression.drop_one(budget)
    if 1 < cost < _CLIFF / _NOISE_COST:
        return factors
    return list(map(abs, compression.factors)) if nonnegative else compression.factors


def _merged(trials: Trials, trial: Trial) -> Trial:
    """Bring the model down to a clear rank. Held-out entries barely notice spare components."""
    if trials.validation.along or not 1 < trial.rank <= _MOST_RANK:
        return trial
    noise = max(trial.spread, trials.least_level)
    budget = _NOISE_COST * threshold_size(trials.validation.trains[0], noise) ** 2
    typical = _compressed(trial.typical_model, budget, trials.nonnegative)
    if typical[0].shape[1] == trial.rank:
        return trial
    models = [
        typical if model is trial.typical_model else _compressed(model, budget, trials.nonnegative)
        for model in trial.models
    ]
    smaller = trials.fit(trial.point, replace(trial, models=models))
    gain, error = trials.gain(smaller, trial)
    return smaller if gain > -max(error, TIE) or trials.agree(smaller, trial) else trial


def _truncated(trials: Trials, trial: Trial) -> Trial:
    """Without the smallest components, for as long as the held-out entries do not miss them."""
    penalty, best = Penalty(trial.point.regularizer, 1.0, trial.point.smoothness), trial
    for rank in range(trial.rank - 1, 0, -1):
        smaller = trials.judge(trial.point, [largest(penalty, m, rank) for m in trial.models])
        gain, error = trials.gain(smaller, trial)
        if trials.prefers(smaller, trial) or trials.agree(smaller, trial):
            best = smaller
        elif gain < -error:
            break
    return best if best is trial else trials.note(best)
