"""The one way from a fit and some input to a result.

`apply` adapts the fit to the input's labels, and returns an `Applied`. That runs the fit over the
input's samples, batch by batch, for whichever result is asked of it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.stats import binom

from .._backend import Backend, backend_of, find_gaps, move
from .._enr.units import along
from .._observations import Entries, Fold, Observations
from .._threads import use_threads
from .._typing import Array, Tensor
from .adapting import Moved
from .batch import Batch
from .categories import Categories
from .clock import Clock
from .fillers.joint_field import JOINT_FIELD
from .groups import Groups
from .long_gaps import GapLimit
from .predictor import Predictor
from .screening import Screen
from .unobserved import Unobserved

# The bands of an adapted fit are tried on these entries of the batch, at this coverage.
_CHECKED = Fold(0, 0.15)
_CHECKED_COVERAGE = 0.9

OnSamples = Callable[[Tensor, slice], Tensor]
"""A function of some consecutive samples, and of their place among all of them."""
OnBatch = Callable[[Predictor, Batch], Tensor]
AtCells = Callable[[Observations, bool, Array], Any]
"""A function of the observations, of whether their samples are dated, and of some indices."""


class Source(Protocol):
    """What `apply` needs of an input. `TensorInput` provides it."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def given_shape(self) -> tuple[int, ...]: ...
    @property
    def is_sparse_panel(self) -> bool: ...
    @property
    def moved(self) -> Moved | None: ...
    def mode_orders(self) -> Sequence[str]: ...
    def clocks(self) -> Mapping[int, Clock]: ...
    def categories(self) -> Categories | None: ...
    def groups(self) -> Groups | None: ...
    def dense(self) -> Tensor | None: ...
    def entries(self) -> tuple[Tensor, Tensor]: ...
    def given_cells(self) -> tuple[Array, Array]: ...
    def observe(self, backend: Backend) -> Observations: ...
    def screened(self, screen: Screen) -> "Source": ...
    def map_samples(
        self, function: OnSamples, trailing_shape: Sequence[int], together: bool
    ) -> Tensor: ...
    def map_cells(self, function: OnSamples, copies: Sequence[int], together: bool) -> Tensor: ...


@dataclass(frozen=True)
class Completion:
    """What makes a result a completed copy of the caller's data: its fills, bands or draws.

    Every given value comes back, even one that was set aside, and some gaps stay empty.
    """

    gap_limit: GapLimit | None = None
    unobserved: Unobserved | None = None
    totals: Array | None = None
    """The values that mark a row of totals. Its gaps are no readings, and stay empty."""

    def finish(self, result: Tensor, given: Tensor, batch: Batch) -> Tensor:
        """Finish the `result` for a batch, which may stack several copies on axis 1."""
        left_empty = []
        if self.gap_limit is not None:
            left_empty.append(self.gap_limit.too_long(batch))
        if self.unobserved is not None:
            left_empty.append(self.unobserved.in_tensor(find_gaps(batch.values)))
        if self.totals is not None:
            is_total = batch.owner.fetch(given) == self.totals
            left_empty.append(is_total.any(axis=-1, keepdims=True))
        if not left_empty and given is batch.values:
            return result

        xp = batch.owner.xp
        as_given = ~xp.isnan(given)
        for mask in left_empty:
            as_given = as_given | move(mask, batch.owner)
        if result.ndim > given.ndim:
            as_given = as_given[:, None]
            given = given[:, None]
        return xp.where(as_given, given, batch.like_values(result))


@dataclass(frozen=True)
class Options:
    """How a fit is to be applied."""

    backend: Backend
    """The backend that does the arithmetic."""
    n_threads: int | None = None
    completion: Completion | None = None
    places: Array | None = None
    """If the samples have names, where each was in the fit; -1 if it is new."""
    screen: Screen | None = None
    """What it sets aside counts as a gap."""

    @property
    def gap_limit(self) -> GapLimit | None:
        return None if self.completion is None else self.completion.gap_limit


