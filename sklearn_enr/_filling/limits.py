"""Bounds on what is filled or predicted."""

import operator
from dataclasses import dataclass

import numpy as np

from .._backend import backend_of
from .._observations import Entries
from .._stored import stored
from .._typing import Array, Tensor
from .units import slices_of

# Values have piled up against an extreme if this many, and this share of them, equal it.
# Rounding alone makes a few ties.
_PILE_COUNT, _PILE_SHARE = 10, 0.005
# The ceilings of shares and of percentages.
_CEILINGS = (1.0, 100.0)


def natural_ceiling(values: Array) -> float:
    """The bound that some values show they cannot exceed; infinite if they show none.

    The largest value is no bound in itself, since a gap may hide a larger one.
    """
    if not len(values):
        return np.inf
    top = float(values.max())
    if np.count_nonzero(values == top) >= max(_PILE_COUNT, _PILE_SHARE * len(values)):
        return top
    if top <= 0:
        return 0.0
    ceilings = [ceiling for ceiling in _CEILINGS if top <= ceiling]
    if ceilings and values.min() >= 0:
        # It must be nearer than a tail as long as the top twentieth would stop.
        return ceilings[0] if ceilings[0] - top <= top - np.quantile(values, 0.95) else np.inf
    return np.inf


def natural_bounds(entries: Entries, mode: int | None, length: int) -> tuple[Array, Array]:
    """The lower and upper bound of each slice of `mode`, or of all the entries."""
    slices = slices_of(entries.indices, mode)
    order = np.argsort(slices, kind="stable")
    groups = np.split(entries.values[order], np.searchsorted(slices[order], np.arange(1, length)))
    low, high = ([natural_ceiling(sign * group) for group in groups] for sign in (-1, 1))
    return 0.0 - np.array(low), np.array(high)


@stored("limits")
@dataclass(frozen=True)
class Limits:
    """A bound for each slice of `mode`, or one for all."""

    mode: int | None
    low: Array
    high: Array
    found: tuple[bool, bool] = (False, False)
    """Which of the two were read off the data, and so give way to new data that cross them."""

    @classmethod
    def none(cls) -> "Limits":
        return cls(None, np.full(1, -np.inf), np.full(1, np.inf))

    def clip(self, fills: Tensor, values: Tensor, together: bool) -> Tensor:
        """Bound the `fills` for some samples, whose observed `values` may refute a found bound.

        Unless the samples come `together`, each refutes it only for itself.
        """
        backend = backend_of(fills)
        shape = [-1 if mode == self.mode else 1 for mode in range(fills.ndim)]
        axes = tuple(j for j in range(0 if together else 1, fills.ndim) if j != self.mode)
        for bounds, found, sign in zip((self.low, self.high), self.found, (-1, 1), strict=True):
            bound = backend.cast_like(backend.send(bounds.reshape(shape)), fills)
            passes = operator.gt if sign > 0 else operator.lt
            if not (np.isfinite(bounds).any() and (beyond := passes(fills, bound)).any()):
                continue
            if found:
                crossed = passes(values, backend.cast_like(bound, values))
                beyond = beyond & ((crossed.sum(axes, keepdims=True) if axes else crossed) == 0)
            fills = backend.xp.where(beyond, bound, fills)
        return fills

    def clip_at(self, predictions: Array, slices: Array | int) -> Array:
        """Bound predictions in these slices of `mode`. Slice -1 gets the loosest bounds."""
        low, high = np.append(self.low, self.low.min()), np.append(self.high, self.high.max())
        return predictions.clip(low[slices], high[slices])
