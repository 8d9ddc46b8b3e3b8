"""Compiled passes over a list of entries, each O(entries x rank).

Entries come in segments: segment s holds entries `bounds[s]:bounds[s + 1]`, which all lie in row
`owners[s]` of the mode being updated. For entry t, z_t is the elementwise product of the other
modes' rows, so the model there is <rows[owner], z_t>. `gathered.py` is the plain reference.
"""

import numpy as np

from .._threads import compiled
from .._typing import Array, Factors
from .simd import LANES, broadcast, lane_sum, load, locate, multiply_add, row_product, spread, store

_BATCH = 32


def stack_padded(factors: Factors) -> tuple[Array, tuple[int, ...]]:
    """The factors in one table whose rows are whole, aligned vectors, and where each starts."""
    rank, dtype = factors[0].shape[1], factors[0].dtype
    width = max(1, -(-rank // LANES)) * LANES
    size = sum(map(len, factors)) * width
    buffer = np.zeros(size + LANES, dtype)
    shift = -buffer.ctypes.data % 64 // dtype.itemsize
    table = buffer[shift : shift + size].reshape(sum(map(len, factors)), width)
    starts, start = [], 0
    for factor in factors:
        table[start : start + len(factor), :rank] = factor
        starts.append(start)
        start += len(factor)
    return table, tuple(starts)


@compiled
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
    z_t into a buffer that stays in cache, and the next sums them in registers.
    """
    rank, width = rows.shape[1], table.shape[1]
    row, total = np.zeros(width, table.dtype), np.zeros(width, table.dtype)
    designs, pulls = np.zeros(_BATCH * width + 16, table.dtype), np.zeros(_BATCH + 3, table.dtype)
    designs = designs[(64 - np.int64(designs.ctypes.data) % 64) // designs.itemsize :]
    for s in range(len(owners)):
        for k in range(rank):
            row[k], total[k] = rows[owners[s], k], 0
        square = 0.0
        for first in range(bounds[s], bounds[s + 1], _BATCH):
            count = min(_BATCH, bounds[s + 1] - first)
            for i in range(count):
                offsets = locate(keys, first + i, starts, width)
                model, k = broadcast(table, 0), 0
                while True:
                    design = row_product(table, offsets, k)
                    store(designs, i * width + k, design)
                    model = multiply_add(design, load(row, k), model)
                    k += LANES
                    if k >= width:
                        break
                pulls[i] = lane_sum(model)
            if len(values):
                for i in range(count):
                    t = np.uint64(first + i)
                    error = values[t] - pulls[i]
                    pulls[i] = error * weights[t] if len(weights) else error
                    square += pulls[i] * error
            elif len(weights):
                for i in range(count):
                    pulls[i] *= weights[np.uint64(first + i)]
            pulls[count] = pulls[count + 1] = pulls[count + 2] = 0
            for k in range(0, width, LANES):
                # Four running sums hide the latency of each addition.
                a = load(total, k)
                b = c = d = broadcast(table, 0)
                for group in range((count + 3) // 4):
                    i, at = 4 * group, 4 * group * width + k
                    a = multiply_add(load(designs, at), spread(pulls, i), a)
                    b = multiply_add(load(designs, at + width), spread(pulls, i + 1), b)
                    c = multiply_add(load(designs, at + 2 * width), spread(pulls, i + 2), c)
                    d = multiply_add(load(designs, at + 3 * width), spread(pulls, i + 3), d)
                one = broadcast(table, 1)
                a, c = multiply_add(a, one, b), multiply_add(c, one, d)
                store(total, k, multiply_add(a, one, c))
        squares[s] = square
        for k in range(rank):
            out[s, k] = total[k]


@compiled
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
    rank, width = rows.shape[1], table.shape[1]
    row = np.zeros(width, table.dtype)
    for s in range(len(owners)):
        for k in range(rank):
            row[k] = rows[owners[s], k]
        for t in range(bounds[s], bounds[s + 1]):
            offsets = locate(keys, t, starts, width)
            total = broadcast(table, 0)
            for k in range(0, width, LANES):
                total = multiply_add(row_product(table, offsets, k), load(row, k), total)
            out[t] = lane_sum(total)


@compiled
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
