"""The variance of each coefficient of a Gaussian field, in few numbers and for any length.

A spectrum is a coarse table over all axes times a fine profile along each. The table lets each
eigenvector have its own time scale, and the profiles hold sharp lines, such as a daily cycle.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from ...._backend import NUMPY, Backend, backend_of
from ...._typing import Array, Tensor

# So many observations give a variance within a tenth.
_OBSERVED_PER_BIN = 200
# A slice of the table holds at least so many. The lowest cosine alone would be the mean, which is
# near zero in centred data but not in a later period.
_OBSERVED_PER_SLICE = 30
# More bins than this along an axis add nothing to its profile.
_MOST_BINS = 60
# A bin is drawn towards a separable table as if by this many coefficients.
_PRIOR_COUNT = 40
# One more step in a profile must gain this much log-likelihood.
_STEP_PENALTY = 4.0
# This share of the mean variance is added to each. It bounds the condition of the solve, which
# duplicated variables would make singular.
_FLOOR = 1e-4
# This keeps constant data from dividing by zero. Standardized data have variance 1.
TINY = 1e-12
# Alternating fits of a separable table settle in a few sweeps.
_SWEEPS = 4


class Spectrum(NamedTuple):
    """Variances as step functions of a coefficient's index. An axis' last edge is its length."""

    table: Array
    table_edges: list[Array]
    profiles: list[Array]
    profile_edges: list[Array]

    def variances(self, shape: Sequence[int], backend: Backend = NUMPY) -> Tensor:
        """Return the variances for a sample of `shape`, as means over bands of frequencies."""
        result = backend.send(self.table)
        for axis, n in reversed(list(enumerate(shape))):
            weights = _band_means(
                n, self.table_edges[axis], self.profile_edges[axis], self.profiles[axis]
            )
            result = _sparse_along(weights, result, axis)
        result += _FLOOR * result.mean() + TINY
        return backend.copy(result, np.float32)


def _sparse_along(matrix: sparse.sparray, tensor: Tensor, axis: int) -> Tensor:
    """Multiply each fibre along `axis` by a sparse `matrix`."""
    backend = backend_of(tensor)
    moved = backend.xp.moveaxis(tensor, axis, 0)
    product = backend.sparse_product(matrix, moved.reshape(len(moved), -1))
    return backend.xp.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)


def _band_means(n: int, table_edges: Array, profile_edges: Array, profile: Array) -> sparse.sparray:
    """Return the sparse matrix that takes the table's bins to `n` equal bands, by the profile."""
    # In units of 1 / (n * length) of the range of frequencies, every edge is an integer.
    length = int(table_edges[-1])
    grids = [np.arange(n + 1) * length, table_edges * n, profile_edges * n]
    cuts = np.sort(np.concatenate(grids), kind="stable")
    band, column, step = (np.searchsorted(grid[1:-1], cuts[:-1], "right") for grid in grids)
    weights = np.diff(cuts) / length * profile[step]
    starts = np.searchsorted(band, np.arange(n + 1))
    return sparse.csr_array((weights, column, starts), (n, len(table_edges) - 1))


def _widening_edges(length: int, n_bins: int, narrowest: int) -> Array:
    """Return the edges of about `n_bins` bins that widen geometrically from `narrowest`."""
    n_bins = min(n_bins, length // narrowest)
    if n_bins < 2:
        return np.array([0, length])
    powers = np.arange(n_bins)
    most = (length / narrowest) ** (1 / (n_bins - 1))
    growth = optimize.brentq(lambda g: narrowest * (g**powers).sum() - length, 0.5, most)
    inner = np.round(np.cumsum(narrowest * growth ** powers[:-1])).astype(np.int64)
    return np.unique(np.r_[0, inner, length])


def table_edges(shape: Sequence[int], n_observed: int) -> list[Array]:
    """Give each axis equally many bins, except that short axes pass their share to the rest."""
    edges = {}
    n_bins = max(n_observed / _OBSERVED_PER_BIN, 1)
    for done, axis in enumerate(np.argsort(shape)):
        share = max(2, round(n_bins ** (1 / (len(shape) - done))))
        narrowest = ceil(_OBSERVED_PER_SLICE * shape[axis] / n_observed)
        edges[axis] = _widening_edges(shape[axis], min(share, _MOST_BINS), narrowest)
        n_bins /= len(edges[axis]) - 1
    return [edges[axis] for axis in range(len(shape))]


def _margin(tensor: Tensor, axis: int) -> Tensor:
    """Sum over all the other axes, and keep them with length 1."""
    others = tuple(other for other in range(tensor.ndim) if other != axis)
    # Torch reads an empty tuple as every axis.
    return tensor.sum(others, keepdims=True) if others else tensor


def _bin_sums(tensor: Tensor, edges: Sequence[Array]) -> Tensor:
    for axis, cuts in enumerate(edges):
        length = cuts[-1]
        members = sparse.csr_array((np.ones(length, np.float32), np.arange(length), cuts))
        tensor = _sparse_along(members, tensor, axis)
    return tensor


def fit_profile(power: Array, counts: Array) -> Array:
    """Fit a step function to power / counts, as the best pruning of a tree of halved intervals."""
    length = len(power)
    sums = np.zeros((2, 1 << (length - 1).bit_length()))
    sums[:, :length] = power, counts
    profile = np.empty(sums.shape[1])
    best = np.full(sums.shape[1], np.inf)
    while True:
        # One prior coefficient of variance 1 settles the intervals that hold next to nothing.
        level = (sums[0] + 1) / (sums[1] + 1)
        cost = (sums[1] + 1) * np.log(level) / 2 + _STEP_PENALTY
        whole = cost <= best
        profile.reshape(len(level), -1)[whole] = level[whole, None]
        if len(level) == 1:
            return profile[:length]
        best = np.minimum(cost, best)
        best = best[::2] + best[1::2]
        sums = sums[:, ::2] + sums[:, 1::2]


def fit_spectrum(power: Tensor, counts: Tensor, edges: list[Array]) -> Spectrum:
    """Fit the spectrum for coefficients whose squares sum to `power` over `counts` observations."""
    backend = backend_of(power)
    sums = backend.fetch_all([_bin_sums(counts, edges), _bin_sums(power, edges)])
    binned_counts = sums[0].astype(float) + TINY
    binned_power = sums[1].astype(float) + TINY * binned_counts
    separable = np.ones_like(binned_power)
    for axis in list(range(power.ndim)) * _SWEEPS:
        separable *= _margin(binned_power / separable, axis) / _margin(binned_counts, axis)
    table = (binned_power + _PRIOR_COUNT * separable) / (binned_counts + _PRIOR_COUNT)

    coarse = backend.send(table.astype(np.float32))
    for axis, cuts in reversed(list(enumerate(edges))):
        bins = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
        coarse = coarse[(slice(None),) * axis + (backend.send(bins),)]
    rest = power / coarse
    profiles = []
    profile_edges = []
    for axis in range(power.ndim):
        margin, counted = backend.fetch_all([_margin(rest, axis), _margin(counts, axis)])
        profile = fit_profile(margin.ravel(), counted.ravel())
        rest /= backend.send(profile.reshape(margin.shape).astype(np.float32))
        starts = np.flatnonzero(np.diff(profile, prepend=np.inf))
        profiles.append(profile[starts])
        profile_edges.append(np.r_[starts, len(profile)])
    return Spectrum(table, edges, profiles, profile_edges)
