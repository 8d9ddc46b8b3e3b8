"""Undoing the standardization of data that turn out not to need it.

Centring adds two components to exactly low-rank data, and scaling weighs even noise unevenly.
Neither shows until a model has been fitted, and then a few more iterations settle it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._models.scaling import measure_slices, slices_of
from .._observations import Units
from .pruning import at_clear_rank, is_as_good, merged
from .search import Search
from .trials import Trial
from .working import Working


def _plainer(working: Working) -> Iterator[Units]:
    """The units with less in them, plainest first."""
    mode, centres, scales = working.units
    if mode is not None or working.centred:
        yield Units(None, np.zeros(1), np.ones(1))
    if mode is not None and working.centred:
        yield Units(mode, 0 * centres, scales / working.scale)


def _shares_one_noise(search: Search, trial: Trial) -> bool:
    """Whether the standardized slices' errors are more alike in the data's own units."""
    mode, _, scales = search.working.units
    if mode is None:
        return False
    entries = search.validation.entries._replace(values=trial.residuals)
    errors = measure_slices(entries, mode, len(scales), robust=True).scales
    logs, scales = np.log(errors[errors > 0]), scales[errors > 0]
    return len(logs) > 1 and bool(np.var(logs + np.log(scales)) < np.var(logs))


def _carried_over(search: Search, other: Search, trial: Trial) -> Trial | None:
    """A trial's uncentred models, refitted in `other`'s units; None if they then do worse."""
    old, new = search.working, other.working
    indices = search.validation.entries.indices
    ratios = old.units.scales[slices_of(indices, old.units.mode)]
    ratios = ratios / new.units.scales[slices_of(indices, new.units.mode)]
    factor = other.validation.spread(trial.residuals * ratios) / (trial.spread or 1)
    level = max(trial.point.level * factor, other.validation.least_level)
    point = replace(trial.point, level=level, loss=trial.point.loss.scaled(factor or 1))
    models = [new.taken_in(old.given_out(model)) for model in trial.models]
    refitted = other.trials.fit(point, replace(trial, models=models))
    compared = replace(refitted, residuals=refitted.residuals / ratios)
    exact = other.trials.is_exact(refitted) and new.units.mode == old.units.mode
    return refitted if exact or is_as_good(search.trials, compared, trial) else None


def simplified(
    search: Search, best: Trial, search_in: Callable[[Units], Search] | None
) -> tuple[Search, Trial, bool]:
    """The search to go on with, its trial merged down to any clear rank, and whether there is one.

    `search_in` starts a search in other units. It is None if the user chose them.
    """
    working = search.working
    whole = [working.with_centre(model) for model in best.models]
    compressed = None if search.path.cut_short else at_clear_rank(search.trials, best, whole)
    smaller = compressed is not None and replace(best, models=compressed).rank <= best.rank
    # Under a tight max_rank, the centres may not be worth their component.
    cramped = best.rank == search.settings.max_rank
    one_noise = _shares_one_noise(search, best)
    if search_in is not None and (smaller or cramped or one_noise):
        # Without scales a robust loss would write off whole variables, unseen by validation.
        keep_scales = search.settings.robust and not one_noise
        plainer = (u for u in _plainer(working) if u.mode == working.units.mode or not keep_scales)
        for other in map(search_in, plainer):
            if trial := _carried_over(search, other, replace(best, models=compressed or whole)):
                clear = at_clear_rank(other.trials, trial, trial.models)
                if clear is not None or cramped:
                    search, best, compressed = other, trial, clear
                    break
    if compressed is not None and not search.working.centred:
        best = merged(search.trials, best, compressed)
    return search, best, compressed is not None
