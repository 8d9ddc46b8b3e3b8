"""Approximate solves with the matrix `mass[i] * gram + ridge` that stands in for each row's own.

With smoothness the ridge also couples each row to its neighbours.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.fft import dct, idct

from .._compiling import compiled
from .._observations import Block
from .._typing import Array
from ._kernels import inverse_pivots, inverse_root, solve_tridiagonal

Preconditioner = Callable[[Array], Array]
_COORDINATE_SWEEPS = 4
# Rows share a Cholesky factor if their masses, or their ridges, lie within this ratio.
_RATIO = 4
# Up to this rank an eigendecomposition costs no more than a few Cholesky factors.
_LOW_RANK = 32


def _shared_inverse(gram: Array, ridge: Array, mass: float) -> Preconditioner:
    # The diagonal is raised just enough to outweigh the rounding errors in `gram`.
    rounding = max(8, len(gram)) * float(np.finfo(gram.dtype).eps)
    root = inverse_root(np.ascontiguousarray(gram), mass, np.asarray(ridge, float), rounding)
    if len(root) < len(gram):
        basis = Eigenbasis(gram, ridge)
        root = (basis.basis / np.sqrt(1 + mass * basis.spectrum)).T
    return lambda rows: rows.dot(root.T).dot(root)


def by_mass(block: Block, ridge: Array) -> Preconditioner:
    """One Cholesky factor for each group of rows of similar mass, if a few groups suffice."""
    gram, mass = block.gram, block.mass
    if mass.max() <= _RATIO * mass.min():
        return _shared_inverse(gram, ridge, float(mass.sum()) / len(mass))
    if len(ridge) <= _LOW_RANK:
        return Eigenbasis(gram, ridge).at(mass, 0)
    groups = -np.log(np.maximum(mass / mass.max(), 1e-9)) // np.log(_RATIO)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    if len(members) > 4:
        return Eigenbasis(gram, ridge).at(mass, 0)
    inverses = [_shared_inverse(gram, ridge, float(mass[rows].mean())) for rows in members]
    return _in_groups(members, inverses)


def _in_groups(members: Sequence[Array | slice], inverses: list[Preconditioner]) -> Preconditioner:
    def precondition(residual: Array) -> Array:
        guess = np.empty_like(residual)
        for rows, inverse in zip(members, inverses, strict=True):
            guess[rows] = inverse(residual[rows])
        return guess

    return precondition


def by_frequency(block: Block, ridge: Array, smoothness: float) -> Preconditioner:
    """For a smooth mode whose rows have similar mass: one Cholesky factor for each band.

    In the cosine basis the rows part company, each with a multiple of the ridge that rises with
    its frequency.
    """
    length, mass = len(block.mass), float(block.mass.mean())
    multiples = 1 + 4 * smoothness * np.sin(np.arange(length) * (np.pi / 2 / length)) ** 2
    edges = np.flatnonzero(np.diff(np.log(multiples) // np.log(_RATIO))) + 1
    bands = [slice(*ends) for ends in pairwise([0, *edges, length])]
    middles = [np.sqrt(multiples[band.start] * multiples[band.stop - 1]) for band in bands]
    inverse = _in_groups(bands, [_shared_inverse(block.gram, ridge * m, mass) for m in middles])
    return lambda rows: idct(inverse(dct(rows, axis=0)), axis=0, overwrite_x=True)


def preconditioner(block: Block, ridge: Array, smoothness: float) -> tuple[Preconditioner, bool]:
    """The cheapest that suits the block, and whether it solves the block's own system."""
    if not smoothness:
        return by_mass(block, ridge), block.exact
    # On a long mode the cosine transforms would cost more than the eigendecomposition.
    short = len(ridge) > max(_LOW_RANK, len(block.mass) / 4)
    if short and block.mass.max() <= 2 * block.mass.min():
        return by_frequency(block, ridge, smoothness), False
    return Eigenbasis(block.gram, ridge).at(block.mass, smoothness), block.exact


class Eigenbasis:
    """The basis that makes both `gram` and the ridge diagonal, and so serves every mass."""

    def __init__(self, gram: Array, ridge: Array) -> None:
        scales = (ridge + 1e-9 * gram.diagonal() + 1e-30) ** -0.5
        spectrum, basis = np.linalg.eigh(gram * scales * scales[:, None])
        self.spectrum = abs(spectrum).astype(gram.dtype)
        self.basis = np.ascontiguousarray(basis * scales[:, None], gram.dtype)

    def at(self, mass: Array, smoothness: float) -> Preconditioner:
        basis, back, smoothness = self.basis, self.basis.T.copy(), float(smoothness)
        pivots = inverse_pivots(np.asarray(mass, float), self.spectrum, smoothness)
        if smoothness:
            return lambda rows: solve_tridiagonal(pivots, smoothness, rows @ basis) @ back
        return lambda rows: (rows @ basis * pivots) @ back


def nonnegative_step(
    block: Block, ridge: Array, smoothness: float, factor: Array, residual: Array
) -> Array:
    """A step that lowers the stand-in quadratic and keeps `factor` non-negative."""
    arrays = block.gram, block.mass.astype(float), ridge + 1e-30, factor, residual
    return _descend_coordinates(*map(np.ascontiguousarray, arrays), float(smoothness))


@compiled
def _descend_coordinates(
    gram: Array, mass: Array, ridge: Array, factor: Array, residual: Array, smoothness: float
) -> Array:
    length, rank = factor.shape
    step, curved = np.zeros_like(factor), np.zeros_like(factor)
    for sweep in range(_COORDINATE_SWEEPS):
        for position in range(length):
            i = length - 1 - position if sweep % 2 else position
            own = 1 + smoothness * (int(i > 0) + int(i < length - 1))
            for k in range(rank):
                beside = (step[i - 1, k] if i else 0) + (step[i + 1, k] if i < length - 1 else 0)
                slope = residual[i, k] - mass[i] * curved[i, k]
                slope -= ridge[k] * (own * step[i, k] - smoothness * beside)
                moved = step[i, k] + slope / (mass[i] * gram[k, k] + ridge[k] * own)
                change = factor.dtype.type(max(moved, -factor[i, k]) - step[i, k])
                if change:
                    step[i, k] += change
                    for other in range(rank):
                        curved[i, other] += change * gram[k, other]
    return step
