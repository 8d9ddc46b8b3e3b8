"""Entries spread over Dask workers. Only factor-sized arrays travel.

Each partition is a list of entries with the whole tensor's shape. Tasks keep no state of their own,
so Dask can rebuild a partition on another worker if one is lost.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from .._typing import Array, Factors
from . import spectral
from .base import Observations, Quadratic, Summary, Units, other_grams
from .by_rows import Update, deal, merge, update_rows
from .folds import Entries, Fold
from .gathered import Gathered
from .loss import Loss

# Each range of rows is sent the other factors, so there are only as many as keep them this small.
_LARGEST_RANGE = 20_000_000


def _call(name: str, arguments: tuple[Any, ...], part: Gathered) -> Any:
    return getattr(part, name)(*arguments)


def _measure(factors: Factors, mode: int, loss: Loss, part: Gathered) -> tuple[float, Array, Array]:
    return part.quadratic(factors, mode, loss).measure()


def _multiply(factors: Factors, mode: int, loss: Loss, step: Array, part: Gathered) -> Array:
    return part.quadratic(factors, mode, loss).multiply(step)


def _tasks(function: Callable[..., Any], parts: Sequence[Any]) -> list[Any]:
    import dask

    # Arguments are bound beforehand, so that Dask neither walks nor hashes them.
    task = dask.delayed(function, pure=False, traverse=False)
    return [task(part) for part in parts]


def _compute(tasks: Sequence[Any]) -> tuple[Any, ...]:
    import dask

    return dask.compute(*tasks, optimize_graph=False, traverse=False)


def _workers() -> int:
    """Count the workers of the active cluster. With no cluster the count is 1."""
    with suppress(ImportError, ValueError):
        from distributed import get_client

        return max(len(get_client().nthreads()), 1)
    return 1


class Partitioned(Observations):
    """Entries in `parts`: Dask delayed objects, each of which gives a `CompiledEntries`."""

    def __init__(self, parts: Sequence[Any], shape: Sequence[int], dtype: np.dtype) -> None:
        import dask

        self.parts = dask.persist(*parts, optimize_graph=False)
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self._dealt: dict[int, tuple[Array, Sequence[Any]]] = {}

    def _each(self, name: str, *arguments: Any) -> list[Any]:
        return _tasks(partial(_call, name, arguments), self.parts)

    def summarize(self) -> Summary:
        summaries = _compute(self._each("summarize"))
        by_mode = zip(*(summary.slice_weights for summary in summaries), strict=True)
        return Summary(
            count=sum(summary.count for summary in summaries),
            low=min(summary.low for summary in summaries),
            high=max(summary.high for summary in summaries),
            slice_weights=[np.sum(pieces, axis=0) for pieces in by_mode],
        )

    def total_loss(self, factors: Factors, loss: Loss) -> float:
        return sum(_compute(self._each("total_loss", factors, loss)))

    def quadratic(self, factors: Factors, mode: int, loss: Loss) -> Quadratic:
        def measure() -> tuple[float, Array, Array]:
            pieces = _compute(_tasks(partial(_measure, factors, mode, loss), self.parts))
            value, descent, weights = (reduce(add, terms) for terms in zip(*pieces, strict=True))
            return value, descent, weights

        def multiply(step: Array) -> Array:
            task = partial(_multiply, factors, mode, loss, step)
            return reduce(add, _compute(_tasks(task, self.parts)))

        return Quadratic(measure, multiply)

    def update(
        self, factors: Factors, mode: int, loss: Loss, update: Update
    ) -> tuple[Array, float, float]:
        """Return a mode's new factor, the change, and the loss before it, in one round trip."""
        if mode not in self._dealt:
            count = min(len(self.parts), max(_workers(), self.count // _LARGEST_RANGE))
            self._dealt[mode] = deal(self.parts, mode, self.summary.slice_weights[mode], count)
        edges, parts = self._dealt[mode]
        gram = other_grams([factor.T @ factor for factor in factors], mode)
        tasks = []
        for start, stop, part in zip(edges, edges[1:], parts, strict=False):
            own = list(factors)
            own[mode] = factors[mode][start:stop]
            task = partial(update_rows, own, mode, loss, gram, self._slice_size(mode), update)
            tasks += _tasks(task, [part])
        rows, changes, losses = zip(*_compute(tasks), strict=True)
        return np.concatenate(rows), sum(changes), sum(losses)

    def converted(self, units: Units, dtype: np.dtype, limit: float) -> "Partitioned":
        return Partitioned(self._each("converted", units, dtype, limit), self.shape, dtype)

    def residual(self, factors: Factors, loss: Loss) -> "Partitioned":
        return Partitioned(self._each("residual", factors, loss), self.shape, self.dtype)

    def without(self, fold: Fold) -> "Partitioned":
        return Partitioned(self._each("without", fold), self.shape, self.dtype)

    def sample(self, fold: Fold) -> Entries:
        return Entries.join(_compute(self._each("sample", fold)))

    def fetched(self, fold: Fold) -> Observations:
        """Bring the entries in the fold to this process."""
        return merge(*_compute(self._each("within", fold)))

    def beyond(self, mode: int, bounds: Array, side: int) -> Array:
        return np.any(_compute(self._each("beyond", mode, bounds, side)), axis=0)

    def leading_vectors(self, count: int, seed: int) -> Factors | None:
        import dask

        # A fibre may span partitions, so a bounded share of the entries meets on one worker.
        shares = self._each("within", spectral.spectral_fold(self.extent, self.count, seed))
        merged = dask.delayed(merge)(*shares)
        return _compute(_tasks(partial(_call, "leading_vectors", (count, seed + 1)), [merged]))[0]
