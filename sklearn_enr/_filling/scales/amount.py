"""The factors that make the fills on a root scale add up to the true total.

Such a fill is near the median, and the median of a skewed variable is below its mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._enr.units import along
from ..._stored import stored
from ..._typing import Array
from ..adapting import Moved, carried
from .base import Scale


@stored("amount")
@dataclass(frozen=True)
class Amount(Scale):
    """The `sizes` are the shares by which the fills grow, measured from their `floors`."""

    name = "root"
    title = "an amount that adds up"
    replaces_root = False

    floors: Array

    def adapt(self, moved: Moved) -> "Amount":
        if self.mode is None or self.mode not in moved.slices:
            return self
        floors = carried(self.floors, moved.slices[self.mode], 0)
        return replace(super().adapt(moved), floors=floors)

    def to_means(self, centres: Array) -> Array:
        heights = centres - along(self.floors, self.mode, centres.ndim)
        return centres + along(self.sizes, self.mode, centres.ndim) * np.maximum(heights, 0)
