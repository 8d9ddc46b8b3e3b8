"""Rows with no dates may be a sorted table, whose blocks of like rows are no faults.

No statistic tells such a table from a noisy record. So the less alike the neighbouring rows are,
the further a long fault must also be from what the rest of its rows implies. A smooth record,
or one with dates, leaves nothing in doubt.
"""

import numpy as np
from scipy.stats import rankdata

from .._enr.robust.noise import ALARM
from .._filling.categories import Categories
from .._filling.fillers.rows import count_values
from .._typing import Array
from .detectors.base import below_alarm
from .rows import SUSPECT, RowDetector
from .series import KINDS, Findings
from .windows import Runs, packed, quantile, without_repeats

# The median distance between two random places on a line of length 1.
_BY_CHANCE = 1 - 0.5**0.5
# A block of like rows can pass for a fault of these kinds.
_LIKE_BLOCKS = [KINDS.index(kind) for kind in ("stretch", "drift", "noisy")]


def doubt_of_order(table: Array) -> float:
    """Return how far a typical column moves from row to row: 0 if smoothly, and 1 if at random.

    Repeats do not count, since the rows of a group share their traits in any order.
    """
    changing = packed(without_repeats(table[None]))[0]
    counts = count_values(changing)
    ranks = rankdata(changing, axis=0, nan_policy="omit") / counts.clip(1)
    steps = quantile(abs(np.diff(ranks, axis=0))[None], 0.5)[0, 0]
    moves = counts > 1
    return min(float(np.median(steps[moves])) / _BY_CHANCE, 1) if moves.any() else 0.0


def confirmed(
    findings: Findings,
    table: Array,
    categories: Categories | None,
    detector: RowDetector,
    doubt: float,
) -> Findings:
    """Take back each long fault that its rows do not bear out as far as the `doubt` demands."""
    if not doubt:
        return findings
    flagged = (abs(findings.scores) > ALARM) & np.isin(findings.kinds, _LIKE_BLOCKS)
    rows = np.flatnonzero(flagged.any(axis=1))
    if not len(rows):
        return findings
    by_row = np.zeros(table.shape)
    own_categories = None if categories is None else categories.take(rows)
    by_row[rows] = detector.examine(table[rows], own_categories).scores

    runs = Runs(flagged[None], ~np.isnan(table)[None])
    mean_squares = runs.mean(runs.take(by_row[None]) ** 2)
    is_plausible = runs.put(mean_squares < (SUSPECT * doubt) ** 2)[0]
    scores = np.where(flagged & is_plausible, below_alarm(findings.scores), findings.scores)
    return findings._replace(scores=scores)
