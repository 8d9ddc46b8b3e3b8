"""Arithmetic on a CP model that involves no data."""

import math
from collections.abc import Sequence

import numpy as np

from .._threads import chunks, run_all, threads_for
from .._typing import Array, Factors, Tensor
from . import kernels


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """The column-wise Kronecker product, in C order."""
    product = factors[0]
    for factor in factors[1:]:
        rows = len(product) * len(factor)
        product = (product[:, None, :] * factor[None, :, :]).reshape(rows, factor.shape[1])
    return product


def squarest_cut(shape: Sequence[int]) -> int:
    """How many leading modes to fold into rows so that both Khatri-Rao products are small."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def model_tensor(factors: Sequence[Tensor]) -> Tensor:
    """The whole model, on the factors' backend."""
    shape = [len(factor) for factor in factors]
    cut = squarest_cut(shape)
    return (khatri_rao(factors[:cut]) @ khatri_rao(factors[cut:]).T).reshape(shape)


def model_at(factors: Factors, indices: Array) -> Array:
    """The model at (n, order) indices, which the caller has checked."""
    table, starts = kernels.stack_padded(factors)
    keys = np.require(indices, np.uint32, "CW")
    out = np.empty(len(keys), table.dtype)
    ones, owner = np.ones((1, factors[0].shape[1]), table.dtype), np.zeros(1, np.int64)

    def fill(part: slice) -> None:
        kernels.evaluate(table, starts, keys, np.array([part.start, part.stop]), owner, ones, out)

    run_all(fill, chunks(len(keys), 2**16), threads_for(len(keys) * table.shape[1] / 8))
    return out
