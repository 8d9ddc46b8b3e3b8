"""Choose how to hold the data."""

from collections.abc import Sequence

import numpy as np

from .._backend import NUMPY, Backend, for_arithmetic, move
from .._compiling import is_small
from .._typing import Array, Tensor
from .base import Observations
from .dense import Dense
from .entries import CompiledEntries
from .gathered import Gathered

# Below these shares observed, masked matrix products lose to gather and scatter, and to kernels.
_GATHER_BELOW, _COMPILED_BELOW = 0.02, 0.4


def observe_entries(
    backend: Backend,
    shape: Sequence[int],
    columns: Sequence[Tensor],
    values: Tensor,
    weights: Tensor | None = None,
) -> Gathered:
    """CompiledEntries at the indices in `columns`, one column a mode."""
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
    return (CompiledEntries if backend.compiled else Gathered)(
        backend, shape, columns, values, weights
    )


def observe_tensor(backend: Backend, values: Tensor) -> Observations:
    """A floating-point tensor with NaN in its gaps, held on `backend` in the faster way."""
    values = move(for_arithmetic(values), backend)
    seen = ~backend.xp.isnan(values)
    share = int(np.count_nonzero(seen) if backend.compiled else seen.sum()) / np.prod(values.shape)
    # An entry's time and memory in the kernels grow with the modes, and a cell's do not.
    compiled_below = _COMPILED_BELOW * min(1, 2 / (len(values.shape) - 1))
    if share >= (compiled_below if backend.compiled and not is_small.get() else _GATHER_BELOW):
        return Dense(backend, np.ascontiguousarray(values) if backend.compiled else values)
    if not backend.compiled:
        return observe_entries(backend, values.shape, backend.xp.where(seen), values[seen])
    return _listed(values, seen)


def _listed(values: Array, seen: Array) -> CompiledEntries:
    flat = np.flatnonzero(seen)  # Several times as quick as `where`.
    return CompiledEntries(
        NUMPY, values.shape, np.unravel_index(flat, seen.shape), values.take(flat)
    )
