"""A batch among the remembered rows, with the interface of `Applied`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._filling import Predictor
from ..._filling.apply import Applied
from ..._inputs.arrays.tensors import TensorInput
from ..._inputs.recent import Memory
from ..._inputs.tables.identify import Key
from ..._typing import Array


class Part(NamedTuple):
    """A fit, applied to the series that it knows. Its modes are the window's, but for time."""

    applied: Applied
    time_mode: int
    places: list[Array]
    """For each of its modes, the place there of each slice of the window, or -1."""


@dataclass(frozen=True)
class InContext:
    """The results of some fits on a `window` of rows, read off at the cells of one batch."""

    window: Memory
    """The remembered rows, with those of the batch."""
    flat: TensorInput
    time: Key | None
    """The batch's own, if it is dated."""
    cells: tuple[Array, ...]
    """Where the batch lies in the window."""
    parts: Sequence[Part]
    """A later one overrules."""

    follows_entries = False

    @property
    def predictor(self) -> Predictor:
        return self.parts[-1].applied.predictor

    def _on_window(self, result_of: Callable[[Applied], Array], copies: Sequence[int]) -> Array:
        """A result for every cell of the window, with its `copies` on the last axis."""
        count = int(np.prod(copies))
        result = np.full((*self.window.values.shape, count), np.nan, self.flat.dtype)
        for applied, time_mode, places in self.parts:
            shape = applied.source.shape
            own = np.moveaxis(result_of(applied).reshape(shape[0], count, *shape[1:]), 1, -1)
            known = [np.flatnonzero(each >= 0) for each in places]
            target = np.moveaxis(result, self.window.mode, time_mode)
            target[np.ix_(*known)] = own[np.ix_(*map(np.take, places, known))]
        return result

    def _on_batch(self, result_of: Callable[[Applied], Array], copies: Sequence[int]) -> Array:
        result = np.moveaxis(self._on_window(result_of, copies)[self.cells], -1, 1)
        return result.reshape(len(result), *copies, *self.flat.given_shape[1:])

    def output(self, name: str, copies: Sequence[int] = ()) -> Array:
        return self._on_batch(lambda applied: applied.output(name, copies), copies)

    def bands(self, name: str, coverage: float) -> Array:
        self._check_validated(coverage)
        return self._on_batch(lambda applied: applied.bands(name, coverage), [2])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        self._check_validated(0.5)
        return self._on_batch(lambda applied: applied.draws(count, rng), [count])

    def _check_validated(self, coverage: float) -> None:
        remedy = "A new series needs more readings first."
        for part in self.parts[:-1]:
            part.applied.predictor.check_coverage(coverage, remedy)

    def at_cells(self, name: str, indices: Array) -> Array:
        return self.output(name).reshape(self.flat.shape)[tuple(indices.T)]

    def on_window(self, name: str, count: int) -> Array:
        """An output that stacks so many arrays, for the whole window, with those on axis 0."""
        result = self._on_window(lambda applied: applied.output(name, [count]), [count])
        return np.moveaxis(result, -1, 0)

    def labels_at(self, mode: int, places: Array) -> Any:
        """Of some slices of the window. Times have the batch's zone in pandas, or are local."""
        window = self.window
        if mode != window.mode:
            return np.array(window.labels[mode])[places]
        zone = None if self.time is None else getattr(self.time.source.series.dtype, "tz", None)
        if zone is None:
            return window.dates(window.local[places])
        import pandas as pd

        return pd.DatetimeIndex(window.dates(window.times[places]), tz="UTC").tz_convert(zone)
