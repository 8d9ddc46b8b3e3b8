"""The loss on one residual, with the outlier minimized out.

    loss(r) = min over e of (r - e)^2 / 2 + weight |e|^exponent

The minimizing e is the outlier. It is zero up to a threshold, and r - e is the loss's derivative,
here called the influence. With exponent 1 this is Huber's loss.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compiling import compiled, kernel
from .._stored import stored
from .._typing import Array, Tensor

_NEWTON_STEPS = 3
_PIECE = 1024


def _unit_threshold(exponent: float) -> float:
    """Return the residual at which an outlier first pays, for weight 1."""
    if exponent == 1:
        return 1.0
    jump = (2 * (1 - exponent)) ** (1 / (2 - exponent))
    return jump + exponent * jump ** (exponent - 1)


@stored("loss")
@dataclass(frozen=True)
class Loss:
    """A loss: squared up to `threshold`, an outlier's penalty beyond, and flat past `cutoff`."""

    threshold: float = math.inf
    exponent: float = 1.0
    cutoff: float = math.inf

    @classmethod
    def from_weight(cls, weight: float, exponent: float) -> "Loss":
        return cls(_unit_threshold(exponent) * weight ** (1 / (2 - exponent)), exponent)

    def scaled(self, scale: float) -> "Loss":
        """Return the same loss for values that are `scale` times as large."""
        return Loss(self.threshold * scale, self.exponent, self.cutoff * scale)

    @property
    def robust(self) -> bool:
        return self.threshold < math.inf

    @property
    def weight(self) -> float:
        root = (self.threshold / _unit_threshold(self.exponent)) ** (1 - self.exponent / 2)
        return root * root

    def evaluate(self, residual: Tensor, xp: Any = np) -> tuple[Tensor, Tensor]:
        """Return the loss and the influence of each residual."""
        if not self.robust:
            return 0.5 * residual * residual, residual
        weight = self.weight
        q = self.exponent
        size = abs(residual)

        # Beyond the threshold, the size e of the outlier solves e + weight q e^(q - 1) = |r|.
        beyond = xp.clip(size, self.threshold, self.cutoff)
        if q == 1:
            outlier = beyond - weight
            power = xp.ones_like(outlier)
        else:
            # The left side is convex in e, so Newton's method falls from |r| to the root.
            outlier = beyond
            for _ in range(_NEWTON_STEPS):
                pull = weight * q * outlier ** (q - 1)
                outlier = outlier - (outlier + pull - beyond) / (1 + (q - 1) * pull / outlier)
            power = outlier ** (q - 1)

        # What the outlier leaves of a residual is the slope of its penalty.
        inside = size <= self.threshold
        kept = xp.where(inside, size, weight * q * power)
        penalty = xp.where(inside, 0.0, weight * power * outlier)
        losses = 0.5 * kept * kept + penalty
        return losses, xp.sign(residual) * kept * (size <= self.cutoff)

    def reweigh(self, residual: Tensor, xp: Any = np) -> tuple[Tensor, Tensor]:
        """Return the loss, and the w for which w r^2 / 2 plus a constant majorizes it there."""
        losses, influence = self.evaluate(residual, xp)
        inside = abs(residual) <= self.threshold
        return losses, xp.where(inside, 1.0, influence / xp.where(inside, 1.0, residual))

    def pull_model(self, values: Array, model: Array) -> float:
        """Add each residual's influence to `model` in place, and return the summed loss.

        This is `evaluate` fused with the residual, for contiguous NumPy arrays with NaN gaps.
        """
        nothing = np.empty(0, model.dtype)
        return self._fused(values, nothing, model, False)

    def weigh_model(self, values: Array, weights: Array, model: Array) -> float:
        """Replace `model` by `reweigh`'s weights times `weights`, and return the summed loss.

        Empty `weights` stand for ones, and a gap gets weight zero.
        """
        return self._fused(values, weights, model, True)

    def _fused(self, values: Array, weights: Array, model: Array, weigh: bool) -> float:
        parameters = map(float, (self.threshold, self.cutoff, self.weight, self.exponent))
        return _fused(values.reshape(-1), weights, model.reshape(-1), *parameters, weigh)


