"""What a fit makes of one input, in the caller's container."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend import NUMPY
from .._checks import check_integer
from .._filling.groups import Groups
from .._inputs.arrays.numbers import check_fits_in_memory
from .._inputs.arrays.tensors import TensorInput
from .._inputs.seeds import read_random_state
from .._inputs.tables.containers import TableContainer
from .._observations import Fold
from .._threads import use_threads
from .._typing import Array, Tensor
from .categories import categories_to_fill, timeline_of_rows
from .config import Config
from .events import events_of
from .scoring import hide, in_own_scales

if TYPE_CHECKING:
    from .fitted import Fitted


def score_names(title: str, rank: int) -> Array:
    """Name the columns of ``output="scores"`` after the estimator's class."""
    return np.array([f"{title.lower()}{k}" for k in range(rank)], object)


@dataclass(frozen=True)
class Results:
    """Fills, bands, draws, scores and events all come from `_applied`, so they cannot disagree."""

    fitted: "Fitted"
    source: TensorInput
    config: Config

    def _applied(self, completes: bool = False, hidden: Fold | None = None) -> Any:
        """Return an `Applied`, or something with its methods."""
        return self.fitted.on(self.source, self.config, completes, hidden)

    def _readings(self) -> TensorInput:
        """Return the input without the values that are set aside."""
        screen = self.fitted.screen
        return self.source if screen is None else self.source.screened(screen)

    def output(self, name: str) -> Any:
        """Return what `transform` gives for ``output=name``, or another property of `Filled`."""
        if name == "scores":
            return self._scores()
        if name == "completed":
            applied = self._applied(completes=True)
            return self._completed(applied, applied.output(name))
        result = self._applied().output(name)
        if name == "outlier_scores":
            return self.source.container.wrap_unitless(result)
        return self.source.container.wrap(result)

    def pair(self, name: str) -> tuple[Any, Any]:
        """Return the two arrays that the property of `Filled` with this `name` stacks."""
        return self._unstacked(self._applied().output(name, [2]))

    def bands(self, coverage: float, remedy: str) -> tuple[Any, Any]:
        """Return the lower and upper bounds. The `remedy` ends the error if there are none."""
        self.fitted.predictor.check_coverage(coverage, remedy)
        name = self.config.output
        if name == "scores":
            name = "completed"
        applied = self._applied(completes=name == "completed")
        bounds = applied.bands(name, coverage)
        groups = self._groups_with_traits
        if groups is None or self.fitted.traits is None:
            return self._unstacked(bounds)
        container = self.source.container
        assert isinstance(container, TableContainer)
        lower, upper = self.fitted.traits.band(self.source.flat.values, groups, coverage)
        return container.wrap(bounds[:, 0], traits=lower), container.wrap(
            bounds[:, 1], traits=upper
        )

    def draws(self, count: int, random_state: Any, remedy: str) -> list[Any]:
        """Return completed copies whose gaps are drawn jointly."""
        check_integer("n_draws", count)
        if self.source.is_lazy:
            raise ValueError(
                "Gaps are drawn jointly, which needs X in memory, and it is in Dask chunks. Call "
                "compute() on it, or on the samples that you need."
            )
        self.fitted.predictor.check_coverage(0.5, remedy)
        check_fits_in_memory((count, *self.source.given_shape))
        rng = np.random.default_rng(read_random_state(random_state).randint(2**31 - 1))
        applied = self._applied(completes=True)
        draws = applied.draws(count, rng)
        return [self._completed(applied, draws[:, k], rng) for k in range(count)]

    def hidden_errors(self) -> tuple[Array, Array]:
        """Hide some entries. Return how far they lie from their centres, and from their fills."""
        name = self.config.output
        if name not in ("completed", "cleaned"):
            name = "low_rank"
        source = self._readings()
        with use_threads(self.config.n_threads, math.prod(source.shape)):
            data = source.observe(self.config.backend_for(source.origin[0]))
            fold, hidden = hide(data)
            predictions = self._applied(hidden=fold).at_cells(name, hidden.indices)
            return in_own_scales(data, hidden, predictions, self.config.datafit)

    def events(self) -> dict[str, Any]:
        """Return the table of faults that a robust fit finds."""
        return events_of(self._applied(), self.source)

    def _unstacked(self, stacked: Tensor) -> tuple[Any, Any]:
        wrap = self.source.container.wrap
        return wrap(stacked[:, 0]), wrap(stacked[:, 1])

    def _scores(self) -> Any:
        source = self.source
        applied = self._applied()
        scores = applied.scores(lazy=source.is_lazy)
        if source.layout is not None:
            # Each of the caller's rows gets the product of its keys' factors.
            factors = applied.predictor.members[0].model.with_scores(scores)
            scores = source.layout.by_axis(factors)[0]
        if source.owner == NUMPY:
            scores = scores.astype(source.dtype, copy=False)
        names = score_names(self.config.title, len(self.fitted.model.weights))
        return source.container.wrap_scores(scores, names)

    def _completed(
        self, applied: Any, numbers: Tensor, rng: np.random.Generator | None = None
    ) -> Any:
        """Wrap filled `numbers`, and fill any categories and traits, or draw them with an `rng`."""
        container = self.source.container
        if not isinstance(container, TableContainer):
            return container.wrap(numbers)
        codes = None
        if self.fitted.categories is not None and categories_to_fill(self.source) is not None:
            codes = self._levels(applied, self._evidence(numbers), rng)
        return container.wrap(numbers, codes, self._traits(numbers, rng))

    @property
    def _groups_with_traits(self) -> Groups | None:
        """The groups of the caller's rows, if they have traits that are numbers."""
        groups = self.source.flat.groups()
        return groups if groups is not None and groups.n_numbers else None

    def _traits(self, numbers: Array, rng: np.random.Generator | None) -> Array | None:
        """Return each group's traits. A draw of them goes with the drawn `numbers`."""
        groups = self._groups_with_traits
        if groups is None or self.fitted.traits is None:
            return None
        if rng is None:
            return self.fitted.traits.fill(self.source.flat.values, groups)
        return self.fitted.traits.draw(numbers, groups, rng)

    @cached_property
    def _in_place_of_set_aside(self) -> Array | None:
        """The fills for the cells of a table that are set aside, and NaN elsewhere."""
        if len(self._readings().entries()[1]) == len(self.source.entries()[1]):
            return None
        given = self.source.flat.values
        fills = self._applied().output("completed")
        return np.where(np.isnan(given) | (fills == given), np.nan, fills)

    def _evidence(self, numbers: Array) -> Array:
        """Return the completed `numbers` from which levels are told, with no code among them."""
        fills = self._in_place_of_set_aside
        return numbers if fills is None else np.where(np.isnan(fills), numbers, fills)

    def _levels(self, applied: Any, numbers: Array, rng: np.random.Generator | None) -> Array:
        """Return the code of every category in every row."""
        filler = self.fitted.categories
        columns = categories_to_fill(self.source)
        assert filler is not None and columns is not None
        timeline = timeline_of_rows(self.source, self.fitted.model.ordered)
        return filler.fill(numbers, columns.coded, timeline, rng)
