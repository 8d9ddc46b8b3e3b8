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
    """Allocate zeros that begin a cache line, so that no vector straddles two."""
    buffer = np.zeros(size + LANES, dtype)
    shift = (64 - np.int64(buffer.ctypes.data) % 64) // buffer.itemsize
    return buffer[shift : shift + size]


@kernel(plain.empty_table)
def empty_table(like: Array, height: int, width: int) -> Array:
    """Allocate a matrix of aligned zeros, in the precision of `like`."""
    return aligned_zeros(height * width, like.dtype).reshape(height, width)


def stack_padded(factors: Factors) -> tuple[Array, tuple[int, ...]]:
    """Stack the factors in one table of whole, aligned vectors, and say where each one starts."""
    rank = factors[0].shape[1]
    height = sum(map(len, factors))
    width = max(1, -(-rank // LANES)) * LANES
    table = empty_table(np.ascontiguousarray(factors[0]), height, width)
    starts = []
    start = 0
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
    """Set out[s] = sum w_t e_t z_t and squares[s] = sum w_t e_t^2, for e_t = values[t] - model.

    Empty `weights` stand for ones. With empty `values`, e_t is the model itself, which makes `out`
    the product of each row with its normal matrix. Entries go in batches: one loop gathers their
    z_t into a buffer that stays in cache, and the next sums them in registers. Both take four
    entries at a time, which hides the latency of each addition.
    """
    width = table.shape[1]
    zero = broadcast(table, 0)
    batch = min(64, max(8, _BATCH_CELLS // width // 4 * 4))
    # One buffer holds the owner's row, the segment's sum, and a batch's z_t and pulls w_t e_t.
    row = aligned_zeros((batch + 2) * width + batch + LANES, table.dtype)
    total = row[width:]
    designs = row[2 * width :]
    pulls = row[(batch + 2) * width :]
    for s in range(len(owners)):
        for k in range(0, width, LANES):
            store(row, k, read(rows, owners[s], k))
            store(total, k, zero)
        square = zero
        last = bounds[s + 1] - 1
        for first in range(bounds[s], last + 1, batch):
            count = min(batch, last + 1 - first)

            # Gather each z_t into `designs`, and put the model <row, z_t> in `pulls` for now.
            for i in range(0, count, 4):
                # Past the segment's end its last entry is repeated, and then given no pull.
                at_a = locate(keys, first + i, starts, width)
                at_b = locate(keys, min(first + i + 1, last), starts, width)
                at_c = locate(keys, min(first + i + 2, last), starts, width)
                at_d = locate(keys, min(first + i + 3, last), starts, width)
                a = b = c = d = zero
                k = 0
                while True:
                    za = row_product(table, at_a, k)
                    zb = row_product(table, at_b, k)
                    zc = row_product(table, at_c, k)
                    zd = row_product(table, at_d, k)
                    x = load(row, k)
                    a += za * x
                    b += zb * x
                    c += zc * x
                    d += zd * x
                    at = k * batch + i * LANES
                    store(designs, at, za)
                    store(designs, at + LANES, zb)
                    store(designs, at + 2 * LANES, zc)
                    store(designs, at + 3 * LANES, zd)
                    k += LANES
                    if k >= width:
                        break
                store_sums(pulls, i, (a, b, c, d))

            # Turn the model into the errors e_t, and those into the pulls w_t e_t.
            for i in range(0, count, LANES):
                error = load_first(pulls, i, count - i)
                if len(values):
                    error = zero - error + load_first(values, first + i, count - i)
                pull = error
                if len(weights):
                    pull = error * load_first(weights, first + i, count - i)
                square += pull * error
                store(pulls, i, pull)

            # Add each z_t times its pull to the segment's sum.
            for k in range(0, width, LANES):
                a = load(total, k)
                b = c = d = zero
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
    """Set out[t] to the model at entry t."""
    width = table.shape[1]
    row = aligned_zeros(width, table.dtype)
    for s in range(len(owners)):
        for k in range(0, width, LANES):
            store(row, k, read(rows, owners[s], k))
        for t in range(bounds[s], bounds[s + 1]):
            offsets = locate(keys, t, starts, width)
            total = broadcast(table, 0)
            k = 0
            while True:
                total += row_product(table, offsets, k) * load(row, k)
                k += LANES
                if k >= width:
                    break
            out[t] = lane_sum(total)


@kernel(plain.hollow_gram)
def hollow_gram(table: Array, rows: Array, values: Array, bounds: Array, out: Array) -> None:
    """Add values[s] values[t] table[rows[t]] to out[rows[s]], for all s != t in each segment."""
    width = table.shape[1]
    for segment in range(len(bounds) - 1):
        for k in range(0, width, LANES):
            total = broadcast(table, 0)
            for t in range(bounds[segment], bounds[segment + 1]):
                total += load(table, rows[t] * width + k) * values[t]
            for t in range(bounds[segment], bounds[segment + 1]):
                at = rows[t] * width + k
                # The other entries' sum is the whole segment's, less this entry's own term.
                others = total - load(table, at) * values[t]
                store(out, at, load(out, at) + others * values[t])


@kernel(plain.khatri_rao)
def khatri_rao(left: Array, right: Array) -> Array:
    """Return the matrix whose row (i, j) is the elementwise product of `left[i]` and `right[j]`."""
    out = np.empty((len(left) * len(right), left.shape[1]), left.dtype)
    for i in range(len(left)):
        for j in range(len(right)):
            for k in range(0, left.shape[1], LANES):
                write(out, i * len(right) + j, k, read(left, i, k) * read(right, j, k))
    return out


@kernel(plain.contract)
def contract(partial: Array, rest: Array, leading: bool) -> Array:
    """Sum the rows (i, j) of `partial` times `rest[i]` over i if `leading`, or else over j."""
    length = len(partial) // len(rest)
    rank = partial.shape[1]
    if leading:
        kept_stride, summed_stride = 1, length
    else:
        kept_stride, summed_stride = len(rest), 1
    out = np.zeros((length, rank), partial.dtype)
    # The sum takes a few rows at a time, so that even strided ones are read from cache.
    for first in range(0, len(rest), 16):
        for i in range(length):
            for k in range(0, rank, LANES):
                total = read(out, i, k)
                for j in range(first, min(first + 16, len(rest))):
                    row = i * kept_stride + j * summed_stride
                    total += read(partial, row, k) * read(rest, j, k)
                write(out, i, k, total)
    return out


@kernel(plain.mask_residual)
def mask_residual(values: Array, model: Array) -> float:
    """Replace `model` by its residuals, zero where `values` is NaN, and sum their squares."""
    given = values.reshape(-1)
    out = model.reshape(-1)
    total = 0.0
    for t in range(len(out)):
        # Only NaN differs from itself.
        residual = given[t] - out[t] if given[t] == given[t] else out.dtype.type(0)
        out[t] = residual
        total += np.float64(residual * residual)
    return total


@kernel(plain.mask_model)
def mask_model(values: Array, model: Array) -> None:
    """Zero `model` where `values` is NaN."""
    given = values.reshape(-1)
    out = model.reshape(-1)
    for t in range(len(out)):
        out[t] = out[t] if given[t] == given[t] else out.dtype.type(0)


@kernel(plain.masked_squares)
def masked_squares(values: Array, model: Array) -> tuple[Array, Array]:
    """Sum the squares of `model` where `values` is not NaN, along each row and each column."""
    rows = np.empty(len(model), model.dtype)
    columns = np.zeros(model.shape[1], model.dtype)
    for i in range(len(rows)):
        given = values[i]
        own = model[i]
        total = model.dtype.type(0)
        for j in range(len(columns)):
            square = own[j] * own[j] if given[j] == given[j] else model.dtype.type(0)
            columns[j] += square
            total += square
        rows[i] = total
    return rows, columns


@kernel(plain.counting_order)
def counting_order(groups: Array, n_groups: int) -> tuple[Array, Array]:
    """Find the stable order that sorts `groups`, and where each starts in it, in linear time."""
    bounds = np.zeros(n_groups + 1, np.int64)
    for group in groups:
        bounds[group + 1] += 1
    for group in range(n_groups):
        bounds[group + 1] += bounds[group]
    # Each entry goes to the next free place of its group.
    free = bounds.copy()
    order = np.empty(len(groups), np.uint32)
    for t in range(len(groups)):
        order[free[groups[t]]] = t
        free[groups[t]] += 1
    return order, bounds
