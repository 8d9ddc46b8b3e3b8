"""Folds shaped like the data's own gaps.

The mask of gaps is rolled by a random offset, and the observed entries under it are held out. That
copies outages, blackouts, clouds, missing fibres and their mixtures alike. It is then thinned in
patches as large as the gaps, so that thinning does not turn a long gap into many short ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import _tuning as tuning
from .._observations import Fold, Observations
from .._observations.folds import MOST_STENCIL_CELLS, StencilFold
from .._typing import Array

_MOST_TIED_COLUMNS = 500
# Two columns go missing together if their gaps have this correlation, and so many are shared.
_TIED = 0.7
_FEWEST_SHARED = 8


def random_box(
    shape: Sequence[int], most_cells: float, seed: int, long: Sequence[int] = ()
) -> tuple[slice, ...]:
    """Return the whole tensor, or a random part of it with no more cells than that.

    Its sides are about equal, or four times as `long` in the modes named.
    """
    sides = list(shape)
    units = [4 if mode in long else 1 for mode in range(len(shape))]
    while math.prod(sides) > most_cells:
        sides[int(np.argmax(np.subtract(sides, 1) / units))] //= 2
    starts = np.random.default_rng(seed).integers(np.subtract(shape, sides) + 1).tolist()
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def _chance(seen: Array, ordered: Sequence[bool]) -> Array:
    """Return each cell's chance to be observed, if gaps fell at each unordered slice's rate."""
    overall = np.float32(seen.mean())
    chance = np.full([1] * seen.ndim, overall)
    for mode in np.flatnonzero(np.logical_not(ordered)):
        others = tuple(j for j in range(seen.ndim) if j != mode)
        chance = chance * (seen.mean(others, np.float32, keepdims=True) / overall)
    return np.minimum(chance, 1, out=chance)


def _correlation(surprise: Array, mode: int, lag: int) -> float:
    """Return the mask's autocorrelation. At lag 1 it is about the share of gaps in runs."""
    length = surprise.shape[mode]
    energy = float(np.vdot(surprise, surprise))
    if lag >= length or not energy:
        return 0.0
    lines = surprise.reshape(math.prod(surprise.shape[:mode]), -1)
    shift = lag * (lines.shape[1] // length)
    product = float(np.einsum("ij,ij->", lines[:, shift:], lines[:, :-shift]))
    return product * length / (length - lag) / energy


def _reach(surprise: Array, mode: int) -> int:
    """Return the lag, rounded up generously, beyond which a gap says nothing about another."""
    lag = 1
    while _correlation(surprise, mode, lag) > tuning.GAP_CORRELATION:
        lag *= 2
    return 1 if lag == 1 else min(2 * lag, surprise.shape[mode])


def _patch(surprise: Array) -> list[int]:
    return [_reach(surprise, mode) for mode in range(surprise.ndim)]


def _inside_gaps(gaps: Array, present: Array, ordered: Sequence[bool]) -> Array:
    """Mark the cells that are not `present`, and whose nearest present cells are all `gaps`.

    An outage goes on across an absent row. If its copy had a hole there, the reading in that hole
    would make two short gaps of one long one.
    """
    is_between_gaps = np.zeros(gaps.shape, bool)
    is_beside_a_reading = np.zeros(gaps.shape, bool)
    for mode in np.flatnonzero(ordered).tolist():
        before = _follows_a_gap(gaps, present, mode)
        after = np.flip(_follows_a_gap(np.flip(gaps, mode), np.flip(present, mode), mode), mode)
        is_between_gaps |= before & after
        is_beside_a_reading |= ~(before & after) & present.any(axis=mode, keepdims=True)
    return ~present & is_between_gaps & ~is_beside_a_reading


def _follows_a_gap(gaps: Array, present: Array, mode: int) -> Array:
    """Mark the cells at which the latest `present` cell along a `mode` is one of the `gaps`."""
    steps: Array = np.indices(gaps.shape, np.int32, sparse=True)[mode]
    latest = np.maximum.accumulate(np.where(present, steps, 0), axis=mode)
    return np.take_along_axis(gaps, latest, mode)


def _too_large(patch: Sequence[int], shape: Sequence[int]) -> bool:
    return math.prod(patch) > max(math.prod(shape) / tuning.FEWEST_PATCHES, 1)


def _ties(seen: Array) -> tuple[int, ...]:
    """Label alike the columns that go missing together, as a value and its logarithm do.

    If one were held out alone, the other would give it away, and its bands would be far too narrow.
    """
    gaps = (~seen[seen.any(axis=1)]).astype(np.float32)
    shared = gaps.T @ gaps
    counts = shared.diagonal()
    covariances = shared - np.outer(counts, counts) / len(gaps)
    spreads = np.sqrt(covariances.diagonal().clip(0))
    is_tied = (covariances > _TIED * np.outer(spreads, spreads)) & (shared >= _FEWEST_SHARED)
    n_labels, labels = connected_components(is_tied, directed=False)
    return tuple(labels.tolist()) if n_labels < len(labels) else ()


@dataclass(frozen=True)
class GapShape:
    """The size of the gaps in each mode, called a `patch`, and their `mask` unless scattered."""

    patch: tuple[int, ...]
    mask: Array | None = None
    fixed_mode: int | None = None
    ties: tuple[int, ...] = ()
    """The `Fold.ties` of scattered gaps that some columns share."""

    @property
    def scattered(self) -> bool:
        return self.mask is None

    @classmethod
    def of(
        cls,
        data: Observations,
        ordered: Sequence[bool],
        variables: int | None,
        seed: int,
        least_clumped: float = 0,
        present: Array | None = None,
    ) -> "GapShape":
        """Measure the shape of the gaps. Each slice of the mode `variables` keeps its own.

        They count as scattered unless a share `least_clumped` of them come in runs. Cells that are
        not `present` are no gaps.
        """
        scattered = cls((1,) * len(data.shape))
        if data.count == data.size:
            return scattered
        box = random_box(data.shape, MOST_STENCIL_CELLS, seed)
        seen = data.mask(box)
        if not seen.any():
            return scattered
        if present is None:
            chance = _chance(seen, ordered)
        else:
            present = np.broadcast_to(present, data.shape)[box]
            # A cell that is not present is no surprise, and says nothing of its slices' rates.
            by_rate = _chance(seen, ordered) / _chance(present, ordered).clip(1e-6)
            chance = present * by_rate.clip(max=1)
        if least_clumped and all(
            _correlation(seen - chance, mode, 1) < least_clumped for mode in range(seen.ndim)
        ):
            return scattered
        patch = _patch(seen - chance)
        if _too_large(patch, seen.shape):
            # Cells that no sample holds, such as land on a map of the sea, are not gaps to copy.
            inside = seen.any(0, keepdims=True)
            chance = np.minimum(chance / np.float32(inside.mean()), 1) * inside
            patch = _patch(seen - chance)
        while _too_large(patch, data.shape):
            patch[int(np.argmax(patch))] //= 2
        gaps = ~seen & (chance > 0)
        if present is not None:
            gaps |= _inside_gaps(gaps, present, ordered)
        if max(patch) > 1 and gaps.any():
            return cls(tuple(patch), gaps, variables)
        has_columns = seen.ndim == 2 or variables == seen.ndim - 1
        if has_columns and seen.shape[-1] == data.shape[-1] <= _MOST_TIED_COLUMNS:
            return replace(scattered, ties=_ties(seen.reshape(-1, seen.shape[-1])))
        return scattered

    def fold(self, seed: int, share: float, number: int) -> Fold:
        """Return the `number`-th subset of about `share` of the entries."""
        if self.mask is None:
            return Fold(seed, share, number, ties=self.ties)
        rng = np.random.default_rng([seed, number])
        modes = tuple(range(self.mask.ndim))
        stencil = np.zeros_like(self.mask)
        covered = 0.0
        # A few gaps are copied several times over, to hold out enough.
        for _ in range(tuning.MOST_ROLLS):
            offsets = rng.integers(self.mask.shape) * [mode != self.fixed_mode for mode in modes]
            stencil |= np.roll(self.mask, offsets, modes)
            covered = np.count_nonzero(stencil & ~self.mask) / np.count_nonzero(~self.mask)
            if covered > share:
                break
        kept = share / max(covered, share * (1 + 1e-9))
        kept = min(kept, tuning.MOST_OF_A_VARIABLE / self._share_of_variables(stencil))
        return StencilFold(int(rng.integers(2**31)), kept, patch=self.patch, stencil=stencil)

    def _share_of_variables(self, stencil: Array) -> float:
        """Return the share of its own variable's entries that a typical entry is covered with."""
        assert self.mask is not None
        others = tuple(mode for mode in range(self.mask.ndim) if mode != self.fixed_mode)
        covered = np.count_nonzero(stencil & ~self.mask, axis=others)
        observed = np.count_nonzero(~self.mask, axis=others)
        return max(np.sum(covered**2 / np.maximum(observed, 1)) / max(np.sum(covered), 1), 1e-9)

    def groups(self, indices: Array) -> Array:
        """Number the patches consecutively, since the errors of a patch's entries move together."""
        if self.mask is None:
            return np.arange(len(indices))
        codes = np.zeros(len(indices), np.int64)
        for column in (indices // self.patch).T:
            codes = codes * (int(column.max(initial=0)) + 1) + column
        return np.unique(codes, return_inverse=True)[1]
