"""Paired comparison of two models on the same validation entries.

Every choice between two fills is one `challenge`. The choices differ only in the loss that
measures the errors, and in the `Margin` by which the new fill must win.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .. import _tuning as tuning
from .._typing import Array

_TINY = 1e-100


class Gain(NamedTuple):
    """The share of the validation loss that one model saves over another."""

    mean: float
    error: float
    """The standard error of that share."""


class Margin(NamedTuple):
    """What a new model must gain to win. Negative numbers let it win despite a small loss."""

    share: float = 0.0
    """The share of the loss that it must save."""
    standard_errors: float = 0.0
    """How many standard errors of the gain it must save beyond that share."""
    error_ratio: float = np.inf
    """The size of its errors must stay below this multiple of the old model's."""


class Outcome(NamedTuple):
    """The result of a `challenge`."""

    won: bool
    error_ratio: float
    """The typical size of the new errors, over that of the old ones."""


class GroupedLoss(Protocol):
    """Validation entries in groups whose errors move together, and a loss for those errors."""

    def spread(self, residuals: Array) -> float:
        """Return the typical size of the residuals."""

    def gain(self, new: Array, old: Array) -> Gain:
        """Return how much less the `new` residuals lose than the `old`."""


def challenge(new: Array, old: Array, groups: GroupedLoss, margin: Margin) -> Outcome:
    """Decide whether the `new` residuals beat the `old` ones by the `margin`."""
    gain = groups.gain(new, old)
    ratio = error_ratio(new, old, groups)
    gains_enough = gain.mean - margin.standard_errors * gain.error > margin.share
    return Outcome(bool(gains_enough and ratio < margin.error_ratio), ratio)


def error_ratio(new: Array, old: Array, groups: GroupedLoss) -> float:
    """Return the typical size of the `new` residuals, over that of the `old`."""
    return max(groups.spread(new), _TINY) / max(groups.spread(old), _TINY)


@dataclass(frozen=True)
class SquaredErrors:
    """Groups under the squared error, which suits fills that aim at the mean."""

    labels: Array
    """The group of each entry. The groups are numbered consecutively from zero."""

    def spread(self, residuals: Array) -> float:
        return float(np.sqrt(np.mean(residuals**2)))

    def gain(self, new: Array, old: Array) -> Gain:
        return paired_gain(new, old, np.ones(len(new)), self.labels)


@dataclass(frozen=True)
class AbsoluteErrors:
    """Groups under the absolute error, which suits fills that aim at the median."""

    labels: Array
    """The group of each entry."""

    def spread(self, residuals: Array) -> float:
        return float(abs(residuals).mean())

    def gain(self, new: Array, old: Array) -> Gain:
        ratio = error_ratio(new, old, self)
        # This is the usual standard error of a ratio of two sums over clusters.
        excess_by_group = np.bincount(self.labels, abs(new) - ratio * abs(old))
        error = np.linalg.norm(excess_by_group) / max(abs(old).sum(), _TINY)
        return Gain(1 - ratio, float(error))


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
    old_loss = max(shares @ np.minimum(old_sizes, width) ** 2, _TINY)
    saved = (_huber(old_sizes, width) - _huber(new_sizes, width)) / old_loss
    mean = float(shares @ saved)
    return Gain(mean, float(np.linalg.norm(shares * (saved - mean))))


def _huber(sizes: Array, width: float) -> Array:
    """Return the square of each size up to `width`, and the tangent of the square beyond."""
    clipped = np.minimum(sizes, width)
    return clipped * (2 * sizes - clipped)
