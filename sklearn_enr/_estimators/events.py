"""A table of events, in the caller's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.arrays.tensors import TensorInput
from .._outliers.events import find_events
from .._typing import Array


def event_table(
    source: TensorInput,
    ordered: Sequence[bool],
    scores: Array,
    kinds: Array,
    observed: Array,
    cleaned: Array,
) -> dict[str, Any]:
    """The arrays are shaped like the tensor. Events run along its dates, or its ordered mode."""
    ordered_modes = np.flatnonzero(ordered).tolist()
    dated_modes = [mode for mode in ordered_modes if mode in source.clocks()]
    mode = (dated_modes or ordered_modes or [0])[0]
    events = find_events(scores, kinds.astype(int), mode, in_order=ordered[mode])

    others = [j for j in range(scores.ndim) if j != mode]
    labels = [source.labels_at(j, events.peaks[:, j]) for j in others]
    series = labels[0]
    if len(others) > 1:
        series = np.fromiter(zip(*(each.tolist() for each in labels), strict=True), object)
    peaks = tuple(events.peaks.T)
    return {
        "series": series,
        "start": source.labels_at(mode, events.starts),
        "end": source.labels_at(mode, events.ends),
        "kind": events.kinds,
        "score": scores[peaks],
        "observed": observed[peaks],
        "expected": cleaned[peaks],
    }
