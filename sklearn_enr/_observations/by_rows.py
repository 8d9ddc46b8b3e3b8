"""CompiledEntries on a cluster, dealt out by their slice of one mode.

A worker then holds every entry of some rows of that mode's factor, and can update those rows by
itself. So a mode costs one round trip, however many passes its update takes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any, TypeAlias

import numpy as np

from .._backend import NUMPY
from .._typing import Array, Factors
from .base import Block
from .entries import CompiledEntries
from .gathered import Gathered
from .loss import Loss

Update: TypeAlias = Callable[[Block, Array], tuple[Array, float]]
"""From a block and its rows to better rows, and the change in the block's quadratic."""


def merge(*parts: Gathered) -> CompiledEntries:
    columns = [np.concatenate(pieces) for pieces in zip(*(p.columns for p in parts), strict=True)]
    values = np.concatenate([part.values for part in parts])
    weights = [part.weights for part in parts if part.weights is not None]
    return CompiledEntries(
        NUMPY, parts[0].shape, columns, values, np.hstack(weights) if weights else None
    )


def _split(mode: int, edges: Array, part: Gathered) -> list[CompiledEntries]:
    """The entries between each pair of edges, as those of a tensor that has only those slices."""
    owners = np.searchsorted(edges, part.columns[mode], "right") - 1
    order = np.argsort(owners.astype(np.min_scalar_type(len(edges))), kind="stable")
    pieces, shape = [], list(part.shape)
    for k, own in enumerate(
        np.split(order, np.cumsum(np.bincount(owners, None, len(edges) - 1))[:-1])
    ):
        columns, shape[mode] = (
            [column[own] for column in part.columns],
            int(edges[k + 1] - edges[k]),
        )
        columns[mode] = columns[mode].astype(np.int64) - edges[k]
        weights = None if part.weights is None else part.weights[own]
        pieces.append(CompiledEntries(NUMPY, shape, columns, part.values[own], weights))
    return pieces


def deal(
    parts: Sequence[Any], mode: int, weights: Array, count: int
) -> tuple[Array, Sequence[Any]]:
    """The edges of up to `count` ranges of slices with like `weights`, and each range's entries."""
    import dask

    totals = np.cumsum(weights)
    inner = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count) + 1
    edges = np.unique(np.r_[0, inner, len(weights)])
    split = dask.delayed(partial(_split, mode, edges), pure=False, traverse=False)
    pieces, pick = [split(part) for part in parts], dask.delayed(getitem)
    dealt = [
        dask.delayed(merge)(*(pick(each, k) for each in pieces)) for k in range(len(edges) - 1)
    ]
    return edges, dask.persist(*dealt, optimize_graph=False)


def update_rows(
    factors: Factors,
    mode: int,
    loss: Loss,
    gram: Array,
    slice_size: float,
    update: Update,
    part: Gathered,
) -> tuple[Array, float, float]:
    """On a worker: the new rows, the change, and the loss before it."""
    measure, multiply, _ = part.quadratic(factors, mode, loss)
    value, descent, weights = measure()
    return *update(
        Block(value, descent, multiply, gram, weights / slice_size), factors[mode]
    ), value
