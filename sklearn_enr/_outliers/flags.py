"""The entries that score beyond the alarm. They are few, even where the data fit in no memory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._enr.robust.noise import ALARM
from .._typing import Array


class Flags(NamedTuple):
    """A table of flagged entries. Its last four columns are as in `RobustFilled.evidence`."""

    indices: Array
    readings: Array
    """A running count of the observed entries in its series. Only differences mean anything."""
    scores: Array
    kinds: Array
    observed: Array
    expected: Array

    def take(self, which: Array) -> "Flags":
        return Flags(*(column[which] for column in self))

    @classmethod
    def in_tensor(cls, evidence: Sequence[Array] | Array, mode: int) -> "Flags":
        """Find the flags in four tensors of `evidence` on series along `mode`."""
        scores = evidence[0]
        flagged = abs(scores) > ALARM
        readings = np.cumsum(~np.isnan(scores), axis=mode, dtype=np.int32)[flagged]
        return cls(np.argwhere(flagged), readings, *(each[flagged] for each in evidence))

    @classmethod
    def among(cls, indices: Array, evidence: Array, mode: int) -> "Flags":
        """Find the flags among all the observed entries, from four rows of `evidence` on them."""
        order = series_order(indices, mode)
        flags = cls(indices[order], np.arange(len(order)), *evidence[:, order])
        return flags.take(abs(flags.scores) > ALARM)

    @classmethod
    def in_chunks(cls, evidence: Any, mode: int) -> "Flags":
        """Find the flags in a Dask array of whole samples, with the `evidence` on axis 1."""
        import dask

        tasks = [dask.delayed(_in_chunk)(chunk, mode) for chunk in evidence.to_delayed().flat]
        parts = []
        n_samples = 0
        n_readings = np.zeros(evidence.shape[2:], int)
        for (flags, counts), length in zip(dask.compute(*tasks), evidence.chunks[0], strict=True):
            indices = flags.indices.copy()
            indices[:, 0] += n_samples
            readings = flags.readings
            if mode == 0:
                # The series go on from the earlier chunks.
                readings = readings + n_readings[tuple(indices[:, 1:].T)]
                n_readings += counts
            parts.append(flags._replace(indices=indices, readings=readings))
            n_samples += length
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _in_chunk(chunk: Array, mode: int) -> tuple[Flags, Array | None]:
    """Return a chunk's flags, and how many readings each series has in it if `mode` is 0."""
    evidence = np.moveaxis(chunk, 1, 0)
    counts = np.count_nonzero(~np.isnan(evidence[0]), axis=0) if mode == 0 else None
    return Flags.in_tensor(evidence, mode), counts


def series_order(indices: Array, mode: int) -> Array:
    """Return the order that lists entries series by series, each along `mode`."""
    series = np.delete(indices, mode, axis=1)
    return np.lexsort([indices[:, mode], *series.T[::-1]])
