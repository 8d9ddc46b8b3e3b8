"""Compiled passes over the data, each O(entries x rank).

Entries come in segments: segment s holds entries `bounds[s]:bounds[s + 1]`, which all lie in row
`owners[s]` of the mode being updated. For entry t, z_t is the elementwise product of the other
modes' rows, so the model there is <rows[owner], z_t>. `plain.py` says the same in NumPy.
Inner loops test at their end, which stops the compiler from unrolling a loop of a few turns.
"""

import numpy as np

from .._compiling import compiled, kernel
from .._typing import Array, Factors
from . import plain
from .simd import (
    LANES,
    broadcast,
    lane_sum,
    load,
    load_first,
    locate,
    read,
    row_product,
    spread,
    store,
    store_sums,
    write,
)

# A batch of entries takes this many numbers, so that it stays in the core's first cache.
_BATCH_CELLS = 2048


@compiled
def aligned_zeros(size: int, dtype: np.dtype) -> Array:
    """Zeros that begin a cache line, so that no vector straddles two."""
    buffer = np.zeros(size + LANES, dtype)
    shift = (64 - np.int64(buffer.ctypes.data) % 64) // buffer.itemsize
    return buffer[shift : shift + size]


@kernel(plain.empty_table)
def empty_table(like: Array, height: int, width: int) -> Array:
    return aligned_zeros(height * width, like.dtype).reshape(height, width)


