"""What is observed around an entry: along its fibres, and in its sample."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._models.blend import along
from .._models.interpolation import distance_to_observed
from .._observations import Units
from .._typing import Array


class Surroundings(NamedTuple):
    """Arrays that broadcast against each other, with one value for each entry."""

    fibres: list[Array]
    """For each mode, the steps to the nearest observation if it is ordered, and otherwise how many
    the fibre holds. Unordered samples are independent, so their count is left at zero."""
    counts: Array
    """How many entries of the sample are observed."""
    log_residuals: Array
    """The sum over those of log(floor + |the CP model's residual|), in each variable's scale."""

    @classmethod
    def in_tensor(
        cls, values: Array, low_rank: Array, units: Units, ordered: Sequence[bool], floor: float
    ) -> "Surroundings":
        """Around every cell of `values`, which has NaN in its gaps."""
        seen, rest = ~np.isnan(values), tuple(range(1, values.ndim))
        fibres = [np.zeros([1] * values.ndim, int)] * values.ndim
        for mode in range(values.ndim):
            if ordered[mode]:
                fibres[mode] = distance_to_observed(~seen, mode)
            elif mode:
                fibres[mode] = seen.sum(mode, keepdims=True)
        sizes = abs(values - low_rank)
        sizes /= along(units.scales, units.mode, values.ndim)
        sizes += floor
        logs = np.log(sizes, out=sizes).sum(rest, keepdims=True, where=seen)
        return cls(fibres, seen.sum(rest, keepdims=True), logs)

    def at(self, indices: Array) -> "Surroundings":
        """Those of a tensor, at some of its cells."""

        def pick(array: Array) -> Array:
            return array[tuple((indices % array.shape).T)]

        return Surroundings(list(map(pick, self.fibres)), *map(pick, self[1:]))
