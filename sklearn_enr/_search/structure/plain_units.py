"""Whether data that look exactly low-rank are simpler without their centres and scales.

Centres add components to such data, and scales weigh even noise unevenly. That shows only in a full
search. The simpler model then wins if it predicts as well.
"""

from dataclasses import replace

from ... import _tuning as tuning
from ..._enr.path.pruning import fades_into_noise
from ..._enr.path.search import Search
from ..._enr.rank_limits import fibre_count
from ..._enr.units import robust_spread
from ..._observations import model_at
from ..report import Tried, trial
from .candidates import Candidate, Holdout, in_units_of


def try_plainer_units(holdout: Holdout, best: Candidate) -> tuple[Candidate, list[Tried]]:
    """The first rival in plainer units that beats `best`, or else `best`; and what was tried."""
    proposal, search = best
    has_variables = proposal.variables is not None
    if search.path.stopped_growing or not (proposal.centred or has_variables):
        return best, []
    # Under a given `max_rank`, the centres take up a component that the data may need.
    cramped = proposal.centred and search.best.rank + 1 == search.settings.max_rank
    if not (cramped or _is_low_rank(search)):
        return best, []

    rivals = {"units as given": proposal._replace(variables=None, centred=False)}
    if proposal.centred and has_variables:
        rivals["no centres"] = proposal._replace(centred=False)
    tried = []
    for change, plainer in rivals.items():
        rival = holdout.search(plainer)
        if rival is None:
            continue
        won, outcome = _compare(change, rival.search, search, cramped)
        tried.append(outcome)
        if won:
            return rival, tried
    return best, tried


def _compare(change: str, rival: Search, best: Search, cramped: bool) -> tuple[bool, Tried]:
    """Whether the rival wins, and the line of the report that says so."""
    residuals = in_units_of(best, rival.best.residuals, rival)
    converted = replace(rival.best, residuals=residuals)
    as_good = rival.trials.is_exact(rival.best) or best.trials.is_as_good(converted, best.best)
    won = as_good and _complexity(rival) < _complexity(best) and _is_low_rank(rival)
    if cramped and not won:
        won = best.trials.gain(converted, best.best).mean > 0

    if won:
        verdict = "kept as simpler"
    elif as_good:
        verdict = "not simpler"
    else:
        verdict = "no gain"
    ratio = best.validation.error_ratio(residuals, best.best.residuals)
    return won, trial(change, ratio, won) | {"verdict": verdict}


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
    """The number of components and, to break a tie, whether slices have their own scales."""
    n_components = search.best.rank + int(search.standardized.centred)
    return n_components, search.structure.units.mode is not None
