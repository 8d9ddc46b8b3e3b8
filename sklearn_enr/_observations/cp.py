"""Arithmetic on a CP model that involves no data."""

import math
from collections.abc import Sequence

import numpy as np

from .._threads import chunks, run_all, threads_for
from .._typing import Array, Factors, Tensor
from . import kernels


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """Return the column-wise Kronecker product, in C order."""
    product = factors[0]
    for factor in factors[1:]:
        length, rank = factor.shape
        product = (product[:, None] * factor).reshape(len(product) * length, rank)
    return product


def squarest_cut(shape: Sequence[int]) -> int:
    """Count the leading modes to fold into rows so that both Khatri-Rao products are small."""

    def total_height(cut: int) -> int:
        return math.prod(shape[:cut]) + math.prod(shape[cut:])

    return min(range(len(shape) - 1, 0, -1), key=total_height)


def model_tensor(factors: Sequence[Tensor]) -> Tensor:
    """Build the whole model, on the factors' backend."""
    shape = [len(factor) for factor in factors]
    cut = squarest_cut(shape)
    return (khatri_rao(factors[:cut]) @ khatri_rao(factors[cut:]).T).reshape(shape)


def model_at(factors: Factors, columns: Sequence[Array] | Array) -> Array:
    """Evaluate the model at indices that the caller has checked, given as one column a mode."""
    table, starts = kernels.stack_padded(factors)
    out = np.empty(len(columns[0]), table.dtype)
    # Every mode is in the table, so the entries are one segment, whose own row is all ones.
    ones = np.ones((1, factors[0].shape[1]), table.dtype)
    owner = np.zeros(1, np.int64)

    def fill(part: slice) -> None:
        keys = np.empty((part.stop - part.start, len(factors)), np.uint32)
        for mode, column in enumerate(columns):
            keys[:, mode] = column[part]
        kernels.evaluate(table, starts, keys, np.array([0, len(keys)]), owner, ones, out[part])

    run_all(fill, chunks(len(out), 2**16), threads_for(len(out) * table.shape[1] / 8))
    return out
