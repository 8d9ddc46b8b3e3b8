"""The mean of each series as a filler, which is all that can be said of noise."""

from dataclasses import dataclass, replace

import numpy as np

from ..._backend import backend_of, find_gaps
from ..._stored import stored
from ..._typing import Array, Tensor
from .base import Filler, FillerInput, Hints, Proposal


def _means(values: Tensor, mode: int) -> Tensor:
    """Average along a mode. A series with no observation gets NaN."""
    xp = backend_of(values).xp
    counts = (~find_gaps(values)).sum(axis=mode, keepdims=True)
    sums = xp.nansum(values, axis=mode, keepdims=True)
    return xp.where(counts > 0, sums / counts.clip(1), np.nan)


@stored("mean filler")
@dataclass(frozen=True)
class Mean(Filler):
    """A series runs along the longest ordered mode, or else along the samples."""

    prior = 0.1

    mode: int
    means: Array | None = None
    """The means over the samples. Those along any other mode come from each sample itself."""

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        mode = int(np.argmax(np.multiply(data.model.ordered, data.model.shape)))
        return [Proposal("mean", [cls(mode)])]

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "Mean":
        if self.mode > 0:
            return self
        return replace(self, means=data.backend.fetch(_means(data.tensor, 0)))

    def fill(self, data: FillerInput, rough: bool = False) -> Tensor:
        backend = data.backend
        means = _means(data.tensor, self.mode) if self.means is None else backend.send(self.means)
        return backend.xp.broadcast_to(means, data.shape)

    def adapt(self, mode: int, data: FillerInput | None) -> "Mean | None":
        if self.mode > 0 or mode == 0:
            return self
        return None if data is None else self.learn(data, np.random.default_rng(0), rounds=1)

    def describe(self) -> str:
        return "the mean"