def stack_padded(factors: Factors) -> tuple[Array, tuple[int, ...]]:
    """The factors in one table whose rows are whole, aligned vectors, and where each starts."""
    rank, height = factors[0].shape[1], sum(map(len, factors))
    width = max(1, -(-rank // LANES)) * LANES
    table = empty_table(np.ascontiguousarray(factors[0]), height, width)
    starts, start = [], 0
    for factor in factors:
        table[start : start + len(factor), :rank] = factor
        starts.append(start)
        start += len(factor)
    return table, tuple(starts)


@kernel(plain.accumulate)
def accumulate(
    table: Array,
    starts: tuple[int, ...],
    keys: Array,
    bounds: Array,
    owners: Array,
    rows: Array,
    values: Array,
    weights: Array,
    out: Array,
    squares: Array,
) -> None:
    """With e_t = values[t] - model: out[s] = sum w_t e_t z_t and squares[s] = sum w_t e_t^2.

    Empty `weights` stand for ones. With empty `values`, e_t is the model itself, which makes `out`
    the product of each row with its normal matrix. Entries go in batches: one loop gathers their
    z_t into a buffer that stays in cache, and the next sums them in registers. Both take four
    entries at a time, which hides the latency of each addition.
    """
    width, zero = table.shape[1], broadcast(table, 0)
    batch = min(64, max(8, _BATCH_CELLS // width // 4 * 4))
    row = aligned_zeros((batch + 2) * width + batch + LANES, table.dtype)
    total, designs, pulls = row[width:], row[2 * width :], row[(batch + 2) * width :]
    for s in range(len(owners)):
        for k in range(0, width, LANES):
            store(row, k, read(rows, owners[s], k))
            store(total, k, zero)
        square, last = zero, bounds[s + 1] - 1
        for first in range(bounds[s], last + 1, batch):
            count = min(batch, last + 1 - first)
            for i in range(0, count, 4):
                # Past the segment's end its last entry is repeated, and then given no pull.
                at_a = locate(keys, first + i, starts, width)
                at_b = locate(keys, min(first + i + 1, last), starts, width)
                at_c = locate(keys, min(first + i + 2, last), starts, width)
                at_d = locate(keys, min(first + i + 3, last), starts, width)
                a = b = c = d = zero
                k = 0
                while True:
                    za, zb = row_product(table, at_a, k), row_product(table, at_b, k)
                    zc, zd = row_product(table, at_c, k), row_product(table, at_d, k)
                    x, at = load(row, k), k * batch + i * LANES
                    a, b, c, d = a + za * x, b + zb * x, c + zc * x, d + zd * x
                    store(designs, at, za)
                    store(designs, at + LANES, zb)
                    store(designs, at + 2 * LANES, zc)
                    store(designs, at + 3 * LANES, zd)
                    k += LANES
                    if k >= width:
                        break
                store_sums(pulls, i, (a, b, c, d))
            for i in range(0, count, LANES):
                error = load_first(pulls, i, count - i)
                if len(values):
                    error = zero - error + load_first(values, first + i, count - i)
                pull = error * load_first(weights, first + i, count - i) if len(weights) else error
                square += pull * error
                store(pulls, i, pull)
            for k in range(0, width, LANES):
                a, b, c, d = load(total, k), zero, zero, zero
                i = 0
                while True:
                    at = k * batch + i * LANES
                    a += load(designs, at) * spread(pulls, i)
                    b += load(designs, at + LANES) * spread(pulls, i + 1)
                    c += load(designs, at + 2 * LANES) * spread(pulls, i + 2)
                    d += load(designs, at + 3 * LANES) * spread(pulls, i + 3)
                    i += 4
                    if i >= count:
                        break
                store(total, k, (a + b) + (c + d))
        squares[s] = lane_sum(square)
        for k in range(0, width, LANES):
            write(out, s, k, load(total, k))


@kernel(plain.evaluate)
def evaluate(
    table: Array,
    starts: tuple[int, ...],
    keys: Array,
    bounds: Array,
    owners: Array,
    rows: Array,
    out: Array,
) -> None:
    """out[t] = the model at entry t."""
    width = table.shape[1]
    row = aligned_zeros(width, table.dtype)
    for s in range(len(owners)):
        for k in range(0, width, LANES):
            store(row, k, read(rows, owners[s], k))
        for t in range(bounds[s], bounds[s + 1]):
            offsets = locate(keys, t, starts, width)
            total, k = broadcast(table, 0), 0
            while True:
                total += row_product(table, offsets, k) * load(row, k)
                k += LANES
                if k >= width:
                    break
            out[t] = lane_sum(total)


@kernel(plain.hollow_gram)
def hollow_gram(table: Array, rows: Array, values: Array, bounds: Array, out: Array) -> None:
    """out[rows[s]] += values[s] values[t] table[rows[t]], for entries s != t in one segment."""
    width = table.shape[1]
    for segment in range(len(bounds) - 1):
        for k in range(0, width, LANES):
            total = broadcast(table, 0)
            for t in range(bounds[segment], bounds[segment + 1]):
                total += load(table, rows[t] * width + k) * values[t]
            for t in range(bounds[segment], bounds[segment + 1]):
                at = rows[t] * width + k
                store(out, at, load(out, at) + (total - load(table, at) * values[t]) * values[t])


@kernel(plain.khatri_rao)
def khatri_rao(left: Array, right: Array) -> Array:
    """Row (i, j) is the elementwise product of `left[i]` and `right[j]`."""
    out = np.empty((len(left) * len(right), left.shape[1]), left.dtype)
    for i in range(len(left)):
        for j in range(len(right)):
            for k in range(0, left.shape[1], LANES):
                write(out, i * len(right) + j, k, read(left, i, k) * read(right, j, k))
    return out


@kernel(plain.contract)
def contract(partial: Array, rest: Array, leading: bool) -> Array:
    """Sum the rows (i, j) of `partial` times `rest[i]` over i if `leading`, or else over j."""
    length, rank = len(partial) // len(rest), partial.shape[1]
    kept_stride, summed_stride = (1, length) if leading else (len(rest), 1)
    out = np.zeros((length, rank), partial.dtype)
    # A few rows at a time, so that even strided ones are read from cache.
    for first in range(0, len(rest), 16):
        for i in range(length):
            for k in range(0, rank, LANES):
                total = read(out, i, k)
                for j in range(first, min(first + 16, len(rest))):
                    total += read(partial, i * kept_stride + j * summed_stride, k) * read(
                        rest, j, k
                    )
                write(out, i, k, total)
    return out


@kernel(plain.mask_residual)
def mask_residual(values: Array, model: Array) -> float:
    """Replace `model` by its residuals, zero where `values` is NaN, and sum their squares."""
    given, out, total = values.reshape(-1), model.reshape(-1), 0.0
    for t in range(len(out)):
        out[t] = residual = given[t] - out[t] if given[t] == given[t] else out.dtype.type(0)
        total += np.float64(residual * residual)
    return total


@kernel(plain.mask_model)
def mask_model(values: Array, model: Array) -> None:
    """Zero `model` where `values` is NaN."""
    given, out = values.reshape(-1), model.reshape(-1)
    for t in range(len(out)):
        out[t] = out[t] if given[t] == given[t] else out.dtype.type(0)


@kernel(plain.masked_squares)
def masked_squares(values: Array, model: Array) -> tuple[Array, Array]:
    """The squares of `model` where `values` is not NaN, summed along each row and each column."""
    rows, columns = np.empty(len(model), model.dtype), np.zeros(model.shape[1], model.dtype)
    for i in range(len(rows)):
        given, own, total = values[i], model[i], model.dtype.type(0)
        for j in range(len(columns)):
            square = own[j] * own[j] if given[j] == given[j] else model.dtype.type(0)
            columns[j] += square
            total += square
        rows[i] = total
    return rows, columns


@kernel(plain.counting_order)
def counting_order(groups: Array, n_groups: int) -> tuple[Array, Array]:
    """The stable order that sorts `groups`, and where each group starts in it, in linear time."""
    bounds = np.zeros(n_groups + 1, np.int64)
    for group in groups:
        bounds[group + 1] += 1
    for group in range(n_groups):
        bounds[group + 1] += bounds[group]
    free, order = bounds.copy(), np.empty(len(groups), np.uint32)
    for t in range(len(groups)):
        order[free[groups[t]]] = t
        free[groups[t]] += 1
    return order, bounds
