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
    """Return the square root of ||x||^2 + smoothness ||Dx||^2, for each column x."""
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
            if smoothness:
                total = total + roughness * smoothness
            write(totals, 0, k, total)
    for k in range(rank):
        totals[0, k] = np.sqrt(totals[0, k])
    return totals[0]


@kernel(_plain.scaled)
def scaled(factor: Array, scales: Array) -> Array:
    """Multiply each column of `factor` by its scale."""
    rank = len(scales)
    out = np.empty(factor.shape, factor.dtype)
    for i in range(len(factor)):
        for k in range(0, rank, LANES):
            write(out, i, k, read(factor, i, k) * load_first(scales, k, rank - k))
    return out


@compiled
def _smoothed(factor: Array, i: int, k: int, smoothness: float) -> Any:
    """Read the vector at row i and column k of (I + smoothness D'D) factor."""
    row = read(factor, i, k)
    if not smoothness:
        return row
    # At either end a row stands in for its missing neighbour, and so their difference is zero.
    before = read(factor, max(i - 1, 0), k)
    after = read(factor, min(i + 1, len(factor) - 1), k)
    return row + ((row - before) + (row - after)) * smoothness


@kernel(_plain.add_ridge)
def add_ridge(base: Array, factor: Array, ridge: Array, smoothness: float) -> Array:
    """Return base + (I + smoothness D'D) factor diag(ridge)."""
    rank = len(ridge)
    out = np.empty(factor.shape, factor.dtype)
    for i in range(len(factor)):
        for k in range(0, rank, LANES):
            pull = _smoothed(factor, i, k, smoothness) * load_first(ridge, k, rank - k)
            write(out, i, k, pull + read(base, i, k))
    return out


@kernel(_plain.row_products)
def row_products(left: Array, right: Array) -> Array:
    """Return the dot product of each row of `left` with that of `right`."""
    products = np.empty(len(left))
    for i in range(len(left)):
        total = broadcast(left, 0)
        for k in range(0, left.shape[1], LANES):
            total += read(left, i, k) * read(right, i, k)
        products[i] = lane_sum(total)
    return products


