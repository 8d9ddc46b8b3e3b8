"""A table of events, in the caller's labels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._outliers.events import Events
from .._typing import Array


def event_table(
    events: Events, mode: int, evidence: Array, labels_at: Callable[[int, Array], Any]
) -> dict[str, Any]:
    """For `events` along `mode`. `evidence` is as `RobustFilled.evidence`, on axis 0."""
    scores, _, observed, cleaned = evidence
    others = [j for j in range(scores.ndim) if j != mode]
    labels = [labels_at(j, events.peaks[:, j]) for j in others]
    series = labels[0]
    if len(others) > 1:
        series = np.fromiter(zip(*(each.tolist() for each in labels), strict=True), object)
    peaks = tuple(events.peaks.T)
    return {
        "series": series,
        "start": labels_at(mode, events.starts),
        "end": labels_at(mode, events.ends),
        "kind": events.kinds,
        "score": scores[peaks],
        "observed": observed[peaks],
        "expected": cleaned[peaks],
    }
