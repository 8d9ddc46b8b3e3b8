"""Flagged entries are joined into one event for each fault, however many readings it spoils."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .flags import Flags, series_order
from .series import KINDS

# Flags with fewer readings than this between them are one event.
_NEAR = 2
# Runs of one sign are one event across a hole this many times as long as the shorter of them. A
# counter that misses half of the traffic is not flagged at night.
_BRIDGE = 3
# Scores from the low-rank part name no kind of fault. So many of their flags are a stretch.
_SHORTEST_STRETCH = 12


class Events(NamedTuple):
    """A table with a row for each event, in the order of their first steps."""

    peaks: Flags
    """Each event's entry with the largest score."""
    starts: Array
    ends: Array
    """The first and the last flagged step."""
    kinds: Array

    def take(self, which: Array) -> "Events":
        return Events(
            self.peaks.take(which), self.starts[which], self.ends[which], self.kinds[which]
        )

    def span(self, number: int, mode: int) -> tuple[int | slice, ...]:
        """Return the index of all the entries from an event's start to its end."""
        index: list[int | slice] = self.peaks.indices[number].tolist()
        index[mode] = slice(self.starts[number], self.ends[number] + 1)
        return tuple(index)


def _spans(readings: Array, scores: Array) -> list[slice]:
    """Return each event's share of one series' flags, which are in order."""
    breaks = np.flatnonzero(np.diff(readings) > 1) + 1
    spans: list[slice] = []
    for start, stop in pairwise([0, *breaks.tolist(), len(readings)]):
        # A longer span can bridge a longer hole, so it may reach back over several.
        while spans:
            last = spans[-1]
            end = last.stop - 1
            hole = readings[start] - readings[end] - 1
            length = readings[stop - 1] - readings[start] + 1
            last_length = readings[end] - readings[last.start] + 1
            shorter = min(length, last_length)
            same_sign = scores[start] * scores[end] > 0
            if hole >= _NEAR and not (same_sign and hole < _BRIDGE * shorter):
                break
            start = spans.pop().start
        spans.append(slice(start, stop))
    return spans


def _kind(kinds: Array) -> int:
    """Return the kind of an event whose flags are of these `kinds`."""
    commonest = int(np.bincount(kinds).argmax())
    if KINDS[commonest] == "spike" and len(kinds) >= _SHORTEST_STRETCH:
        return KINDS.index("stretch")
    return commonest


def find_events(flags: Flags, mode: int, in_order: bool) -> Events:
    """Join flags along `mode`. Unless its slices are `in_order`, each flag is an event."""
    flags = flags._replace(kinds=flags.kinds.astype(int))
    if not in_order or not len(flags.scores):
        flags = flags.take(series_order(flags.indices, mode=-1))
        steps = flags.indices[:, mode]
        return Events(flags, steps, steps, np.array(KINDS)[flags.kinds])

    flags = flags.take(series_order(flags.indices, mode))
    series = np.delete(flags.indices, mode, axis=1)
    firsts = np.flatnonzero(np.diff(series, axis=0).any(axis=1)) + 1
    steps = flags.indices[:, mode]
    # The entries of a long fault often share one score. The furthest off is then its peak.
    errors = abs(flags.observed - flags.expected)
    rows = []
    for own in np.split(np.arange(len(steps)), firsts):
        for span in _spans(flags.readings[own], flags.scores[own]):
            event = own[span]
            peak = event[np.lexsort([errors[event], abs(flags.scores[event])])[-1]]
            rows.append([steps[event[0]], steps[event[-1]], _kind(flags.kinds[event]), peak])
    starts, ends, kinds, peaks = np.array(sorted(rows)).T
    return Events(flags.take(peaks), starts, ends, np.array(KINDS)[kinds])
