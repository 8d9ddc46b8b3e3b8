"""Entries arranged for one mode's compiled passes."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from .._threads import chunks, run_all, threads_for
from .._typing import Array
from . import kernels

# Long rows are cut into segments, so that a short mode or a few crowded rows still share out
# evenly. The cuts do not depend on the number of threads, so neither does any sum.
_SEGMENT = 2048
# A long mode is visited in tiles of this many rows, which stay in the core's own cache.
_TILE = 2048
_SHORTEST_TILED_SEGMENT = 64

Table = tuple[Array, tuple[int, ...]]


def index_type(length: int) -> type:
    """Return the narrowest of the types in which the kernels take keys."""
    return np.uint16 if length <= 2**16 else np.uint32


def _arrange(column: Array, order: Array, out: Array) -> Array:
    def gather(part: slice) -> None:
        out[part] = column.take(order[part])

    run_all(gather, chunks(len(column), 2**17), threads_for(3 * len(column)))
    return out


def shared_fibres(columns: Sequence[Array], shape: Sequence[int], mode: int) -> tuple[Array, Array]:
    """List the entries that share a fibre along `mode`, fibre by fibre, and the fibres' bounds."""
    others = [j for j in range(len(shape)) if j != mode]
    # Stable sorts by each other mode, from the last to the first, bring a fibre's entries together.
    order = kernels.counting_order(columns[others[-1]].astype(np.uint32), shape[others[-1]])[0]
    for j in others[-2::-1]:
        groups = columns[j].take(order).astype(np.uint32)
        order = order.take(kernels.counting_order(groups, shape[j])[0])
    # A fibre begins wherever any of the other indices changes.
    begins = np.ones(len(order) + 1, bool)
    begins[1:-1] = False
    for j in others:
        keys = columns[j].take(order)
        begins[1:-1] |= keys[1:] != keys[:-1]
    # An entry is alone if both it and the next one begin a fibre.
    shared = np.flatnonzero(~(begins[:-1] & begins[1:]))
    return order.take(shared), np.flatnonzero(np.append(begins.take(shared), True))


class Segments:
    """Entries grouped by their row in `mode`. Empty `weights` stand for ones."""

    def __init__(
        self,
        columns: Sequence[Array],
        values: Array,
        weights: Array | None,
        shape: Sequence[int],
        mode: int,
    ) -> None:
        length = shape[mode]
        count = len(values)
        others = [j for j in range(len(shape)) if j != mode]
        longest = max(others, key=lambda j: shape[j])

        # Sort the entries into groups: by their tile of the longest other mode, and then by row.
        tiles = max(1, min(shape[longest] // _TILE, count // (length * _SHORTEST_TILED_SEGMENT)))
        groups = columns[mode].astype(np.uint32)
        if tiles > 1:
            tile_length = -(-shape[longest] // tiles)
            groups += columns[longest].astype(np.uint32) // tile_length * length
        order, starts = kernels.counting_order(groups, tiles * length)
        del groups
        self.keys: Array = np.empty((count, len(others)), index_type(shape[longest]))
        for position, j in enumerate(others):
            _arrange(columns[j], order, self.keys[:, position])
        self.values = _arrange(values, order, np.empty(count, values.dtype))
        self.weights = np.empty(0 if weights is None else count, values.dtype)
        if weights is not None:
            _arrange(weights, order, self.weights)

        # Cut each group into segments. Even an empty group gets one.
        pieces = np.maximum(1, -(-np.diff(starts) // _SEGMENT))
        group = np.repeat(np.arange(len(pieces)), pieces)
        piece = np.arange(len(group)) - (np.cumsum(pieces) - pieces)[group]
        self.bounds = np.append(starts[group] + piece * _SEGMENT, count)
        self.owners = group % length
        # If any row has several segments, this matrix adds up their results.
        self._collector = None
        if len(group) > length:
            ones = np.ones(len(group), np.float32)
            segments = np.arange(len(group))
            self._collector = scipy.sparse.csr_array((ones, (self.owners, segments)))

    def _share_out(self, width: int, task: Callable[[int, int], None]) -> None:
        """Run `task(first, last)` on ranges of segments that hold about equally many entries."""
        nanoseconds = len(self.keys) * (1 + width / 16)
        n_threads = threads_for(nanoseconds)
        if n_threads == 1:
            return task(0, len(self.owners))
        # Long passes go in more pieces than threads, in case one thread is slower.
        n_pieces = n_threads * min(1 + int(nanoseconds / n_threads / 2e5), 16)
        cuts = self.bounds.searchsorted(np.arange(n_pieces + 1) * len(self.keys) // n_pieces)
        cuts[-1] = len(self.owners)
        run_all(lambda k: task(cuts[k], cuts[k + 1]), range(n_pieces), n_threads)

    def _by_row(self, by_segment: Array) -> Array:
        return by_segment if self._collector is None else self._collector @ by_segment

    def row_totals(self, weights: Array) -> Array:
        """Sum the entries' weights in each row."""
        filled = self.bounds[:-1] < self.bounds[1:]
        totals = np.zeros(len(filled))
        totals[filled] = np.add.reduceat(weights, self.bounds[:-1][filled])
        return self._by_row(totals)

    def evaluate(self, table: Table, rows: Array) -> Array:
        """Evaluate the model at each entry."""
        rows = np.ascontiguousarray(rows)
        out = np.empty(len(self.keys), rows.dtype)

        def task(first: int, last: int) -> None:
            segments = self.bounds[first : last + 1], self.owners[first:last]
            kernels.evaluate(*table, self.keys, *segments, rows, out)

        self._share_out(table[0].shape[1], task)
        return out

    def accumulate(
        self, table: Table, rows: Array, values: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Run `kernels.accumulate`, and return its sums by row and its squares by segment."""
        out = np.empty((len(self.owners), rows.shape[1]), rows.dtype)
        squares = np.empty(len(out))
        rows = np.ascontiguousarray(rows)

        def task(first: int, last: int) -> None:
            segments = self.bounds[first : last + 1], self.owners[first:last]
            outputs = out[first:last], squares[first:last]
            kernels.accumulate(*table, self.keys, *segments, rows, values, weights, *outputs)

        self._share_out(table[0].shape[1], task)
        return self._by_row(out), squares
