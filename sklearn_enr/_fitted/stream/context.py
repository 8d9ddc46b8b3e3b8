"""The results for a batch among the remembered rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._filling.apply import Applied
from ..._filling.categories import Categories, Timeline
from ..._filling.screening import SetAside
from ..._inputs.arrays.tensors import TensorInput
from ..._inputs.recent import DatedBatch, Memory
from ..._inputs.recent.labels import positions
from ..._inputs.storage import DenseStorage
from ..._inputs.tables.containers import TableContainer
from ..._observations import Fold
from ..._outliers.events import find_events
from ..._outliers.flags import Flags
from ..._typing import Array
from ..categories import timeline_of
from ..events import N_EVIDENCE, event_table
from ..results import Results
from ..screening import warn_of_set_aside


class FitOnWindow(NamedTuple):
    """A fit, applied to the series that it knows. Its modes are the window's, but for time."""

    applied: Applied
    time_mode: int
    places: list[Array]
    """The place in the fit of each slice of the window, by the fit's modes; -1 if it has none."""


@dataclass(frozen=True)
class InContext:
    """This stands in for `Applied`. It runs fits on a window, and reads off a batch's cells."""

    window: Memory
    """The remembered rows, with those of the batch."""
    batch: DatedBatch
    cells: tuple[Array, ...]
    """Where the batch lies in the window."""
    fits: Sequence[FitOnWindow]
    """Where several know a series, the last one counts."""

    def _on_window(self, result_of: Callable[[Applied], Array], copies: Sequence[int]) -> Array:
        """Return a result for every cell of the window, with its `copies` on the last axis."""
        count = int(np.prod(copies))
        result = np.full((*self.window.values.shape, count), np.nan, self.batch.flat.dtype)
        for applied, time_mode, places in self.fits:
            shape = applied.source.shape
            own = np.moveaxis(result_of(applied).reshape(shape[0], count, *shape[1:]), 1, -1)
            known = [np.flatnonzero(each >= 0) for each in places]
            target = np.moveaxis(result, self.window.mode, time_mode)
            target[np.ix_(*known)] = own[np.ix_(*map(np.take, places, known))]
        return result

    def _on_batch(self, result_of: Callable[[Applied], Array], copies: Sequence[int]) -> Array:
        result = np.moveaxis(self._on_window(result_of, copies)[self.cells], -1, 1)
        return result.reshape(len(result), *copies, *self.batch.flat.given_shape[1:])

    def output(self, name: str, copies: Sequence[int] = ()) -> Array:
        return self._on_batch(lambda applied: applied.output(name, copies), copies)

    def set_aside(self) -> SetAside:
        """Return the cells of the batch that cannot be readings, judged in their context."""

        def marks(applied: Applied) -> Array:
            given = applied.source.dense()
            readings = applied.readings.dense()
            assert given is not None and readings is not None
            return np.isnan(readings) & ~np.isnan(given)

        is_set_aside = self._on_batch(marks, ()).reshape(self.batch.flat.shape) == 1
        return SetAside(np.argwhere(is_set_aside), self.batch.flat.values[is_set_aside])

    def bands(self, name: str, coverage: float) -> Array:
        self._check_validated(coverage)
        return self._on_batch(lambda applied: applied.bands(name, coverage), [2])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        self._check_validated(0.5)
        return self._on_batch(lambda applied: applied.draws(count, rng), [count])

    def _check_validated(self, coverage: float) -> None:
        for fit in self.fits[:-1]:
            remedy = "A new series needs more readings first."
            fit.applied.predictor.check_coverage(coverage, remedy)

    def at_cells(self, name: str, indices: Array) -> Array:
        return self.output(name).reshape(self.batch.flat.shape)[tuple(indices.T)]

    def events(self) -> dict[str, Any]:
        """List the faults that reach into the batch, even if they began before it."""
        time = self.window.mode
        copies = [N_EVIDENCE]
        evidence = self._on_window(lambda applied: applied.output("evidence", copies), copies)
        evidence = np.moveaxis(evidence, -1, 0)
        events = find_events(Flags.in_tensor(evidence, time), time, in_order=True)
        in_batch = np.zeros(evidence.shape[1:], bool)
        in_batch[self.cells] = True
        reaches = [in_batch[events.span(k, time)].any() for k in range(len(events.starts))]
        return event_table(events.take(np.array(reaches, bool)), time, self._labels_at)

    def _labels_at(self, mode: int, places: Array) -> Any:
        """Label some slices of the window. Times have the batch's zone in pandas, or are local."""
        window = self.window
        if mode != window.mode:
            return np.array(window.labels[mode])[places]
        time = self.batch.key
        zone = None if time is None else getattr(time.source.series.dtype, "tz", None)
        if zone is None:
            return window.dates(window.local[places])
        import pandas as pd

        return pd.DatetimeIndex(window.dates(window.times[places]), tz="UTC").tz_convert(zone)

    def rows_with_levels(self) -> tuple[Categories, Timeline | None]:
        """Return the categories of the batch's rows, followed by those of the remembered ones."""
        window = self.window
        categories = window.categories
        assert categories is not None
        n_row_modes = categories.codes.ndim - 1
        own = tuple(each.ravel() for each in self.cells[:n_row_modes])
        is_context = categories.codes.max(axis=-1) >= 0
        is_context[own] = False
        places = list(np.hstack([own, np.nonzero(is_context)]))
        codes = categories.codes[tuple(places)]

        steps = np.round((window.times - window.times[0]) / window.step).astype(np.int64)
        places[window.mode] = steps[places[window.mode]]
        ordered = [mode == window.mode for mode in range(n_row_modes)]
        return categories._replace(codes=codes), timeline_of(places, ordered)


@dataclass(frozen=True)
class ResultsInContext(Results):
    """The `Results` of a batch of dated rows. Its columns may have come, gone or moved."""

    in_context: Callable[[bool, Fold | None], InContext]

    def _applied(self, completes: bool = False, hidden: Fold | None = None) -> InContext:
        in_context = self.in_context(completes, hidden)
        if self.fitted.screen is not None and hidden is None:
            warn_of_set_aside(in_context.set_aside(), self.source)
        return in_context

    def _readings(self) -> TensorInput:
        if self.fitted.screen is None:
            return self.source
        found = self._applied().set_aside()
        return replace(self.source, storage=DenseStorage(found.hidden_in(self.source.values)))

    def events(self) -> dict[str, Any]:
        return self._applied().events()

    def _levels(self, applied: InContext, numbers: Array, rng: np.random.Generator | None) -> Array:
        filler = self.fitted.categories
        schema = self.fitted.schema
        container = self.source.container
        assert filler is not None and isinstance(container, TableContainer)
        assert schema.roles is not None and schema.columns is not None
        categories, timeline = applied.rows_with_levels()

        # The remembered rows are only neighbours in time, so they need no numbers.
        fitted_names = schema.columns[schema.roles.values].tolist()
        columns = positions(fitted_names, [str(each.name) for each in container.sources])
        in_fitted_columns = np.full((len(categories.codes), len(columns)), np.nan)
        in_fitted_columns[: len(numbers)] = np.where(columns < 0, np.nan, numbers[:, columns])
        codes = filler.fill(in_fitted_columns, categories, timeline, rng)
        return codes[: len(numbers), applied.batch.given_categories]
