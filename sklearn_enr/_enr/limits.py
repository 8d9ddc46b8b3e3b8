"""Bounds on what is filled or predicted."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import backend_of
from .._observations import Entries, Fold, Observations, Partitioned
from .._stored import stored
from .._typing import Array, Tensor
from .units import along, slices_of

# Values have piled up against an extreme if this many, and this share of them, equal it.
# Rounding alone makes a few ties.
_PILE_COUNT = 10
_PILE_SHARE = 0.005
# The ceilings of shares and of percentages.
_CEILINGS = (1.0, 100.0)


def natural_ceiling(values: Array) -> float:
    """Return the bound that some values show they cannot exceed, or else infinity.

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
        # It must be nearer than a tail as long as the top twentieth would stop, and that tail must
        # be the shorter part of the way to it.
        tail_start = np.quantile(values, 0.95)
        if ceilings[0] - top <= top - tail_start and 2 * tail_start >= ceilings[0]:
            return ceilings[0]
    return np.inf


def natural_bounds(entries: Entries, mode: int | None, length: int) -> tuple[Array, Array]:
    """Return the lower and upper bound of each slice of `mode`, or of all the entries."""
    slices = slices_of(entries.indices, mode)
    order = np.argsort(slices, kind="stable")
    groups = np.split(entries.values[order], np.searchsorted(slices[order], np.arange(1, length)))
    # Subtracting from zero avoids a bound of minus zero.
    low = [0.0 - natural_ceiling(-group) for group in groups]
    high = [natural_ceiling(group) for group in groups]
    return np.array(low), np.array(high)


def whole_slices(entries: Entries, mode: int | None, length: int) -> Array | None:
    """Mark the slices of `mode` that hold only whole numbers, or return None if none does."""
    slices = slices_of(entries.indices, mode)
    n_fractions = np.bincount(slices, entries.values != entries.values.round(), length)
    whole = (n_fractions == 0) & (np.bincount(slices, minlength=length) >= _PILE_COUNT)
    return whole if whole.any() else None


@stored("limits")
@dataclass(frozen=True)
class Limits:
    """A bound for each slice of `mode`, or one for all."""

    mode: int | None
    low: Array
    high: Array
    found: tuple[bool, bool] = (False, False)
    """Which of the two were read off the data, and so give way to new data that cross them."""
    whole: Array | None = None
    """A mask of the slices that hold only whole numbers, if any does."""

    @classmethod
    def none(cls) -> "Limits":
        return cls(None, np.full(1, -np.inf), np.full(1, np.inf))

    def _sides(self) -> Iterator[tuple[Array, bool, Callable[[Any, Any], Any]]]:
        """Yield each bounded side's bounds, whether they were found, and what crosses them."""
        if np.isfinite(self.low).any():
            yield self.low, self.found[0], operator.lt
        if np.isfinite(self.high).any():
            yield self.high, self.found[1], operator.gt

    def clip(self, fills: Tensor, values: Tensor, together: bool) -> Tensor:
        """Bound the `fills` for some samples, whose observed `values` may refute a found bound.

        Unless the samples come `together`, each refutes it only for itself.
        """
        backend = backend_of(fills)
        first_pooled = 0 if together else 1
        pooled = tuple(mode for mode in range(first_pooled, fills.ndim) if mode != self.mode)
        for bounds, found, crosses in self._sides():
            bound = backend.cast_like(backend.send(along(bounds, self.mode, fills.ndim)), fills)
            beyond = crosses(fills, bound)
            if not beyond.any():
                continue
            if found:
                refutations = crosses(values, backend.cast_like(bound, values))
                if pooled:
                    refutations = refutations.sum(pooled, keepdims=True)
                beyond = beyond & (refutations == 0)
            fills = backend.xp.where(beyond, bound, fills)
        return fills

    def rounded(self, values: Array, indices: Array | None = None) -> Array:
        """Round a tensor, or the entries at `indices`, in the slices of whole numbers."""
        if self.whole is None:
            return values
        by_slice = self.low, self.high, self.whole
        if indices is None:
            low, high, whole = (along(each, self.mode, values.ndim) for each in by_slice)
        else:
            low, high, whole = (each[slices_of(indices, self.mode)] for each in by_slice)
        nearest = values.round()
        # A given bound need not be whole, and rounding must not cross it.
        nearest += (nearest < low) & (low <= values)
        nearest -= (nearest > high) & (high >= values)
        return np.where(whole, nearest, values)

    def clip_cells(self, fills: Array, indices: Array, data: Observations, together: bool) -> Array:
        """Bound the `fills` of the cells at `indices` in the samples of `data`, as `clip` does."""

        def scope(indices: Array) -> Array:
            """Label alike the cells for which one observation refutes a bound."""
            slices = slices_of(indices, self.mode)
            return slices if together else slices + len(self.low) * indices[:, 0]

        for bounds, found, crosses in self._sides():
            bound = bounds[slices_of(indices, self.mode)]
            beyond = crosses(fills, bound)
            # A cluster's entries are too many to fetch, so there the bounds stand.
            if found and beyond.any() and not isinstance(data, Partitioned):
                entries = data.sample(Fold(0, 1))
                refutes = crosses(entries.values, bounds[slices_of(entries.indices, self.mode)])
                beyond &= ~np.isin(scope(indices), scope(entries.indices[refutes]))
            fills = np.where(beyond, bound, fills)
        return fills

    def clip_at(self, predictions: Array, slices: Array | int) -> Array:
        """Bound predictions in these slices of `mode`. Slice -1 gets the loosest bounds."""
        low = np.append(self.low, self.low.min())
        high = np.append(self.high, self.high.max())
        return predictions.clip(low[slices], high[slices])
