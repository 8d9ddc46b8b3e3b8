"""Whether the fills of a table are to keep the linear relations that its complete rows show.

Columns can look related and not be. Two meters that only rise lie nearly on one line, but each is
filled far better from its own neighbours. So a relation must do no harm to the validation entries.
"""

from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._filling.fillers.mixture import MOST_COLUMNS
from ..._filling.relations import Relations, complete_rows, plausible_counts
from ..._typing import Array
from ..._validation import AbsoluteErrors, Margin, challenge
from ..report import Tried, trial
from .weighing import BlendTrials, WeighedBlend

# A relation is wanted for its own sake. It goes only if it does harm beyond chance, or much harm.
_NO_CLEAR_HARM = Margin(-tuning.PROGRESS, standard_errors=-2, error_ratio=1.5)


def try_relations(trials: BlendTrials, plain: WeighedBlend) -> tuple[WeighedBlend, list[Tried]]:
    """Return the blend with the relations that earn their place, and what was tried."""
    assert trials.task.values is not None
    shape = trials.model.shape
    if len(shape) != 2 or shape[1] > MOST_COLUMNS:
        return plain, []
    table = trials.task.values()
    rows = complete_rows(table)

    best = plain
    tried = []
    # The most exact relations come first, so that a true one does not fall with a false one.
    for count in plausible_counts(table[rows]):
        predictions = _cross_fitted(trials, plain, table, rows, count)
        new = trials.errors(predictions)
        old = trials.errors(best.predictions)
        outcome = challenge(new, old, AbsoluteErrors(trials.groups), _NO_CLEAR_HARM)
        tried.append(trial("keeping relations among columns", outcome.error_ratio, outcome.won))
        if not outcome.won:
            break
        blend = replace(plain.blend, relations=Relations.of(table[rows], count))
        best = plain._replace(blend=blend, predictions=predictions)
    return best, tried


def _cross_fitted(
    trials: BlendTrials, plain: WeighedBlend, table: Array, rows: Array, count: int
) -> Array:
    """Predict each validation entry under `count` relations that were learned without its row.

    The complete `rows` are dealt into two halves, and each half's relations serve the other half.
    Dropping every row that has a validation entry would leave a wide table with no complete row.
    """
    first = rows[::2]
    second = rows[1::2]
    predictions = []
    for half in (first, second):
        blend = replace(plain.blend, relations=Relations.of(table[half], count))
        predictions.append(trials.predict(blend, plain.fills))
    is_in_first = np.isin(trials.entries.indices[:, 0], first)
    return np.where(is_in_first, predictions[1], predictions[0])
