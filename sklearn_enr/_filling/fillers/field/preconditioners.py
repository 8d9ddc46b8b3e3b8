"""Cheap stand-ins for the inverse of a field's precision among its gaps.

Along one ordered axis, a field is much like a chain in which each cell depends on its two
neighbours alone. The precision of a chain is tridiagonal, and stays so when it is cut down to the
gaps. So it can be solved exactly, for gaps of any length, in two passes. With several ordered axes
a sum of such solves is poor in wide holes, and a power of the spectrum does better.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...._compiling import kernel
from ...._typing import Array, Tensor
from .basis import Basis, multiply

Preconditioner = Callable[[Tensor], Tensor]
"""A function of residuals, which are shaped like the samples and are zero outside the gaps."""

# A chain is fitted to the precision in this many octaves of frequency, in this many rounds.
_OCTAVES = 8
_ROUNDS = 6
# With a smaller ridge, as a share of the coupling, an empty fibre is singular in single precision.
_LEAST_RIDGE = 1e-5
# Deep in a gap the variances are the exact inverse, and among observations their power 0 is.
_SPECTRAL_POWER = 0.4


class Chain(NamedTuple):
    """The precision `ridge` I + `coupling` D'D along the last axis, where D takes differences.

    Its arrays have a value for each series, and broadcast against the samples.
    """

    ridge: Array
    coupling: Array


def _closest_chain(precisions: Array, roughness: Array) -> Chain:
    """Find the chain for which ridge + coupling * `roughness` is nearest to the `precisions`.

    Those are bands along the last axis. The distance depends on ratios alone: it is that of Itakura
    and Saito. Each update is the ratio of the two parts of its gradient, and so stays positive.
    """
    ridge = precisions[..., :1]
    coupling = precisions[..., -1:] / roughness[-1]
    for _ in range(_ROUNDS):
        inverse = 1 / (ridge + coupling * roughness)
        ratios = precisions * inverse**2
        ridge = ridge * (ratios.sum(-1) / inverse.sum(-1))[..., None]
        coupling = coupling * ((ratios @ roughness) / (inverse @ roughness))[..., None]
    return Chain(np.maximum(ridge, _LEAST_RIDGE * coupling), coupling)


def fit_chain(precisions: Array, eigenvectors: Sequence[Array]) -> Chain | None:
    """Fit a chain to a sample's `precisions`. Return None unless just one axis is ordered."""
    length = precisions.shape[-1]
    if precisions.ndim != len(eigenvectors) + 1 or length == 1:
        return None
    starts = np.unique(np.r_[0, length >> np.arange(1, _OCTAVES)])
    widths = np.diff(starts, append=length)
    bands = np.add.reduceat(precisions, starts, -1)[None] / widths
    # Each series' own precision is a mean of the eigenvectors', weighted by their squares.
    for axis, vectors in enumerate(eigenvectors, 1):
        bands = multiply(vectors.T**2, bands, axis)
    # These are the eigenvalues of D'D, in the middle of each band.
    roughness = 4 * np.sin((starts + widths / 2) * np.pi / (2 * length)) ** 2
    return _closest_chain(bands, roughness)


# The kernels take arrays of (groups, steps, fibres), and one of (groups, fibres) for each term of
# the chain. A group's fibres advance side by side, so that no step has to wait for the last.


def _end_to_end(array: Array) -> Array:
    return array.transpose(0, 2, 1).ravel()


def _side_by_side(flat: Array, like: Array) -> Array:
    return flat.reshape(len(like), like.shape[2], -1).transpose(0, 2, 1)


def _plain_eliminate(gaps: Array, ridge: Array, coupling: Array, inverses: Array) -> None:
    n_neighbours = np.full((gaps.shape[1], 1), 2, np.float32)
    n_neighbours[[0, -1]] = 1
    diagonal = ridge[:, None] + coupling[:, None] * n_neighbours
    links = np.zeros_like(diagonal)
    links[:, :-1] = -coupling[:, None] * (gaps[:, :-1] & gaps[:, 1:])
    pivots = lapack.spttrf(_end_to_end(diagonal), _end_to_end(links)[:-1])[0]
    inverses[...] = gaps / _side_by_side(pivots, gaps)


def _plain_substitute(inverses: Array, coupling: Array, residual: Array, out: Array) -> None:
    multipliers = -coupling[:, None] * inverses
    multipliers[:, -1] = 0
    with np.errstate(divide="ignore"):
        pivots = _end_to_end(1 / inverses)
    solution = lapack.spttrs(pivots, _end_to_end(multipliers)[:-1], _end_to_end(residual))[0]
    out[...] = _side_by_side(solution, out)


@kernel(_plain_eliminate)
def _eliminate(gaps: Array, ridge: Array, coupling: Array, inverses: Array) -> None:
    """Return the inverse pivots of Gaussian elimination in the gaps, and zero elsewhere."""
    n_groups, n_steps, n_fibres = gaps.shape
    for i in range(n_groups):
        for j in range(n_fibres):
            inverses[i, 0, j] = np.float32(gaps[i, 0, j]) / (ridge[i, j] + coupling[i, j])
        for t in range(1, n_steps):
            n_neighbours = np.float32(2 if t < n_steps - 1 else 1)
            for j in range(n_fibres):
                link = coupling[i, j]
                pivot = ridge[i, j] + link * (n_neighbours - link * inverses[i, t - 1, j])
                inverses[i, t, j] = np.float32(gaps[i, t, j]) / pivot


@kernel(_plain_substitute)
def _substitute(inverses: Array, coupling: Array, residual: Array, out: Array) -> None:
    """Solve the eliminated chains for a `residual`, forwards and then backwards."""
    n_groups, n_steps, n_fibres = residual.shape
    for i in range(n_groups):
        for j in range(n_fibres):
            out[i, 0, j] = inverses[i, 0, j] * residual[i, 0, j]
        for t in range(1, n_steps):
            for j in range(n_fibres):
                carried = coupling[i, j] * out[i, t - 1, j]
                out[i, t, j] = inverses[i, t, j] * (residual[i, t, j] + carried)
        for t in range(n_steps - 2, -1, -1):
            for j in range(n_fibres):
                out[i, t, j] += inverses[i, t, j] * coupling[i, j] * out[i, t + 1, j]


def _fibres(samples: Array) -> Array:
    """Return a view of contiguous samples as (groups, steps, fibres)."""
    return samples.reshape(-1, *samples.shape[-2:]).transpose(0, 2, 1)


def by_chain(chain: Chain, gaps: Array) -> Preconditioner:
    """Return the chain's preconditioner for samples with these `gaps`."""
    one_step = (*gaps.shape[:-1], 1)
    ridge, coupling = (_fibres(np.full(one_step, term, np.float32))[:, 0] for term in chain)
    inverses = _fibres(np.empty(gaps.shape, np.float32))
    _eliminate(_fibres(gaps), ridge, coupling, inverses)

    def precondition(residual: Array) -> Array:
        result = np.empty_like(residual)
        _substitute(inverses, coupling, _fibres(residual), _fibres(result))
        return result

    return precondition


def by_spectrum(basis: Basis, variances: Tensor) -> Preconditioner:
    """Return a preconditioner that serves any field, and ignores where the gaps are."""
    gains = variances**_SPECTRAL_POWER
    return lambda residual: basis.filter(residual, gains)
