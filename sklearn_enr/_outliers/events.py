"""From flagged entries to events: one for each fault, however many readings it spoils."""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .noise import ALARM
from .series import KINDS

# Flags with fewer readings than this between them are one event.
_NEAR = 2
# Runs of one sign are one event across a hole this many times as long as the shorter of them. A
# counter that misses half of the traffic is not flagged at night.
_BRIDGE = 3
# Scores from the low-rank part name no kind of fault. So many of their flags are a stretch.
_SHORTEST_STRETCH = 12


class Events(NamedTuple):
    """A row for each, by their first steps."""

    peaks: Array
    """The index of the entry with the largest score."""
    starts: Array
    ends: Array
    """The first and the last flagged step."""
    kinds: Array

    def take(self, which: Array) -> "Events":
        return Events(*(column[which] for column in self))

    def span(self, number: int, mode: int) -> tuple[int | slice, ...]:
        """The index of all the entries from an event's start to its end."""
        index: list[int | slice] = self.peaks[number].tolist()
        index[mode] = slice(self.starts[number], self.ends[number] + 1)
        return tuple(index)


def _spans(scores: Array) -> list[list[int]]:
    """The start and stop of each event in one series, which has no gaps."""
    flagged = abs(scores) > ALARM
    runs = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)
    spans: list[list[int]] = []
    for start, stop in runs.tolist():
        # A longer span can bridge a longer hole, so it may reach back over several.
        while spans:
            last_start, last_stop = spans[-1]
            hole = start - last_stop
            shorter = min(stop - start, last_stop - last_start)
            same_sign = scores[start] * scores[last_stop - 1] > 0
            if hole >= _NEAR and not (same_sign and hole < _BRIDGE * shorter):
                break
            start = spans.pop()[0]
        spans.append([start, stop])
    return spans


def find_events(
    scores: Array, kinds: Array, mode: int, in_order: bool, errors: Array | None = None
) -> Events:
    """Along `mode`. Unless its slices are `in_order`, each flagged entry is an event.

    The entries of a long fault often share one score. The largest of the `errors` is then its peak.
    """
    if errors is None:
        errors = scores
    flagged = abs(scores) > ALARM
    kinds = np.nan_to_num(kinds).astype(int)
    if not in_order:
        peaks = np.argwhere(flagged)
        return Events(peaks, peaks[:, mode], peaks[:, mode], np.array(KINDS)[kinds[flagged]])

    rows = []
    for series in np.argwhere(flagged.any(axis=mode)).tolist():
        line: tuple[Any, ...] = (*series[:mode], slice(None), *series[mode:])
        steps = np.flatnonzero(~np.isnan(scores[line]))
        for start, stop in _spans(scores[line][steps]):
            own = steps[start:stop]
            peak = own[np.lexsort([abs(errors[line][own]), abs(scores[line][own])])[-1]]
            kind = int(np.bincount(kinds[line][own][flagged[line][own]]).argmax())
            if KINDS[kind] == "spike" and flagged[line][own].sum() >= _SHORTEST_STRETCH:
                kind = KINDS.index("stretch")
            rows.append([own[0], own[-1], kind, *series[:mode], peak, *series[mode:]])
    table = np.array(sorted(rows), int).reshape(len(rows), 3 + scores.ndim)
    return Events(table[:, 3:], table[:, 0], table[:, 1], np.array(KINDS)[table[:, 2]])
