"""Undoing the standardization of data that turn out not to need it.

Centring adds components to exactly low-rank data, and scaling weighs even noise unevenly. Neither
shows until a model has been fitted. So a model that looks exact gets a rival in plainer units.
"""

from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._models.scaling import measure_slices, slices_of
from .._observations import Fold, Units, model_at
from .._validation import robust_spread
from .path import fibre_count
from .pruning import fades, is_as_good
from .search import Found


def _leaves_only_noise(found: Found) -> bool:
    """Whether the errors on the training entries are about as large as those in validation."""
    search, trial, _ = found
    train = search.validation.trains[0]
    entries = train.sample(Fold(0, min(1, tuning.SMALL_SAMPLE / train.count)))
    residuals = entries.values - model_at(trial.models[0], entries.indices.T)
    alike = robust_spread(trial.residuals) < tuning.CLIFF * robust_spread(residuals)
    return alike or search.trials.is_exact(trial)


def _shares_one_noise(found: Found) -> bool:
    """Whether the standardized slices' errors are more alike in the data's own units."""
    search, trial, _ = found
    mode, _, scales = search.working.units
    entries = search.validation.entries._replace(values=trial.residuals)
    errors = measure_slices(entries, mode, len(scales), robust=True).scales
    logs, scales = np.log(errors[errors > 0]), scales[errors > 0]
    return len(logs) > 1 and bool(np.var(logs + np.log(scales)) < np.var(logs))


def _is_cramped(found: Found) -> bool:
    """Under a tight `max_rank`, the centres may not be worth their component."""
    return found.search.working.centred and found.trial.rank == found.search.settings.max_rank


def plainer_units(found: Found) -> Units | None:
    """The units that deserve a search of their own, if any do."""
    search, trial, _ = found
    working = search.working
    mode, centres, scales = working.units
    if mode is None and not working.centred:
        return None
    if not _is_cramped(found):
        if fades(search.trials, trial):
            return None
        if any(search.settings.smooth) and not _leaves_only_noise(found):
            return None
    if mode is None or _shares_one_noise(found):
        return Units(None, np.zeros(1), np.ones(1))
    return Units(mode, 0 * centres, scales / working.scale) if working.centred else None


def prefers_plainer(plain: Found, found: Found) -> bool:
    """Whether `plain` is a simpler, low-rank model that predicts as well in `found`'s units."""
    old, new = found.search.working.units, plain.search.working.units
    indices = found.search.validation.entries.indices
    ratios = new.scales[slices_of(indices, new.mode)] / old.scales[slices_of(indices, old.mode)]
    compared = replace(plain.trial, residuals=plain.trial.residuals * ratios)
    if _is_cramped(found) and found.search.trials.gain(compared, found.trial).mean > 0:
        return True
    smaller = plain.trial.rank < found.trial.rank + found.search.working.centred
    if plain.search.trials.is_exact(plain.trial):
        return smaller or not found.search.trials.is_exact(found.trial)
    simpler = smaller or new.mode != old.mode
    # Among a handful of variables, a cliff can be chance.
    low_rank = 2 * plain.trial.rank < fibre_count(found.search.working.data)
    structured = low_rank and (plain.clear_rank or _leaves_only_noise(plain))
    return simpler and structured and is_as_good(found.search.trials, compared, found.trial)
