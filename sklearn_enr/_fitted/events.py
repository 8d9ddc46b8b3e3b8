"""The faults that a robust fit finds, as a table in the caller's labels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import NUMPY, move
from .._filling.apply import Applied
from .._inputs.arrays.tensors import TensorInput
from .._outliers.events import Events, find_events
from .._outliers.flags import Flags
from .._typing import Array

# `RobustFilled.evidence` stacks so many arrays.
N_EVIDENCE = 4


def events_of(applied: Applied, source: TensorInput) -> dict[str, Any]:
    """List the events along the dated mode, or else the first ordered one, or else the samples."""
    ordered = applied.predictor.members[0].model.ordered
    ordered_modes = np.flatnonzero(ordered).tolist()
    dated_modes = [mode for mode in ordered_modes if mode in source.clocks()]
    mode = (dated_modes or ordered_modes or [0])[0]
    events = find_events(_flags(applied, source, mode), mode, ordered[mode])
    return event_table(events, mode, source.labels_at)


def _flags(applied: Applied, source: TensorInput, mode: int) -> Flags:
    """Find the flags at a cost that follows a panel's rows, and a Dask array's chunk by chunk."""
    if applied.follows_rows:
        indices, values = source.entries()
        return Flags.among(indices, applied.on_cells("evidence", indices, values).T, mode)
    evidence = applied.as_tensor("evidence", [N_EVIDENCE])
    if source.is_lazy:
        return Flags.in_chunks(evidence, mode)
    return Flags.in_tensor(np.moveaxis(move(evidence, NUMPY), 1, 0), mode)


def event_table(
    events: Events, mode: int, labels_at: Callable[[int, Array], Any]
) -> dict[str, Any]:
    """Return the columns of `outlier_events`, for `events` along `mode`."""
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