def _plain_fused(values: Array, weights: Array, model: Array, *parameters: Any) -> float:
    threshold, cutoff, _, q, weigh = parameters
    loss = Loss(threshold, q, cutoff)
    seen = ~np.isnan(values)
    residuals = np.where(seen, values.astype(float) - model, 0)
    method = loss.reweigh if weigh else loss.evaluate
    with np.errstate(over="ignore"):
        losses, result = method(residuals)
    if weigh:
        model[:] = result * seen
    else:
        model[:] = model + result
    if len(weights):
        model *= weights
        losses *= weights
    return float(losses.sum())


@kernel(_plain_fused)
def _fused(
    values: Array,
    weights: Array,
    model: Array,
    threshold: float,
    cutoff: float,
    weight: float,
    q: float,
    weigh: bool,
) -> float:
    """Do `Loss.weigh_model` if `weigh`, or else `Loss.pull_model`.

    Each step is a short loop over a piece that stays in cache, so that it vectorizes.
    """
    total = 0.0
    residuals = np.empty(_PIECE)
    pulls = np.empty(_PIECE)
    losses = np.empty(_PIECE)
    flagged = np.empty(_PIECE + 1, np.uint32)
    sizes = np.empty(_PIECE)
    outliers = np.empty(_PIECE)
    for start in range(0, len(values), _PIECE):
        given = values[start : start + _PIECE]
        out = model[start : start + _PIECE]

        # Begin with Huber's loss and influence. A gap is NaN, which alone differs from itself.
        for t in range(len(given)):
            residual = np.float64(given[t]) - out[t]
            residual = residual if residual == residual else 0.0
            pull = min(max(residual, -threshold), threshold)
            residuals[t] = residual
            pulls[t] = pull
            losses[t] = pull * (min(max(residual, -cutoff), cutoff) - 0.5 * pull)

        # A lower exponent changes only the entries beyond the threshold, so those are listed.
        if q < 1:
            count = 0
            for t in range(len(given)):
                flagged[count] = t
                count += abs(residuals[t]) > threshold
            for k in range(count):
                outliers[k] = sizes[k] = min(abs(residuals[flagged[k]]), cutoff)
            _shrink(sizes[:count], outliers[:count], weight, q)
            for k in range(count):
                t = flagged[k]
                pull = sizes[k]
                pulls[t] = math.copysign(pull, residuals[t])
                losses[t] = pull * (0.5 * pull + outliers[k] / q)
        if cutoff < np.inf:
            for t in range(len(given)):
                pulls[t] = pulls[t] if abs(residuals[t]) <= cutoff else 0.0

        # The weight that majorizes the loss is the influence over the residual.
        if weigh:
            for t in range(len(given)):
                ratio = pulls[t] / residuals[t] if abs(residuals[t]) > threshold else 1.0
                out[t] = ratio if given[t] == given[t] else 0.0
        else:
            for t in range(len(given)):
                out[t] += pulls[t]
        for t, factor in enumerate(weights[start : start + _PIECE]):
            out[t] *= factor
            losses[t] *= factor
        for t in range(len(given)):
            total += losses[t]
    return total


@compiled
def _shrink(sizes: Array, outliers: Array, weight: float, q: float) -> None:
    """Solve for `outliers` by Newton's method from `sizes`, and put their influences in `sizes`."""
    pulls = np.empty(len(sizes))
    for step in range(_NEWTON_STEPS + 1):
        if q == 0.5:
            for k in range(len(sizes)):
                pulls[k] = 0.5 * weight / math.sqrt(outliers[k])
        else:
            for k in range(len(sizes)):
                pulls[k] = q * weight * outliers[k] ** (q - 1)
        if step == _NEWTON_STEPS:
            break
        for k in range(len(sizes)):
            excess = outliers[k] + pulls[k] - sizes[k]
            outliers[k] -= outliers[k] * excess / (outliers[k] + (q - 1) * pulls[k])
    for k in range(len(sizes)):
        sizes[k] = pulls[k]


SQUARED = Loss()
