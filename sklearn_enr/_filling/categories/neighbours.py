"""What the levels before and after a gap say about it.

A category is taken to keep its level from one step to the next with a chance, its *persistence*,
and otherwise to draw a new one by the levels' frequencies. That is a Markov chain, in which only
the nearest observation on each side matters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._typing import Array

# Even a level that never changed in fit may change.
_MOST_PERSISTENCE = 0.9999


class Timeline(NamedTuple):
    """The series that each row of a table belongs to, and the row's step in that series."""

    series: Array
    steps: Array

    def nearest(self, known: Array) -> Iterator[tuple[Array, Array]]:
        """Find the nearest `known` row before each row and then after it, and how far it is.

        The distance is infinite if its series has none.
        """
        forwards = np.lexsort((self.steps, self.series))
        for order in (forwards, forwards[::-1]):
            places = np.where(known[order], np.arange(len(order)), -1)
            latest = np.r_[-1, np.maximum.accumulate(places)[:-1]]
            rows = np.empty(len(order), int)
            rows[order] = np.where(latest >= 0, order[latest], -1)
            found = (rows >= 0) & (self.series[rows] == self.series)
            yield rows, np.where(found, abs(self.steps[rows] - self.steps), np.inf)


def persistence(codes: Array, frequencies: Array, timeline: Timeline) -> float:
    """Measure the persistence by how often an observed level equals the last one observed."""
    rows, distances = next(timeline.nearest(codes >= 0))
    pairs = (codes >= 0) & np.isfinite(distances)
    by_chance = float(frequencies @ frequencies)
    if not pairs.any() or by_chance == 1:
        return 0.0
    # Levels that are d steps apart agree with chance p^d + (1 - p^d) * by_chance.
    agreement = np.mean(codes[pairs] == codes[rows[pairs]])
    kept = max((agreement - by_chance) / (1 - by_chance), 0)
    return float(min(kept ** (1 / max(distances[pairs].mean(), 1)), _MOST_PERSISTENCE))


def likelihoods(
    codes: Array, wanted: Array, frequencies: Array, persistence: float, timeline: Timeline
) -> Array:
    """Return how much likelier its neighbours make each level, by (wanted row, level)."""
    result = np.ones((len(wanted), len(frequencies)))
    for rows, distances in timeline.nearest(codes >= 0):
        kept = persistence ** np.maximum(distances[wanted], 1)[:, None]
        is_neighbours_level = codes[rows[wanted], None] == np.arange(len(frequencies))
        result *= kept * is_neighbours_level / frequencies + 1 - kept
    return result
