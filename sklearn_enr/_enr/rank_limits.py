"""How many components a tensor can need, and how many its entries can support."""

import math

from .. import _tuning as tuning
from .._observations import Observations


def fibre_count(data: Observations) -> int:
    """Count the fewest fibres that cover the tensor. No tensor needs more components."""
    return math.prod(data.extent) // max(data.extent)


def supported_rank(data: Observations) -> int:
    """Return about twice as many components as the observed entries can determine."""
    parameters_per_component = sum(data.extent)
    supported = tuning.FEWEST_CANDIDATES + 2 * data.count / parameters_per_component
    return int(max(1, min(fibre_count(data), supported, tuning.MOST_RANK)))
