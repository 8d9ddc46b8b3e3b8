"""Compiled arithmetic on factors, where NumPy would take several passes or loop over short rows.

Matrices are C-contiguous. D takes the differences of neighbouring rows. A stored model of high
rank solves for its scores through these, and even reordering a sum can move its fourth digit.
"""

from typing import Any

import numpy as np

from .._compiling import compiled, kernel
from .._observations.kernels import aligned_zeros
from .._observations.simd import (
    LANES,
    broadcast,
    lane_sum,
    load,
    load_first,
    read,
    spread,
    store,
    write,
)
from .._typing import Array
from . import _plain

# Sums run over this many rows in the factor's precision, and go on in double precision.
_RUN = 64


@kernel(_plain.column_norms)
def column_norms(factor: Array, smoothness: float) -> Array:
    """The square root of ||x||^2 + smoothness ||Dx||^2, for each column x."""
    length, rank = factor.shape
    totals = np.zeros((1, rank))
    for first in range(0, length, _RUN):
        for k in range(0, rank, LANES):
            squares = roughness = broadcast(factor, 0)
            previous = read(factor, max(first - 1, 0), k)
            for i in range(first, min(first + _RUN, length)):
                row = read(factor, i, k)
                squares += row * row
                roughness += (row - previous) * (row - previous)
                previous = row
            total = read(totals, 0, k) + squares
            write(totals, 0, k, total + roughness * smoothness if smoothness else total)
    for k in range(rank):
        totals[0, k] = np.sqrt(totals[0, k])
    return totals[0]


@kernel(_plain.scaled)
def scaled(factor: Array, scales: Array) -> Array:
    """factor diag(scales)."""
    out, rank = np.empty(factor.shape, factor.dtype), len(scales)
    for i in range(len(factor)):
        for k in range(0, rank, LANES):
            write(out, i, k, read(factor, i, k) * load_first(scales, k, rank - k))
    return out


@compiled
def _smoothed(factor: Array, i: int, k: int, smoothness: float) -> Any:
    """`read` of (I + smoothness D'D) factor."""
    row = read(factor, i, k)
    if not smoothness:
        return row
    before, after = read(factor, max(i - 1, 0), k), read(factor, min(i + 1, len(factor) - 1), k)
    return row + ((row - before) + (row - after)) * smoothness


@kernel(_plain.add_ridge)
def add_ridge(base: Array, factor: Array, ridge: Array, smoothness: float) -> Array:
    """base + (I + smoothness D'D) factor diag(ridge)."""
    out, rank = np.empty(factor.shape, factor.dtype), len(ridge)
    for i in range(len(factor)):
        for k in range(0, rank, LANES):
            pull = _smoothed(factor, i, k, smoothness) * load_first(ridge, k, rank - k)
            write(out, i, k, pull + read(base, i, k))
    return out


@kernel(_plain.row_products)
def row_products(left: Array, right: Array) -> Array:
    """The dot product of each row of `left` with that of `right`."""
    products = np.empty(len(left))
    for i in range(len(left)):
        total = broadcast(left, 0)
        for k in range(0, left.shape[1], LANES):
            total += read(left, i, k) * read(right, i, k)
        products[i] = lane_sum(total)
    return products


@kernel(_plain.conjugate)
def conjugate(guess: Array, progress: Array, previous: Array, direction: Array) -> None:
    """guess += progress / previous * direction, with one ratio for each row or one for all."""
    for i in range(len(guess)):
        group = min(i, len(progress) - 1)
        ratio = progress[group] / previous[group] if previous[group] > 1e-30 else 0.0
        for k in range(0, guess.shape[1], LANES):
            write(guess, i, k, read(guess, i, k) + read(direction, i, k) * ratio)


@kernel(_plain.line_search)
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
    """Advance `move` and its `residual` to the minimum along `direction`, or by `longest`.

    `product` is the block's matrix times `direction`, and is overwritten. `progress` is the slope
    downhill, for each row or for all together. Returns the change in the block's quadratic.
    """
    rank, rows, change = len(ridge), len(direction) // len(progress), 0.0
    for group in range(len(progress)):
        slope = own = whole = 0.0
        for first in range(group * rows, (group + 1) * rows, _RUN):
            slopes = owns = wholes = broadcast(direction, 0)
            for i in range(first, min(first + _RUN, (group + 1) * rows)):
                for k in range(0, rank, LANES):
                    d, curved = read(direction, i, k), read(product, i, k)
                    pull = _smoothed(direction, i, k, smoothness) * load_first(ridge, k, rank - k)
                    slopes += curved * read(move, i, k) - d * read(descent, i, k)
                    owns, wholes = owns + d * curved, wholes + d * (curved + pull)
                    write(product, i, k, curved + pull)
            slope, own = slope + lane_sum(slopes), own + lane_sum(owns)
            whole += lane_sum(wholes)
        length = max(progress[group] / whole, 0) if whole > 1e-30 else 0.0
        length = min(length, longest[group]) if len(longest) else length
        change += length * (slope + 0.5 * length * own)
        for i in range(group * rows, (group + 1) * rows):
            for k in range(0, rank, LANES):
                write(move, i, k, read(move, i, k) + read(direction, i, k) * length)
                write(residual, i, k, read(residual, i, k) - read(product, i, k) * length)
    return change


