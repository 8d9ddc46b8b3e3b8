"""Paired comparison of two models on the same validation entries."""

from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._typing import Array


class Gain(NamedTuple):
    """The share of the validation loss that one model saves over another."""

    mean: float
    error: float
    """Its standard error."""


def paired_gain(new: Array, old: Array, weights: Array, groups: Array) -> Gain:
    """Compare two models' residuals group by group, since a group's errors move together."""
    group_weights = np.bincount(groups, weights)
    new_sizes = np.sqrt(np.bincount(groups, weights * new**2) / group_weights)
    old_sizes = np.sqrt(np.bincount(groups, weights * old**2) / group_weights)

    # Under the squared error, the few worst groups would decide every comparison by chance.
    # Huber's loss counts them linearly.
    linear_share = min(tuning.TEMPERED_GROUPS / np.sqrt(len(group_weights)), 0.5)
    sizes = np.concatenate([new_sizes, old_sizes])
    place = int((1 - linear_share) * (len(sizes) - 1))
    width = float(np.partition(sizes, place)[place])
    if width == 0:
        width = np.inf

    shares = group_weights / group_weights.sum()
    old_loss = max(shares @ np.minimum(old_sizes, width) ** 2, 1e-100)
    saved = (_huber(old_sizes, width) - _huber(new_sizes, width)) / old_loss
    mean = float(shares @ saved)
    return Gain(mean, float(np.linalg.norm(shares * (saved - mean))))


def _huber(sizes: Array, width: float) -> Array:
    """The square up to `width`, and its tangent beyond."""
    clipped = np.minimum(sizes, width)
    return clipped * (2 * sizes - clipped)