@dataclass(frozen=True)
class _KnownSlices:
    """The places of a batch that the fit knows, among others that are new.

    They are filled by the fit itself, as if the new ones were absent. So they keep all that was
    learned of them, which a batch may be far too short to teach again.
    """

    predictor: Predictor
    mode: int
    positions: Array
    """Where each slice of that mode was in the fit; -1 if it is new."""

    def restore(self, function: OnBatch, batch: Batch, result: Tensor) -> Array:
        """Return the adapted fit's `result`, with that of the original fit in the known slices."""
        mode = self.mode
        in_batch = np.flatnonzero(self.positions >= 0)
        in_fit = self.positions[in_batch]
        length = self.predictor.members[0].model.shape[mode]

        def as_in_fit(array: Array, absent: float) -> Array:
            by_slice = np.moveaxis(array, mode, 0)
            placed = np.full((length, *by_slice.shape[1:]), absent, array.dtype)
            placed[in_fit] = by_slice[in_batch]
            return np.ascontiguousarray(np.moveaxis(placed, 0, mode))

        values = as_in_fit(batch.on_host, np.nan)
        categories = batch.categories
        # The last axis of the codes lists the categories, and is not the mode of the columns.
        if categories is not None and mode < categories.codes.ndim - 1:
            categories = categories._replace(codes=as_in_fit(categories.codes, -1))
        groups = batch.groups
        if groups is not None and mode < groups.codes.ndim:
            groups = groups._replace(codes=as_in_fit(groups.codes, -1))
        as_fitted = replace(batch, values=values, categories=categories, groups=groups)
        original = function(self.predictor, as_fitted)

        # Counted from the end, since a result may stack copies on axis 1.
        axis = mode - values.ndim
        restored = np.array(result)
        np.moveaxis(restored, axis, 0)[in_batch] = np.moveaxis(original, axis, 0)[in_fit]
        return restored


def _known_slices(predictor: Predictor, moved: Moved) -> _KnownSlices | None:
    """Return the places that the fit can fill by itself, if only their mode has moved."""
    if len(moved.slices) > 1 or not predictor.uses_neighbours:
        return None
    ((mode, positions),) = moved.slices.items()
    if predictor.members[0].model.ordered[mode] or (positions < 0).all():
        return None
    return _KnownSlices(predictor, mode, positions)


def _hide(values: Tensor, hidden: Fold, shape: Sequence[int], samples: slice) -> Tensor:
    """Return some `samples` of a tensor of this `shape`, with gaps at the `hidden` entries."""
    owner = backend_of(values)
    return owner.xp.where(hidden.mask(shape, samples, owner), np.nan, values)


@dataclass(frozen=True)
class _Runner:
    """All that it takes to get a result from plain samples. It is sent to Dask's workers."""

    predictor: Predictor
    options: Options
    shape: tuple[int, ...]
    size: int
    dated: bool
    clocks: Mapping[int, Clock]
    categories: Categories | None
    groups: Groups | None
    known: _KnownSlices | None
    hidden: Fold | None

    def batch(self, values: Tensor, samples: slice) -> Batch:
        if self.options.screen is not None:
            values = self.options.screen.in_tensor(values).hidden_in(values)
        if self.hidden is not None:
            values = _hide(values, self.hidden, self.shape, samples)
        clocks = dict(self.clocks)
        if 0 in clocks:
            clocks[0] = clocks[0].take(samples)
        categories = None if self.categories is None else self.categories.take(samples)
        places = None if self.options.places is None else self.options.places[samples]
        groups = None if self.groups is None else self.groups.take(samples)
        return Batch(values, self.options.backend, self.dated, clocks, categories, places, groups)

    def __call__(self, function: OnBatch, values: Tensor, samples: slice) -> Tensor:
        batch = self.batch(values, samples)
        with use_threads(self.options.n_threads, self.size):
            result = function(self.predictor, batch)
            if self.known is not None:
                result = self.known.restore(function, batch, result)
        if self.options.completion is not None:
            result = self.options.completion.finish(result, values, batch)
        return result


def _widening(values: Array, lower: Array, upper: Array) -> float:
    """Return how much wider some bands must be to hold their share of the `values`."""
    has_width = upper > lower
    if not has_width.any():
        return 1.0
    ratios = abs(2 * values - lower - upper)[has_width] / (upper - lower)[has_width]
    # Bands that are right hold at least so many values, nineteen times in twenty. Asking for the
    # full share would let one spike in a small batch widen them all.
    n_held = int(binom.ppf(0.05, len(ratios), _CHECKED_COVERAGE))
    return float(np.sort(ratios)[:n_held].max(initial=1))


def _output(name: str, predictor: Predictor, batch: Batch) -> Tensor:
    return predictor.output(name, batch)


def _bands(name: str, coverage: float, predictor: Predictor, batch: Batch) -> Tensor:
    return predictor.bands(name, coverage, batch)


def _draws(count: int, rng: np.random.Generator, predictor: Predictor, batch: Batch) -> Tensor:
    return predictor.draws(count, rng, batch)


def _scores(predictor: Predictor, batch: Batch) -> Tensor:
    return predictor.members[0].scores(batch.data)


