"""Plain NumPy versions of `_kernels.py`, which says what each one does."""

import numpy as np
from scipy.linalg import lapack

from .._typing import Array


def _smoothed(factor: Array, smoothness: float) -> Array:
    """Return (I + smoothness D'D) factor."""
    if not smoothness:
        return factor
    pulls = smoothness * np.diff(factor, axis=0)
    result = factor.copy()
    result[1:] += pulls
    result[:-1] -= pulls
    return result


def _ratios(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 1e-30)


def column_norms(factor: Array, smoothness: float) -> Array:
    squares = np.einsum("ik,ik->k", factor, factor, dtype=float)
    if smoothness:
        squares += smoothness * column_norms(np.diff(factor, axis=0), 0) ** 2
    return np.sqrt(squares)


def scaled(factor: Array, scales: Array) -> Array:
    return factor * scales.astype(factor.dtype)


def add_ridge(base: Array, factor: Array, ridge: Array, smoothness: float) -> Array:
    return scaled(_smoothed(factor, smoothness), ridge) + base.astype(factor.dtype, copy=False)


def row_products(left: Array, right: Array) -> Array:
    return np.einsum("ik,ik->i", left, right).astype(float)


def conjugate(guess: Array, progress: Array, previous: Array, direction: Array) -> None:
    guess += _ratios(progress, previous).astype(guess.dtype)[:, None] * direction


def line_search(
    direction: Array,
    product: Array,
    descent: Array,
    ridge: Array,
    smoothness: float,
    progress: Array,
    longest: Array,
    move: Array,
    residual: Array,
) -> float:
    def dots(left: Array, right: Array) -> Array:
        return row_products(left, right).reshape(len(progress), -1).sum(1)

    slopes = dots(product, move) - dots(direction, descent)
    block_curvatures = dots(direction, product)
    product = add_ridge(product, direction, ridge, smoothness)
    lengths = np.maximum(_ratios(progress, dots(direction, product)), 0)
    if len(longest):
        lengths = np.minimum(lengths, longest)
    steps = lengths.astype(move.dtype)[:, None]
    move += steps * direction
    residual -= steps * product
    return float(lengths @ (slopes + lengths * block_curvatures / 2))


def inverse_root(gram: Array, mass: float, ridge: Array, rounding: float) -> Array:
    matrix = mass * gram.astype(float)
    matrix += np.diag(rounding * matrix.diagonal() + np.minimum(ridge, 1e20) + 1e-20)
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return gram[:0]
    inverse, _ = lapack.dtrtri(lower, lower=True)
    return inverse.astype(gram.dtype)


def _linked(below: Array) -> Array:
    """Return the subdiagonal of one long system, in which the columns' systems come in turn."""
    unlinked_ends = np.vstack([below[:-1], np.zeros(below.shape[1])])
    return unlinked_ends.T.ravel()[: max(below.size - 1, 1)]


def inverse_pivots(mass: Array, spectrum: Array, smoothness: float) -> Array:
    pivots = 1 + mass[:, None] * spectrum
    if smoothness:
        pivots[1:] += smoothness
        pivots[:-1] += smoothness
        flat = lapack.dpttrf(pivots.T.ravel(), _linked(np.full(pivots.shape, -smoothness)))[0]
        pivots = flat.reshape(len(spectrum), -1).T
    return np.ascontiguousarray(1 / pivots, spectrum.dtype)


def solve_tridiagonal(inverses: Array, smoothness: float, rows: Array) -> Array:
    inverses = inverses.astype(float)
    solved = lapack.dpttrs(1 / inverses.T.ravel(), _linked(-smoothness * inverses), rows.T.ravel())
    rows[...] = solved[0].reshape(rows.shape[::-1]).T
    return rows
