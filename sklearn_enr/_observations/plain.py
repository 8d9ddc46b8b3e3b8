"""Plain NumPy versions of `kernels.py`, which says what each one does."""

import numpy as np
from scipy.sparse import csr_array

from .._typing import Array


def empty_table(like: Array, height: int, width: int) -> Array:
    return np.zeros((height, width), like.dtype)


def _designs_and_model(
    table: Array, starts: tuple[int, ...], keys: Array, bounds: Array, owners: Array, rows: Array
) -> tuple[Array, Array]:
    """Return each entry's z_t, and the model there."""
    table = np.ascontiguousarray(table[:, : rows.shape[1]])
    positions = keys[bounds[0] : bounds[-1]].T + np.array(starts)[:, None]
    designs = np.multiply.reduce(table.take(positions, 0))
    own_rows = rows[owners].repeat(bounds[1:] - bounds[:-1], 0)
    return designs, np.einsum("tr,tr->t", designs, own_rows)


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
    designs, model = _designs_and_model(table, starts, keys, bounds, owners, rows)
    own = slice(bounds[0], bounds[-1])
    errors = values[own] - model if len(values) else model
    pulls = errors * weights[own] if len(weights) else errors
    # `reduceat` cannot sum an empty segment, so those are left at zero.
    filled = bounds[:-1] < bounds[1:]
    firsts = bounds[:-1][filled] - bounds[0]
    out[:] = 0
    squares[:] = 0
    out[filled] = np.add.reduceat(pulls[:, None] * designs, firsts)
    squares[filled] = np.add.reduceat(pulls * errors, firsts)


def evaluate(
    table: Array,
    starts: tuple[int, ...],
    keys: Array,
    bounds: Array,
    owners: Array,
    rows: Array,
    out: Array,
) -> None:
    out[bounds[0] : bounds[-1]] = _designs_and_model(table, starts, keys, bounds, owners, rows)[1]


def hollow_gram(table: Array, rows: Array, values: Array, bounds: Array, out: Array) -> None:
    unfolding = csr_array((values, rows, bounds), (len(bounds) - 1, len(table)))
    out += unfolding.T @ (unfolding @ table)
    out -= np.bincount(rows, values**2, len(table))[:, None] * table


def khatri_rao(left: Array, right: Array) -> Array:
    return (left[:, None, :] * right[None, :, :]).reshape(len(left) * len(right), left.shape[1])


def contract(partial: Array, rest: Array, leading: bool) -> Array:
    length = len(partial) // len(rest)
    rank = partial.shape[1]
    if leading:
        return np.einsum("ijr,ir->jr", partial.reshape(len(rest), length, rank), rest)
    return np.einsum("ijr,jr->ir", partial.reshape(length, len(rest), rank), rest)


def mask_residual(values: Array, model: Array) -> float:
    model[...] = np.where(np.isnan(values), 0, values - model)
    return float((model * model).sum(dtype=float))


def mask_model(values: Array, model: Array) -> None:
    model[np.isnan(values)] = 0


def masked_squares(values: Array, model: Array) -> tuple[Array, Array]:
    squares = np.where(np.isnan(values), 0, model * model)
    return squares.sum(1), squares.sum(0)


def counting_order(groups: Array, n_groups: int) -> tuple[Array, Array]:
    bounds = np.r_[0, np.cumsum(np.bincount(groups, minlength=n_groups))]
    return np.argsort(groups, kind="stable").astype(np.uint32), bounds
