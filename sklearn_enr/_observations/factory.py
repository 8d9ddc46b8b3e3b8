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
_GATHER_BELOW = 0.02
_COMPILED_BELOW = 0.4
# The kernels number the entries, and the slices of each mode, in 32 bits.
_MOST_POSITIONS = 2**32 - 1


def observe_entries(
    backend: Backend,
    shape: Sequence[int],
    columns: Sequence[Tensor],
    values: Tensor,
    weights: Tensor | None = None,
) -> Gathered:
    """Hold the entries at the indices in `columns`, which has one column a mode."""
    if not backend.compiled:
        return Gathered(backend, shape, columns, values, weights)
    # The compiled kernels check no bounds.
    _check_size(shape, len(values))
    if not _fits(shape, columns, values, weights):
        raise ValueError(f"The indices of {len(values)} entries do not fit shape {tuple(shape)}.")
    return CompiledEntries(backend, shape, columns, values, weights)


def _check_size(shape: Sequence[int], count: int) -> None:
    """Refuse a list of entries whose positions would wrap around in the kernels."""
    if count > _MOST_POSITIONS:
        raise ValueError(
            f"X has {count:,} observed entries, and one process takes at most {_MOST_POSITIONS:,}. "
            "Give it as a Dask array or DataFrame, in smaller chunks."
        )
    if max(shape) > _MOST_POSITIONS:
        raise ValueError(
            f"X has shape {tuple(shape)}, and an axis can be at most {_MOST_POSITIONS:,} long. "
            "Give its indices and values to ENRRegressor, which counts only the labels that occur."
        )


def _fits(
    shape: Sequence[int], columns: Sequence[Array], values: Array, weights: Array | None
) -> bool:
    """Say whether each value has a weight, if any has, and an index within each mode."""
    if len(columns) != len(shape):
        return False
    if weights is not None and len(weights) != len(values):
        return False
    for column, length in zip(columns, shape, strict=True):
        if len(column) != len(values):
            return False
        if len(column) and not 0 <= column.min() <= column.max() < length:
            return False
    return True


def observe_tensor(backend: Backend, values: Tensor) -> Observations:
    """Hold a floating-point tensor with NaN in its gaps on `backend`, in the faster way."""
    values = move(for_arithmetic(values), backend)
    seen = ~backend.xp.isnan(values)
    if backend.compiled:
        return _observe_on_host(values, seen)
    if int(seen.sum()) / np.prod(values.shape) >= _GATHER_BELOW:
        return Dense(backend, values)
    return Gathered(backend, values.shape, backend.xp.where(seen), values[seen])


def _observe_on_host(values: Array, seen: Array) -> Observations:
    if is_small.get():
        least_dense = _GATHER_BELOW
    else:
        # An entry's time and memory in the kernels grow with the modes, and a cell's do not.
        least_dense = _COMPILED_BELOW * min(1, 2 / (values.ndim - 1))
    count = int(np.count_nonzero(seen))
    if count / values.size >= least_dense:
        return Dense(NUMPY, np.ascontiguousarray(values))
    _check_size(values.shape, count)
    flat = np.flatnonzero(seen)  # This is several times as quick as `where`.
    columns = np.unravel_index(flat, seen.shape)
    return CompiledEntries(NUMPY, values.shape, columns, values.take(flat))
