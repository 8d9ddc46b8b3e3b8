"""A table of events, in the caller's labels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._outliers.events import Events
from .._typing import Array


def event_table(
    events: Events, mode: int, labels_at: Callable[[int, Array], Any]
) -> dict[str, Any]:
    """For `events` along `mode`."""
    peaks = events.peaks
    others = [j for j in range(peaks.indices.shape[1]) if j != mode]
    labels = [labels_at(j, peaks.indices[:, j]) for j in others]
    series = labels[0]
    if len(others) > 1:
        series = np.fromiter(zip(*(each.tolist() for each in labels), strict=True), object)
    return {
        "series": series,
        "start": labels_at(mode, events.starts),
        "end": labels_at(mode, events.ends),
        "kind": events.kinds,
        "score": peaks.scores,
        "observed": peaks.observed,
        "expected": peaks.expected,
    }