@kernel(_plain.inverse_root)
def inverse_root(gram: Array, mass: float, ridge: Array, rounding: float) -> Array:
    """The triangular V with V'V = inverse(A), for A = mass gram + diag(ridge); empty if none.

    A's diagonal is first raised by the share `rounding` of the Gram matrix's. Cholesky's
    elimination turns [A, I] into [U, V], one row at a time.
    """
    rank, zero = len(gram), broadcast(gram, 0)
    half = -(-rank // LANES) * LANES
    width = 2 * half + LANES  # An odd number of vectors spreads a column over the cache's sets.
    rows, column = aligned_zeros((rank + 3) * width, gram.dtype), aligned_zeros(width, gram.dtype)
    root = np.zeros((rank, rank), gram.dtype)
    for j in range(rank):
        start, diagonal = j * width, j // LANES * LANES
        for i in range(j):
            column[i] = rows[i * width + j]
        for k in range(diagonal, half, LANES):
            store(rows, start + k, read(gram, j, k) * mass)
        rows[start + j] += rows[start + j] * rounding + min(ridge[j], 1e20) + 1e-20
        rows[start + half + j] = 1
        scale = 0.0
        for k in range(diagonal, half + j + 1, LANES):
            a = b = c = d = zero
            for i in range(max(k - half, 0), j, 4):
                at = i * width + k
                a += load(rows, at) * spread(column, i)
                b += load(rows, at + width) * spread(column, i + 1)
                c += load(rows, at + 2 * width) * spread(column, i + 2)
                d += load(rows, at + 3 * width) * spread(column, i + 3)
            remainder = load(rows, start + k) - ((a + b) + (c + d))
            if k == diagonal:
                store(rows, start + k, remainder)
                if not rows[start + j] > 0:
                    return root[:0]
                scale = 1 / np.sqrt(rows[start + j])
            store(rows, start + k, remainder * scale)
            if k >= half:
                write(root, j, k - half, remainder * scale)
    return root


@kernel(_plain.inverse_pivots)
def inverse_pivots(mass: Array, spectrum: Array, smoothness: float) -> Array:
    """Eliminate I + spectrum[k] diag(mass) + smoothness D'D for each k, for `solve_tridiagonal`."""
    length, rank, one = len(mass), len(spectrum), broadcast(spectrum, 1)
    inverses = np.empty((length, rank), spectrum.dtype)
    carried = aligned_zeros(rank + LANES, spectrum.dtype)
    for i in range(length):
        for k in range(0, rank, LANES):
            # The pivot without the next row's pull is a sum of positive terms, so nothing cancels.
            own = one + load_first(spectrum, k, rank - k) * mass[i] + load(carried, k)
            inverse = one / (own + (smoothness if i + 1 < length else 0.0))
            write(inverses, i, k, inverse)
            store(carried, k, own * inverse * smoothness)
    return inverses


@kernel(_plain.solve_tridiagonal)
def solve_tridiagonal(inverses: Array, smoothness: float, rows: Array) -> Array:
    """Solve the k-th system of `inverse_pivots` for `rows[:, k]` in place, for each k."""
    length, rank = rows.shape
    down, up = aligned_zeros(rank + LANES, rows.dtype), aligned_zeros(rank + LANES, rows.dtype)
    for i in range(length):
        for k in range(0, rank, LANES):
            row = (read(rows, i, k) + load(down, k) * smoothness) * read(inverses, i, k)
            write(rows, i, k, row)
            store(down, k, row)
    for i in range(length - 1, -1, -1):
        for k in range(0, rank, LANES):
            row = read(rows, i, k) + load(up, k) * (read(inverses, i, k) * smoothness)
            write(rows, i, k, row)
            store(up, k, row)
    return rows
