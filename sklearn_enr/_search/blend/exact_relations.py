"""Whether the fills of a table are to keep the linear relations that its complete rows show.

Columns can look related and not be. Two meters that only rise lie nearly on one line, but each is
filled far better from its own neighbours. So a relation must do no harm to the validation entries.
"""

from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._filling.blend import Blend
from ..._filling.fillers.gaussian import GAUSSIAN, Gaussian
from ..._filling.relations import Relations, plausible_relations
from ..._filling.sums import find_sums
from ..._typing import Array
from ..._validation import AbsoluteErrors, Margin, challenge
from ..._validation.comparison import Outcome
from ..report import Tried, trial, was_kept
from .weighing import BlendTrials, WeighedBlend

# A relation is wanted for its own sake, so it need not gain. A true one does no harm.
_NO_CLEAR_HARM = Margin(-tuning.PROGRESS)
# The other columns leave less than this share of the variance of a total, despite their gaps.
_MOST_UNEXPLAINED = 0.3


def try_relations(trials: BlendTrials, plain: WeighedBlend) -> tuple[WeighedBlend, list[Tried]]:
    """Return the blend with the relations that earn their place, and what was tried."""
    assert trials.task.values is not None
    if len(trials.model.shape) != 2 or trials.model.ordered[1]:
        return plain, []
    table = trials.task.values()
    unexplained = _unexplained(table, plain.blend)
    suspects = np.argsort(unexplained, kind="stable")

    best = plain
    tried = []
    # The most exact relations come first, so that a true one does not fall with a false one.
    for relations in plausible_relations(table, suspects):
        best, line = _try(trials, best, relations)
        tried.append(line)
        if not was_kept(line):
            break

    kept = best.blend.relations
    is_free = np.ones(len(suspects), bool) if kept is None else ~kept.ties
    is_suspect = is_free & (unexplained < _MOST_UNEXPLAINED)
    sums = find_sums(table, np.flatnonzero(is_free), suspects[is_suspect[suspects]])
    if sums is not None:
        best, line = _try(trials, best, sums.beside(kept))
        tried.append(line)
    return best, tried


def _try(
    trials: BlendTrials, best: WeighedBlend, relations: Relations
) -> tuple[WeighedBlend, Tried]:
    """Judge some relations by the validation entries of the columns that they tie."""
    blend = replace(best.blend, relations=relations)
    rival = best._replace(blend=blend, predictions=trials.predict(blend, best.fills))
    own = relations.ties[trials.entries.indices[:, 1]]
    outcome = Outcome(won=True, error_ratio=1.0)
    if own.any():
        new = trials.errors(rival.predictions)[own]
        old = trials.errors(best.predictions)[own]
        outcome = challenge(new, old, AbsoluteErrors(trials.groups[own]), _NO_CLEAR_HARM)
    line = trial("keeping relations among columns", outcome.error_ratio, outcome.won)
    return rival if outcome.won else best, line


def _unexplained(table: Array, blend: Blend) -> Array:
    """Return the share of each column's variance that the others leave.

    With no Gaussian to tell, the fullest columns come first, since they have most complete rows.
    """
    gaussian = blend.fillers.get(GAUSSIAN)
    if isinstance(gaussian, Gaussian):
        return gaussian.unexplained
    return _MOST_UNEXPLAINED * np.isnan(table).mean(axis=0)
