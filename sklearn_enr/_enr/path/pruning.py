"""The smallest model that the validation entries support."""

from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._typing import Factors
from ...solvers._penalty import Penalty
from ...solvers._signs import made_nonnegative
from ..rank_limits import fibre_count
from ..starts.components import largest
from ..starts.noise_level import threshold_size
from .compression import Compression
from .trials import Trial, Trials


def _noise_size(trials: Trials, trial: Trial) -> float:
    """Return a little over the size of a component that fits only the trial's noise."""
    noise = max(trial.spread, trials.validation.least_level)
    return tuning.NOISE_SIZE * threshold_size(trials.validation.trains[0], noise)


def fades_into_noise(trials: Trials, trial: Trial) -> bool:
    """Whether a large model's components run down to the noise with no cliff, as real data's do."""
    if trial.rank <= tuning.SMALL_RANK:
        return False
    sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in trial.typical_model], axis=0)
    # The noise counts as one more component, and nothing is smaller.
    sizes = np.append(sizes, 0).clip(_noise_size(trials, trial))
    # The largest third are far apart in any data.
    smallest = np.sort(sizes)[: 2 * trial.rank // 3]
    steepest = (smallest[1:] / smallest[:-1]).max()
    return bool(steepest < tuning.CLIFF)


def _merged(model: Factors, budget: float, full_rank: int) -> Factors | None:
    """Return the model without the components that cost at most `budget` each to lose.

    The result is None unless only one is left, or the next one would cost far more.
    """
    compression = Compression.of(model)
    # A shared job can be a little dearer to merge than noise is, so a near miss gets a second try.
    for allowed in (budget, tuning.CLIFF * budget):
        cost = 0.0
        while cost <= 1 and compression.rank > 1:
            cost = compression.drop_one(allowed)
        # Any data have a cliff at full rank, so that one shows no structure.
        if compression.rank >= full_rank:
            return None
        only_one_is_left = cost <= 1
        if only_one_is_left or cost >= tuning.CLIFF:
            return compression.factors
    return None


def has_a_cliff(trials: Trials, trial: Trial) -> bool:
    """Whether the trial has fewer components of real size than any data would need."""
    if trial.rank == 0:
        return False
    full_rank = fibre_count(trials.validation.trains[0])
    return _merged(trial.typical_model, _noise_size(trials, trial) ** 2, full_rank) is not None


def at_clear_rank(trials: Trials, trial: Trial) -> Trial | None:
    """Merge the trial's components down to a clear rank, or return None if it has none.

    The rank is clear if losing one more component would cost far more than noise does, and the
    validation entries do not miss those that went.
    """
    if trial.rank == 0 or fades_into_noise(trials, trial):
        return None
    if trial.point.loss.robust:
        # Beside the cost of outliers, slow progress looks like none, so trials stop sooner.
        trial = trials.fit(trial.point, trial, effort=round(tuning.TRIAL_TOL / tuning.FINAL_TOL))
    budget = _noise_size(trials, trial) ** 2
    full_rank = fibre_count(trials.validation.trains[0])
    models = []
    for model in trial.models:
        merged = _merged(model, budget, full_rank)
        if merged is None:
            return None
        models.append(made_nonnegative(merged, trials.nonnegative))

    start = replace(trial, models=models)
    if start.rank == trial.rank:
        return trial
    smaller = trials.fit(trial.point, start)
    # The cliff is strong evidence already, and `trial` won its place partly by luck.
    if trials.is_as_good(smaller, trial, standard_errors=2):
        return smaller
    return None


def truncated(trials: Trials, trial: Trial) -> Trial:
    """Drop the smallest components, for as long as the validation entries do not miss them."""
    penalty = Penalty(trial.point.regularizer, 1.0, trial.point.smoothness)
    best = trial
    for rank in range(trial.rank - 1, 0, -1):
        models = [largest(penalty, model, rank) for model in trial.models]
        smaller = trials.evaluate(trial.point, models)
        gain = trials.gain(smaller, trial)
        if gain.mean > -min(gain.error, tuning.TIE) or trials.agree(smaller, trial):
            best = smaller
        elif gain.mean < -gain.error:
            break
    if best is trial:
        return trial
    return trials.record(best)
