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


class Layout:
    """The entries' keys, grouped by their row in `mode`."""

    def __init__(self, columns: Sequence[Array], shape: Sequence[int], mode: int) -> None:
        length, count = shape[mode], len(columns[0])
        others = [j for j in range(len(shape)) if j != mode]
        longest = max(others, key=lambda j: shape[j])
        tiles = max(1, min(shape[longest] // _TILE, count // (length * _SHORTEST_TILED_SEGMENT)))
        groups = columns[mode]
        if tiles > 1:
            groups = columns[longest] // -(-shape[longest] // tiles) * length + groups
        self._order, starts = kernels.counting_order(groups, tiles * length)
        self.keys = np.empty((count, len(others)), np.uint32)
        for position, j in enumerate(others):
            self.arrange(columns[j], self.keys[:, position])

        pieces = np.maximum(1, -(-np.diff(starts) // _SEGMENT))
        group = np.repeat(np.arange(len(pieces)), pieces)
        piece = np.arange(len(group)) - (np.cumsum(pieces) - pieces)[group]
        self.bounds = np.append(starts[group] + piece * _SEGMENT, count)
        self.owners = group % length
        self._collector = None
        if len(group) > length:
            ones, segments = np.ones(len(group), np.float32), np.arange(len(group))
            self._collector = scipy.sparse.csr_array((ones, (self.owners, segments)))

    def arrange(self, column: Array, out: Array | None = None) -> Array:
        """A column of the original list, in this layout's order."""
        arranged = np.empty_like(column) if out is None else out

        def gather(part: slice) -> None:
            arranged[part] = column.take(self._order[part])

        run_all(gather, chunks(len(column), 2**17), threads_for(3 * len(column)))
        return arranged

    def _share_out(self, width: int, task: Callable[[int, int], None]) -> None:
        nanoseconds = len(self.keys) * (1 + width / 16)
        n_threads = threads_for(nanoseconds)
        if n_threads == 1:
            return task(0, len(self.owners))
        # Long passes go in more pieces than threads, in case one thread is slower.
        n_pieces = n_threads * int(np.clip(nanoseconds / n_threads / 1e6, 1, 8))
        cuts = self.bounds.searchsorted(np.arange(n_pieces + 1) * len(self.keys) // n_pieces)
        cuts[-1] = len(self.owners)
        run_all(lambda k: task(cuts[k], cuts[k + 1]), range(n_pieces), n_threads)

    def _by_row(self, by_segment: Array) -> Array:
        return by_segment if self._collector is None else self._collector @ by_segment

    def row_totals(self, weights: Array) -> Array:
        running = np.concatenate([[0], np.cumsum(weights, dtype=float)])
        return self._by_row(np.diff(running[self.bounds]))

    def evaluate(self, table: Table, rows: Array) -> Array:
        """The model at each entry."""
        out, rows = np.empty(len(self.keys), rows.dtype), np.ascontiguousarray(rows)

        def task(first: int, last: int) -> None:
            segments = self.bounds[first : last + 1], self.owners[first:last]
            kernels.evaluate(*table, self.keys, *segments, rows, out)

        self._share_out(table[0].shape[1], task)
        return out

    def accumulate(
        self, table: Table, rows: Array, values: Array, weights: Array
    ) -> tuple[Array, Array]:
        """`kernels.accumulate`: its sums for each row, and its squares for each segment."""
        out = np.empty((len(self.owners), rows.shape[1]), rows.dtype)
        squares, rows = np.empty(len(out)), np.ascontiguousarray(rows)

        def task(first: int, last: int) -> None:
            segments = self.bounds[first : last + 1], self.owners[first:last]
            outputs = out[first:last], squares[first:last]
            kernels.accumulate(*table, self.keys, *segments, rows, values, weights, *outputs)

        self._share_out(table[0].shape[1], task)
        return self._by_row(out), squares