@dataclass(frozen=True)
class Applied:
    """A fit and an input. Results are shaped like the caller's data, and lazy if those are."""

    predictor: Predictor
    """The fit, adapted to the labels of the input."""
    source: Source
    options: Options
    hidden: Fold | None = None
    """Entries that count as gaps."""
    known: _KnownSlices | None = None
    original: Predictor | None = None
    """The fit before it was adapted, if it was."""

    @property
    def size(self) -> int:
        """The size for `use_threads`. A few samples get the arithmetic of the whole fit."""
        return max(math.prod(self.source.shape), math.prod(self.predictor.members[0].model.shape))

    @property
    def dated(self) -> bool:
        return self.source.mode_orders()[0] == "time"

    @property
    def is_one_batch(self) -> bool:
        """Whether the samples depend on each other, and so must be filled together.

        Those of a Dask array are then filled in slabs that overlap.
        """
        limit = self.options.gap_limit
        if limit is not None and limit.mode == 0:
            return True
        if self.source.groups() is not None and self.predictor.uses_neighbours:
            return True
        if self.options.places is not None:
            blends = [member.blend for member in self.predictor.members if member.blend is not None]
            if any(JOINT_FIELD in blend.fillers for blend in blends):
                return True
        return any(member.model.ordered[0] for member in self.predictor.members)

    @property
    def follows_entries(self) -> bool:
        """Whether results at some cells cost only as much as the observed entries do."""
        limited = self.options.gap_limit is not None
        return self.source.dense() is None and not (self.predictor.uses_neighbours or limited)

    @property
    def follows_rows(self) -> bool:
        """Whether the input is a mostly empty panel, whose results are made cell by cell."""
        if not (self.source.is_sparse_panel and self.follows_entries):
            return False
        return all(member.works_cell_by_cell for member in self.predictor.members)

    @property
    def _runner(self) -> _Runner:
        return _Runner(
            self.predictor,
            self.options,
            self.source.shape,
            self.size,
            self.dated,
            self.source.clocks(),
            self.source.categories() if self.predictor.uses_neighbours else None,
            self.source.groups(),
            self.known,
            self.hidden,
        )

    @property
    def readings(self) -> Source:
        """The input without the values that are set aside."""
        screen = self.options.screen
        return self.source if screen is None else self.source.screened(screen)

    def observations(self) -> Observations:
        """Return the readings in the input that are not hidden."""
        data = self.readings.observe(self.options.backend)
        return data if self.hidden is None else data.without(self.hidden)

    def _map(self, function: OnBatch, copies: Sequence[int], together: bool) -> Tensor:
        return self.source.map_cells(partial(self._runner, function), copies, together)

    def whole_batch(self) -> Batch | None:
        """Return all the samples, if they are an array in memory."""
        dense = self.source.dense()
        if dense is None:
            return None
        return self._runner.batch(dense, slice(0, len(dense)))

    def output(self, name: str, copies: Sequence[int] = ()) -> Tensor:
        """Return the property of `Filled` with that `name`. It may stack `copies` on axis 1."""
        if self.follows_rows:
            indices, values = self.source.given_cells()
            if self.options.completion is None and self.options.screen is not None:
                rejected = self.options.screen.rejects(indices[:, 0], indices[:, -1], values)
                values = np.where(rejected, np.nan, values)
            result = self.on_cells(name, indices, values)
            result = result.astype(values.dtype)
            result[self._left_empty(indices, values)] = np.nan
            return self._as_table(result, copies)
        return self._map(partial(_output, name), copies, self.is_one_batch)

    def bands(self, name: str, coverage: float) -> Tensor:
        """Return the lower and upper bounds on an output, stacked on axis 1."""
        if self.follows_rows and name != "cleaned":
            at_cells = partial(self.predictor.bands_at_cells, coverage)
            return self._table_with(at_cells, 2, only_gaps=name == "completed")
        return self._checked()._map(partial(_bands, name, coverage), [2], self.is_one_batch)

    def draws(self, count: int, rng: np.random.Generator) -> Tensor:
        """Return completed copies, stacked on axis 1."""
        if self.follows_rows:
            at_cells = partial(self.predictor.draws_at_cells, count, rng)
            return self._table_with(at_cells, count, only_gaps=True)
        # Samples share the uncertainty of the model, so they are drawn together if they fit.
        together = self.is_one_batch or self.source.dense() is not None
        return self._checked()._map(partial(_draws, count, rng), [count], together)

    def _checked(self) -> "Applied":
        """Return this with wider bands, if those of an adapted fit miss too much of the batch.

        The fit's errors were measured on other slices, and often among far more of them. So it is
        adapted once more without some of the batch's entries, and its bands are tried on those.
        """
        values = self.readings.dense()
        if self.original is None or values is None:
            return self
        held_out = _CHECKED.mask(values.shape) & ~np.isnan(values)
        if self.known is not None:
            # The known slices get the bands of the original fit.
            held_out &= along(self.known.positions < 0, self.known.mode, values.ndim)
        trial = apply(self.original, self.source, replace(self.options, completion=None), _CHECKED)
        function = partial(trial._runner, partial(_bands, "completed", _CHECKED_COVERAGE))
        bounds = self.source.map_samples(function, (2, *values.shape[1:]), self.is_one_batch)
        factor = _widening(values[held_out], bounds[:, 0][held_out], bounds[:, 1][held_out])
        return replace(self, predictor=self.predictor.widened(factor))

    def on_cells(self, name: str, indices: Array, values: Array) -> Array:
        """Return an output at cells that hold these `values`, where results follow the entries."""
        with use_threads(self.options.n_threads, self.size):
            data = self.observations()
            return self.predictor.output_at_cells(name, data, self.dated, indices, values)

    def _left_empty(self, indices: Array, values: Array) -> Array:
        """Return True for those cells of a panel that are gaps, and are to stay so."""
        completion = self.options.completion
        if completion is None or completion.unobserved is None:
            return np.zeros(len(values), bool)
        return np.isnan(values) & completion.unobserved.at_cells(indices)

    def _table_with(self, at_cells: AtCells, count: int, only_gaps: bool) -> Array:
        """Return `count` copies of the caller's table, with the results of `at_cells` in them."""
        indices, values = self.source.given_cells()
        wanted = np.isnan(values) | (not only_gaps)
        wanted &= ~self._left_empty(indices, values)
        copies = np.stack([values] * count)
        if wanted.any():
            with use_threads(self.options.n_threads, self.size):
                copies[:, wanted] = at_cells(self.observations(), self.dated, indices[wanted])
        return self._as_table(copies.T, [count])

    def _as_table(self, by_cell: Array, copies: Sequence[int]) -> Array:
        """Arrange the `copies` of each of the caller's cells on axis 1 of the caller's shape."""
        n_rows, *row_shape = self.source.given_shape
        by_row = by_cell.reshape(n_rows, -1, math.prod(copies)).swapaxes(1, 2)
        return by_row.reshape(n_rows, *copies, *row_shape)

    def as_tensor(self, name: str, copies: Sequence[int] = ()) -> Tensor:
        """Return an output shaped like the tensor, whatever shape the caller's data have."""
        function = partial(self._runner, partial(_output, name))
        trailing_shape = (*copies, *self.source.shape[1:])
        return self.source.map_samples(function, trailing_shape, self.is_one_batch)

    def at_cells(self, name: str, indices: Array) -> Array:
        """Return an output at some gaps of the tensor, or "low_rank" at any cells, on the host."""
        if self.follows_entries:
            # In a gap, a cleaned value is a fill like any other.
            name = "low_rank" if name == "low_rank" else "fills"
            return self.on_cells(name, indices, np.full(len(indices), np.nan))
        result = self.as_tensor(name)
        if hasattr(result, "vindex"):  # A Dask array
            return result.vindex[tuple(indices.T)].compute()
        owner = backend_of(result)
        return owner.fetch(result[tuple(map(owner.send, indices.T))])

    def model_scores(self) -> Tensor:
        """Return the coefficients of "low_rank". Unlike `scores`, they use neighbours."""
        function = partial(self._runner, partial(_output, "scores"))
        rank = len(self.predictor.members[0].model.weights)
        return self.source.map_samples(function, [rank], self.is_one_batch)

    def scores(self, lazy: bool) -> Tensor:
        """Return each sample's coefficients in the first fit, which are `lazy` for Dask input."""
        member = self.predictor.members[0]
        if self.source.dense() is None and not lazy:
            with use_threads(self.options.n_threads, self.size):
                return member.scores(self.observations())
        # Scores have no place for a gap or a slice.
        plain = replace(self, options=replace(self.options, completion=None), known=None)
        function = partial(plain._runner, _scores)
        return self.source.map_samples(function, [len(member.model.weights)], plain.is_one_batch)


def apply(
    predictor: Predictor, source: Source, options: Options, hidden: Fold | None = None
) -> Applied:
    """Make a fit ready for some input. Nothing that is `hidden` is seen, not even in adapting."""
    applied = Applied(predictor, source, options, hidden)
    moved = source.moved
    if moved is None:
        return applied

    indices, values = applied.readings.entries()
    entries = Entries(indices, values.astype(float), np.ones(len(values)))
    if hidden is not None:
        entries = entries.take(~hidden.contains(indices, source.shape))
    with use_threads(options.n_threads, applied.size):
        adapted = predictor.adapt(moved, entries, applied.whole_batch())

    return replace(
        applied, predictor=adapted, original=predictor, known=_known_slices(predictor, moved)
    )