@kernel(_plain.conjugate)
def conjugate(guess: Array, progress: Array, previous: Array, direction: Array) -> None:
    """Add progress / previous * direction to `guess`, with a ratio for each row or one for all."""
    for i in range(len(guess)):
        group = min(i, len(progress) - 1)
        ratio = 0.0
        if previous[group] > 1e-30:
            ratio = progress[group] / previous[group]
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

    `product` is the block's matrix H times `direction`, and is overwritten. `progress` is the slope
    downhill, for each row or for all together. An empty `longest` sets no limit. The result is the
    change in the block's quadratic, which leaves out the ridge R.
    """
    rank = len(ridge)
    group_size = len(direction) // len(progress)
    change = 0.0
    # The rows of a group share one step length.
    for group in range(len(progress)):
        start = group * group_size
        stop = start + group_size

        # Along the direction d, the block's slope is <H d, move> - <d, descent>. Its curvature is
        # <d, H d>, and with the ridge that becomes <d, (H + R) d>.
        slope = block_curvature = curvature = 0.0
        for first in range(start, stop, _RUN):
            slopes = block_curvatures = curvatures = broadcast(direction, 0)
            for i in range(first, min(first + _RUN, stop)):
                for k in range(0, rank, LANES):
                    d = read(direction, i, k)
                    curved = read(product, i, k)
                    pull = _smoothed(direction, i, k, smoothness) * load_first(ridge, k, rank - k)
                    slopes += curved * read(move, i, k) - d * read(descent, i, k)
                    block_curvatures += d * curved
                    curvatures += d * (curved + pull)
                    write(product, i, k, curved + pull)
            slope += lane_sum(slopes)
            block_curvature += lane_sum(block_curvatures)
            curvature += lane_sum(curvatures)

        # A parabola's minimum lies at its slope downhill over its curvature.
        length = 0.0
        if curvature > 1e-30:
            length = max(progress[group] / curvature, 0)
        if len(longest):
            length = min(length, longest[group])
        change += length * (slope + 0.5 * length * block_curvature)

        # `product` now holds (H + R) d, which is the rate at which the residual falls.
        for i in range(start, stop):
            for k in range(0, rank, LANES):
                write(move, i, k, read(move, i, k) + read(direction, i, k) * length)
                write(residual, i, k, read(residual, i, k) - read(product, i, k) * length)
    return change


@kernel(_plain.inverse_root)
def inverse_root(gram: Array, mass: float, ridge: Array, rounding: float) -> Array:
    """Return the triangular V with V'V = inverse(A), for A = mass gram + diag(ridge).

    A's diagonal is first raised by the share `rounding` of the Gram matrix's. Cholesky's
    elimination turns [A, I] into [U, V], one row at a time. If A is not positive definite, the
    result is empty.
    """
    rank = len(gram)
    zero = broadcast(gram, 0)
    # `rows` holds [U, V] flat, with each half padded to whole vectors. An odd number of vectors in
    # a row spreads a column over the cache's sets. Three spare rows let sums take four at a time.
    half = -(-rank // LANES) * LANES
    width = 2 * half + LANES
    rows = aligned_zeros((rank + 3) * width, gram.dtype)
    column = aligned_zeros(width, gram.dtype)
    root = np.zeros((rank, rank), gram.dtype)
    for j in range(rank):
        start = j * width
        diagonal = j // LANES * LANES  # The vector that holds the diagonal entry begins here.
        for i in range(j):
            column[i] = rows[i * width + j]

        # Begin with row j of [A, I].
        for k in range(diagonal, half, LANES):
            store(rows, start + k, read(gram, j, k) * mass)
        rows[start + j] += rows[start + j] * rounding + min(ridge[j], 1e20) + 1e-20
        rows[start + half + j] = 1

        # Subtract U[i, j] times each earlier row i, and divide by the root of the pivot.
        scale = 0.0
        for k in range(diagonal, half + j + 1, LANES):
            a = b = c = d = zero
            # V is lower triangular, so the rows above its column k add nothing.
            for i in range(max(k - half, 0), j, 4):
                at = i * width + k
                a += load(rows, at) * spread(column, i)
                b += load(rows, at + width) * spread(column, i + 1)
                c += load(rows, at + 2 * width) * spread(column, i + 2)
                d += load(rows, at + 3 * width) * spread(column, i + 3)
            remainder = load(rows, start + k) - ((a + b) + (c + d))
            if k == diagonal:
                store(rows, start + k, remainder)
                pivot = rows[start + j]
                if not pivot > 0:
                    return root[:0]
                scale = 1 / np.sqrt(pivot)
            store(rows, start + k, remainder * scale)
            if k >= half:
                write(root, j, k - half, remainder * scale)
    return root


@kernel(_plain.inverse_pivots)
def inverse_pivots(mass: Array, spectrum: Array, smoothness: float) -> Array:
    """Eliminate I + spectrum[k] diag(mass) + smoothness D'D for each k, for `solve_tridiagonal`."""
    length = len(mass)
    rank = len(spectrum)
    one = broadcast(spectrum, 1)
    inverses = np.empty((length, rank), spectrum.dtype)
    carried = aligned_zeros(rank + LANES, spectrum.dtype)
    for i in range(length):
        next_pull = smoothness if i + 1 < length else 0.0
        for k in range(0, rank, LANES):
            # The pivot without the next row's pull is a sum of positive terms, so nothing cancels.
            own = one + load_first(spectrum, k, rank - k) * mass[i] + load(carried, k)
            inverse = one / (own + next_pull)
            write(inverses, i, k, inverse)
            store(carried, k, own * inverse * smoothness)
    return inverses


@kernel(_plain.solve_tridiagonal)
def solve_tridiagonal(inverses: Array, smoothness: float, rows: Array) -> Array:
    """Solve the k-th system of `inverse_pivots` for `rows[:, k]` in place, for each k."""
    length, rank = rows.shape
    # Forward elimination carries each row down into the next.
    down = aligned_zeros(rank + LANES, rows.dtype)
    for i in range(length):
        for k in range(0, rank, LANES):
            row = (read(rows, i, k) + load(down, k) * smoothness) * read(inverses, i, k)
            write(rows, i, k, row)
            store(down, k, row)
    # Back substitution carries each solved row up into the one before.
    up = aligned_zeros(rank + LANES, rows.dtype)
    for i in range(length - 1, -1, -1):
        for k in range(0, rank, LANES):
            row = read(rows, i, k) + load(up, k) * (read(inverses, i, k) * smoothness)
            write(rows, i, k, row)
            store(up, k, row)
    return rows
