"""What is observed around an entry: along its fibres, and in its sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._enr.units import along
from ..._observations import Units
from ..._typing import Array


def depth(before: Array, after: Array) -> Array:
    """Return an entry's depth in a gap: the harmonic mean of the steps to each side's reading.

    Half of it is the variance there of a random walk that passes through both observations.
    """
    with np.errstate(divide="ignore"):
        return 2 / (1 / before + 1 / after)


def depths(seen: Array, mode: int) -> Array:
    """Return each cell's `depth` along `mode`: 0 if it is `seen`, infinite in an empty fibre."""
    places = along(np.arange(seen.shape[mode], dtype=np.float32), mode, seen.ndim)

    def since_last(seen: Array) -> Array:
        return places - np.maximum.accumulate(np.where(seen, places, -np.inf), mode)

    return depth(since_last(seen), np.flip(since_last(np.flip(seen, mode)), mode))


class Surroundings(NamedTuple):
    """What is observed around some entries, in arrays that broadcast against each other."""

    fibres: list[Array]
    """Each mode gives the entry's `depth` if it is ordered, and otherwise how many entries the
    fibre holds. Unordered samples are independent, so their count is left at zero."""
    counts: Array
    """How many entries of the sample are observed."""
    log_residuals: Array
    """The sum over those of log(floor + |the CP model's residual|), in each variable's scale."""

    @classmethod
    def in_tensor(
        cls, values: Array, low_rank: Array, units: Units, ordered: Sequence[bool], floor: float
    ) -> "Surroundings":
        """Measure the surroundings of every cell of `values`, which has NaN in its gaps."""
        seen = ~np.isnan(values)
        rest = tuple(range(1, values.ndim))
        fibres = [np.zeros([1] * values.ndim, int)] * values.ndim
        for mode in range(values.ndim):
            if ordered[mode]:
                fibres[mode] = depths(seen, mode)
            elif mode:
                fibres[mode] = seen.sum(mode, keepdims=True)
        sizes = values - low_rank
        np.abs(sizes, out=sizes)
        sizes /= along(units.scales, units.mode, values.ndim)
        sizes += floor
        logs = np.log(sizes, out=sizes).sum(rest, keepdims=True, where=seen)
        return cls(fibres, seen.sum(rest, keepdims=True), logs)

    @staticmethod
    def join(parts: Sequence["Surroundings"]) -> "Surroundings":
        """Join the surroundings of several lists of entries into one list."""
        fibres, counts, logs = zip(*parts, strict=True)
        by_mode = list(np.concatenate(fibres, axis=1))
        return Surroundings(by_mode, np.concatenate(counts), np.concatenate(logs))

    def at(self, indices: Array) -> "Surroundings":
        """Pick some cells out of the surroundings of a tensor."""

        def pick(array: Array) -> Array:
            return array[tuple((indices % array.shape).T)]

        return Surroundings(list(map(pick, self.fibres)), *map(pick, self[1:]))
