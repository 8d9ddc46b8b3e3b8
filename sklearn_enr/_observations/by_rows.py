"""Entries on a cluster, dealt out by their slice of one mode.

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
"""A function that takes a block and its rows, and returns better rows and the block's change."""


def merge(*parts: Gathered) -> CompiledEntries:
    """Join lists of entries of one tensor."""
    by_mode = zip(*(part.columns for part in parts), strict=True)
    columns = [np.concatenate(pieces) for pieces in by_mode]
    values = np.concatenate([part.values for part in parts])
    weighted = [part.weights for part in parts if part.weights is not None]
    weights = np.hstack(weighted) if weighted else None
    return CompiledEntries(NUMPY, parts[0].shape, columns, values, weights)


def _split(mode: int, edges: Array, part: Gathered) -> list[CompiledEntries]:
    """Split the entries at the edges. Each piece is a tensor that has only its own slices."""
    owners = np.searchsorted(edges, part.columns[mode], "right") - 1
    # NumPy sorts narrow integers in linear time.
    order = np.argsort(owners.astype(np.min_scalar_type(len(edges))), kind="stable")
    counts = np.bincount(owners, minlength=len(edges) - 1)
    pieces = []
    for k, own in enumerate(np.split(order, np.cumsum(counts)[:-1])):
        shape = list(part.shape)
        shape[mode] = int(edges[k + 1] - edges[k])
        columns = [column[own] for column in part.columns]
        columns[mode] = columns[mode].astype(np.int64) - edges[k]
        weights = None if part.weights is None else part.weights[own]
        pieces.append(CompiledEntries(NUMPY, shape, columns, part.values[own], weights))
    return pieces


def deal(
    parts: Sequence[Any], mode: int, weights: Array, count: int
) -> tuple[Array, Sequence[Any]]:
    """Cut a mode into up to `count` ranges of like weight, and return their edges and entries."""
    import dask

    totals = np.cumsum(weights)
    inner = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count) + 1
    edges = np.unique(np.r_[0, inner, len(weights)])
    # Every partition is split at the edges, and each range then collects its pieces.
    split = dask.delayed(partial(_split, mode, edges), pure=False, traverse=False)
    pieces = [split(part) for part in parts]
    dealt = []
    for k in range(len(edges) - 1):
        own = [dask.delayed(getitem)(each, k) for each in pieces]
        dealt.append(dask.delayed(merge)(*own))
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
    """Update a range's rows on its worker. Return them, the change, and the loss before it."""
    measure, multiply, _ = part.quadratic(factors, mode, loss)
    value, descent, weights = measure()
    block = Block(value, descent, multiply, gram, weights / slice_size)
    rows, change = update(block, factors[mode])
    return rows, change, value
