"""Whether noisy data, such as ratings, are better fitted by offsets and a CP model of the rest."""

import numpy as np

from ... import _tuning as tuning
from ..._enr.path.descent import Pace
from ..._enr.path.search import Search, follow_path
from ..._observations import Partitioned
from ..._typing import Modes
from ..._validation import Margin, challenge
from ..._validation.offsets import Offsets
from ..report import Tried, trial
from ..task import Task


def _is_noisy(search: Search) -> bool:
    return search.best.spread > tuning.NOISY * search.validation.variation


def offsets_by_split(task: Task, search: Search) -> list[Offsets]:
    """Fit offsets to each split's training data, if they are worth comparing with."""
    asked = task.settings.offsets
    if asked is False:
        return []
    could_win = asked or _is_noisy(search)
    # The report on a long table has them as a baseline in any case. Rough ones will do for that.
    if not (could_win or task.on_keys):
        return []
    ordered = search.structure.ordered
    return [Offsets.fit(train, ordered, rough=not could_win) for train in search.validation.trains]


def _are_promising(search: Search, offsets: list[Offsets]) -> bool:
    """Whether the settings leave room for offsets, and they alone come near the CP model."""
    settings = search.settings
    if settings.max_rank is not None or settings.nonnegative or search.structure.units.mode == 0:
        return False
    if search.path.stopped_growing or not _is_noisy(search):
        return False
    pairs = zip(offsets, search.validation.tests, strict=True)
    errors = np.concatenate([test.values - own.at(test.indices) for own, test in pairs])
    return search.validation.spread(errors) < tuning.OFFSETS_NEAR * search.best.spread


def _search_the_rest(
    task: Task, search: Search, offsets: list[Offsets], additive_modes: Modes
) -> Search:
    """Follow the path again, on what the offsets leave."""
    standardized = search.standardized.minus_fitted_offsets(additive_modes)
    offsets = [each._replace(additive_modes=additive_modes) for each in offsets]
    validation = search.validation.minus(offsets)
    rank_limit = standardized.rank_limit(task.settings)
    is_futile = search.path.growth_is_futile
    return follow_path(task, standardized, validation, rank_limit, is_futile, Pace.fine())


def try_offsets(task: Task, search: Search, offsets: list[Offsets]) -> tuple[Search, list[Tried]]:
    """Return the best search with or without each split's `offsets`, and what was tried."""
    asked = task.settings.offsets
    if not offsets or not (asked or _are_promising(search, offsets)):
        return search, []

    validation = search.validation
    rivals: dict[str, Modes] = {"damped offsets": ()}
    if task.on_keys and not isinstance(search.standardized.data, Partitioned):
        # A key whose offsets are noise probably has no interactions either, and would only thin
        # out those of the others. Two modes must remain to interact.
        most = len(search.structure.order) - 2
        modes = offsets[0].uninformative(validation.trains[0])[:most]
        if modes:
            names = ", ".join(f"{{{mode}}}" for mode in modes)
            rivals[f"no interactions with {names}"] = tuple(modes)

    best = search
    tried = []
    for change, additive_modes in rivals.items():
        rival = _search_the_rest(task, search, offsets, additive_modes)
        margin = Margin(tuning.TIE)
        outcome = challenge(rival.best.residuals, best.best.residuals, validation, margin)
        required = bool(asked) and not additive_modes
        won = required or outcome.won
        tried.append(trial(change, outcome.error_ratio, won))
        if won:
            best = rival
    return best, tried
