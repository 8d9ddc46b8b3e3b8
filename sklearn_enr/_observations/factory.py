"""Choose how to hold the data."""

from collections.abc import Sequence

import numpy as np

from .._backend import Backend, for_arithmetic, move
from .._typing import Tensor
from .base import Observations
from .dense import Dense, fills_in_quickly
from .entries import Entries
from .gathered import Gathered

# Below this share observed, gather and scatter beat masked matrix products.
_GATHER_BELOW = 0.02


def observe_entries(
    backend: Backend,
    shape: Sequence[int],
    columns: Sequence[Tensor],
    values: Tensor,
    weights: Tensor | None = None,
) -> Gathered:
    """Entries at the indices in `columns`, one column a mode."""
    # The compiled kernels check no bounds.
    if backend.compiled and not (
        len(columns) == len(shape)
        and all(len(column) == len(values) for column in columns)
        and (weights is None or len(weights) == len(values))
        and all(
            not len(c) or 0 <= c.min() <= c.max() < n for c, n in zip(columns, shape, strict=True)
        )
    ):
        raise ValueError(f"The indices of {len(values)} entries do not fit shape {tuple(shape)}.")
    return (Entries if backend.compiled else Gathered)(backend, shape, columns, values, weights)


def observe_tensor(backend: Backend, values: Tensor) -> Observations:
    """A floating-point tensor with NaN in its gaps, held on `backend` in the faster way."""
    values = move(for_arithmetic(values), backend)
    seen = ~backend.xp.isnan(values)
    share = int(seen.sum()) / np.prod(values.shape)
    if backend.compiled and share >= 0.7:
        dense = Dense(backend, np.ascontiguousarray(values))
        if fills_in_quickly(dense.summary, dense.shape):
            return dense
    elif not backend.compiled and share >= _GATHER_BELOW:
        return Dense(backend, values)
    return observe_entries(backend, values.shape, backend.xp.where(seen), values[seen])
