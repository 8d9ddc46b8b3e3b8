"""Approximate solves with the matrix `mass[i] * gram + ridge` that stands in for each row's own.

With smoothness the ridge also couples each row to its neighbours.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._observations import Block
from .._threads import compiled
from .._typing import Array

Preconditioner = Callable[[Array], Array]
_COORDINATE_SWEEPS = 4
_MASS_RATIO = 4


def _shared_inverse(block: Block, ridge: Array, mass: float) -> Preconditioner:
    gram = block.gram
    matrix = gram * gram.dtype.type(mass)
    # The diagonal is raised just enough to outweigh the rounding errors in `gram`.
    floor = max(8, len(gram)) * np.finfo(gram.dtype).eps * matrix.diagonal() + 1e-20
    matrix.flat[:: len(gram) + 1] += np.minimum(ridge, 1e20) + floor
    cholesky, solve, invert = lapack.get_lapack_funcs(("potrf", "potrs", "trtri"), (matrix,))
    upper, failed = cholesky(matrix.T, overwrite_a=True)
    if failed:
        return Eigenbasis(gram, ridge).at(np.array([mass]), 0)
    if len(block.mass) < 2 * len(gram):
        return lambda rows: solve(upper, rows.T)[0].T
    root = invert(upper, overwrite_c=True)[0]
    return lambda rows: rows @ root @ root.T


def by_mass(block: Block, ridge: Array) -> Preconditioner:
    """One Cholesky factor for each group of rows of similar mass, if a few groups suffice."""
    mass = block.mass
    if mass.max() <= _MASS_RATIO * mass.min():
        return _shared_inverse(block, ridge, mass.mean())
    if len(ridge) <= 32:
        return Eigenbasis(block.gram, ridge).at(mass, 0)
    groups = -np.log(np.maximum(mass / mass.max(), 1e-9)) // np.log(_MASS_RATIO)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    if len(members) > 4:
        return Eigenbasis(block.gram, ridge).at(mass, 0)
    inverses = [_shared_inverse(block, ridge, mass[rows].mean()) for rows in members]

    def precondition(residual: Array) -> Array:
        guess = np.empty_like(residual)
        for rows, inverse in zip(members, inverses, strict=True):
            guess[rows] = inverse(residual[rows])
        return guess

    return precondition


class Eigenbasis:
    """The basis that makes both `gram` and the ridge diagonal, and so serves every mass."""

    def __init__(self, gram: Array, ridge: Array) -> None:
        scales = (ridge + 1e-9 * gram.diagonal() + 1e-30) ** -0.5
        spectrum, basis = np.linalg.eigh(gram * scales * scales[:, None])
        self.spectrum, self.basis = abs(spectrum), (basis * scales[:, None]).astype(gram.dtype)

    def at(self, mass: Array, smoothness: float) -> Preconditioner:
        basis = self.basis
        diagonal = (1 + np.outer(mass, self.spectrum)).astype(basis.dtype)
        if smoothness:
            return lambda rows: _solve_tridiagonal(diagonal, smoothness, rows @ basis) @ basis.T
        return lambda rows: (rows @ basis / diagonal) @ basis.T


@compiled
def _solve_tridiagonal(diagonal: Array, smoothness: float, rows: Array) -> Array:
    """Solve (diag(diagonal[:, k]) + smoothness D'D) x = rows[:, k] in place, for each k."""
    length, rank = rows.shape
    ratios = np.zeros((length + 1, rank))
    for i in range(length):
        neighbours = int(i > 0) + int(i < length - 1)
        for k in range(rank):
            inverse = 1 / (diagonal[i, k] + smoothness * (neighbours - ratios[i, k]))
            carried = smoothness * rows[i - 1, k] if i else 0.0
            rows[i, k] = (rows[i, k] + carried) * inverse
            ratios[i + 1, k] = smoothness * inverse
    for i in range(length - 2, -1, -1):
        for k in range(rank):
            rows[i, k] += ratios[i + 1, k] * rows[i + 1, k]
    return rows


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
