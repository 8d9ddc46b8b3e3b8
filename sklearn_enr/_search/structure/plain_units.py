"""Whether data that look exactly low-rank are simpler without their centres and scales.

Centres add components to such data, and scales weigh even noise unevenly. That shows only in a full
search. The simpler model then wins if it predicts as well.
"""

import numpy as np

from ... import _tuning as tuning
from ..._enr.path.pruning import fades_into_noise
from ..._enr.path.search import Search
from ..._enr.rank_limits import fibre_count
from ..._enr.units import robust_spread
from ..._observations import model_at
from ..._validation import Margin, challenge
from ..report import Tried, trial
from .candidates import Holdout, SearchedOutline, in_units_of


def try_plainer_units(
    holdout: Holdout, best: SearchedOutline
) -> tuple[SearchedOutline, list[Tried]]:
    """Return the first rival in plainer units to beat `best`, or `best`, and what was tried."""
    outline, search = best
    has_variables = outline.variables is not None
    if search.path.stopped_growing or not (outline.centred or has_variables):
        return best, []
    # Under a given `max_rank`, the centres take up a component that the data may need.
    cramped = outline.centred and search.best.rank + 1 == search.settings.max_rank
    if not (cramped or _is_low_rank(search)):
        return best, []

    rivals = {"units as given": outline._replace(variables=None, centred=False)}
    if holdout.survey.task.named_columns and has_variables and not outline.ordered:
        # A column with a name of its own keeps a scale of its own.
        rivals.clear()
    if outline.centred and has_variables:
        rivals["no centres"] = outline._replace(centred=False)
    tried: list[Tried] = []
    for change, plainer in rivals.items():
        rival = holdout.search(plainer)
        if rival is None:
            continue
        is_simpler = _complexity(rival.search) < _complexity(search) and _is_low_rank(rival.search)
        if is_simpler:
            # A few entries have a standard error so large that it would excuse any loss.
            margin = Margin(-tuning.TIE, standard_errors=-1, error_ratio=1 + tuning.PROGRESS)
        elif cramped:
            margin = Margin()
        else:
            # No gain would make up for a model that is no simpler.
            margin = Margin(np.inf)
        errors = in_units_of(search, rival.search.best.residuals, rival.search)
        outcome = challenge(errors, search.best.residuals, search.validation, margin)
        # Errors at the level of rounding are as good as any.
        is_exact = rival.search.trials.is_exact(rival.search.best)
        won = outcome.won or (is_exact and is_simpler)
        line = trial(change, outcome.error_ratio, won)
        if won:
            return rival, [*tried, line | {"verdict": "kept as simpler"}]
        if not is_simpler:
            line["verdict"] = "not simpler"
        tried.append(line)
    return best, tried


def _is_low_rank(search: Search) -> bool:
    """Whether a few components leave only noise."""
    best = search.best
    if search.trials.is_exact(best):
        return True
    train = search.validation.trains[0]
    if 2 * best.rank >= fibre_count(train) or fades_into_noise(search.trials, best):
        return False
    if search.clear_rank:
        return True
    # Noise is about as large on the training entries as on the validation entries.
    entries = train.some(tuning.SMALL_SAMPLE)
    training_residuals = entries.values - model_at(best.models[0], entries.indices.T)
    return robust_spread(best.residuals) < tuning.CLIFF * robust_spread(training_residuals)


def _complexity(search: Search) -> tuple[int, bool]:
    """Return the number of components and, to break a tie, whether slices have own scales."""
    n_components = search.best.rank + int(search.standardized.centred)
    return n_components, search.structure.units.mode is not None
