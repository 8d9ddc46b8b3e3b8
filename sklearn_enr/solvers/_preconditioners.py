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


def _floored(block: Block, ridge: Array) -> Array:
    """The ridge, raised just enough to outweigh the rounding errors in `gram`."""
    precision = np.finfo(block.gram.dtype).eps
    return ridge + 4 * precision * block.mass.max() * block.gram.diagonal() + 1e-30


def shared_inverse(block: Block, ridge: Array) -> Preconditioner:
    """One matrix for all rows, which suits rows of similar mass."""
    matrix = block.gram * np.float64(block.mass.mean())
    matrix.flat[:: len(matrix) + 1] += _floored(block, ridge)
    upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        return eigenbasis(block, ridge, 0)
    root = lapack.dtrtri(upper, overwrite_c=True)[0].astype(block.gram.dtype)
    return lambda rows: rows @ root @ root.T


def eigenbasis(block: Block, ridge: Array, smoothness: float) -> Preconditioner:
    """The basis that makes both `gram` and the ridge diagonal, and so serves every mass."""
    dtype = block.gram.dtype
    scales = (ridge + 1e-9 * block.gram.diagonal() + 1e-30) ** -0.5
    spectrum, basis = np.linalg.eigh(block.gram * scales * scales[:, None])
    basis = (basis * scales[:, None]).astype(dtype)
    diagonal = (1 + np.outer(block.mass, abs(spectrum))).astype(dtype)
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
