"""The penalty's weight on a scale that means the same for every tensor and regularizer.

A rank-one tensor of least-squares size sigma is worth keeping if, for some size s,

    density (sigma s - s^2 / 2) > weight penalty(s).

Noise of standard deviation v fits components of size about v sqrt(sum(shape) / share observed).
So the *noise level* of a weight is the v whose components it just removes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..._observations import Observations
from ...solvers._penalty import Penalty

_FRACTIONS = np.geomspace(1e-4, 1, 200)


def threshold_size(data: Observations, level: float, smoothness: Sequence[float] = ()) -> float:
    """Return the size of a component that fits only noise of standard deviation `level`."""
    freedom = float(sum(data.extent))
    for extent, strength in zip(data.extent, smoothness, strict=False):
        # A smooth vector has about one free value in every sqrt(1 + 4 strength).
        freedom -= extent - max(extent / math.sqrt(1 + 4 * strength), 1)
    return level * math.sqrt(freedom / data.observed_share)


def at_noise_level(penalty: Penalty, data: Observations, level: float) -> Penalty:
    """Return `penalty` with the weight that this noise level stands for."""
    sigma = threshold_size(data, level, penalty.smoothness)
    sizes = sigma * _FRACTIONS
    unit = replace(penalty, weight=1.0)
    gains = data.density * sizes * (sigma - sizes / 2)
    return replace(penalty, weight=float((gains / unit.costs(unit.balanced(sizes))).max()))


def noise_level_of(penalty: Penalty, data: Observations) -> float:
    """Invert `at_noise_level`, for levels within 1e-9 to 1e9."""

    def excess(log_level: float) -> float:
        return np.log(
            at_noise_level(penalty, data, 10**log_level).weight / max(penalty.weight, 1e-300)
        )

    if excess(-9) >= 0:
        return 1e-9
    if excess(9) <= 0:
        return 1e9
    return 10 ** brentq(excess, -9, 9, xtol=1e-6)
