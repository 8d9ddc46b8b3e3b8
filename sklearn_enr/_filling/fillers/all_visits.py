"""One Gaussian over all of a group's visits as a filler, for many groups that have few visits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .blocks import Columns, column_blocks, narrowed_width
from .group_effects import GROUP_EFFECTS
from .grouped.normal import standardized
from .grouped.views import GroupView
from .grouped.wide import Wide

# Each group takes a solve in the cells of a block: its traits, and its variables at every visit.
_MOST_CELLS = 60
# The traits may take this share of a block, even if the variables then need several.
_SHARE_OF_TRAITS = 1 / 3
# A block that has room for fewer variables than this would say no more than the field does.
_NARROWEST = 2


class _VisitCells(NamedTuple):
    """The values and the categories' indicators by (group, visit, column), and the traits."""

    values: Array
    indicators: Array
    traits: Array

    def read_by(self, block: Columns) -> tuple[Array, Array]:
        """Return the visits and the traits, as the model of a `block` takes them."""
        return np.concatenate([self.values[..., block.read], self.indicators], axis=2), self.traits


@stored("all visits filler")
@dataclass(frozen=True)
class AllVisits(Filler):
    """A filler of the `visits` alone, which are the steps of the fit that have a reading."""

    fallback = GROUP_EFFECTS

    visits: Array
    traits: Array
    """The traits that the models read."""
    blocks: Sequence[Columns]
    models: Sequence[Wide] = ()
    """Each of the `blocks` of variables has a model."""

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        view = GroupView.of(data)
        if view is None or view.groups.time_mode in (None, 0):
            return []
        series = view.series(data.values)
        visits = np.flatnonzero(~np.isnan(series).all(axis=(0, 2)))
        # Each cell is a regression on the others, which takes more groups than cells.
        n_cells = min(_MOST_CELLS, len(series))
        n_spare = n_cells - len(visits) * (view.n_columns + view.n_indicators)
        traits = view.telling_traits(max(n_spare, int(_SHARE_OF_TRAITS * n_cells)))
        widest = (n_cells - len(traits)) // len(visits) - view.n_indicators
        if widest < min(_NARROWEST, view.n_columns):
            return []
        width = narrowed_width(view.n_columns, widest, _NARROWEST)
        blocks = column_blocks(standardized(view.rows().values), width)
        return [Proposal("all visits", [cls(visits, traits, blocks)])]

    def _cells(self, view: GroupView) -> _VisitCells:
        return _VisitCells(
            values=view.series(view.data.values)[:, self.visits],
            indicators=view.indicators_of_series()[:, self.visits],
            traits=view.traits_of_series()[:, self.traits],
        )

    def _like_the_data(self, view: GroupView, by_visit: Array) -> Array:
        result = np.full((len(by_visit), view.n_steps, view.n_columns), np.nan)
        result[:, self.visits] = by_visit
        return view.from_series(result)

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "AllVisits":
        view = GroupView.of(data)
        assert view is not None
        cells = self._cells(view)
        starts = self.models or [Wide.start(*cells.read_by(block)) for block in self.blocks]
        pairs = zip(starts, self.blocks, strict=True)
        models = [model.learned(*cells.read_by(block), rng) for model, block in pairs]
        return replace(self, models=models)

    def _predict(self, data: FillerInput) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each cell."""
        view = GroupView.of(data)
        assert view is not None
        cells = self._cells(view)
        means = np.empty_like(cells.values)
        spreads = np.empty_like(cells.values)
        for block, model in zip(self.blocks, self.models, strict=True):
            block_means, block_spreads = model.predict(*cells.read_by(block))
            means[..., block.own] = block_means[..., : block.n_own]
            spreads[..., block.own] = block_spreads[..., : block.n_own]
        return self._like_the_data(view, means), self._like_the_data(view, spreads)

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        if data.groups is None:
            return np.full_like(data.values, np.nan)
        return data.once(self._predict)[0]

    def is_a_model_of(self, data: FillerInput) -> bool:
        """Whether all the rows lie at its visits, and its blocks relate most of the variables."""
        view = GroupView.of(data)
        if view is None or view.groups.time_mode is None:
            return False
        elsewhere = np.delete(view.groups.codes, self.visits, view.groups.time_mode)
        return bool((elsewhere < 0).all()) and 2 * len(self.blocks[0].read) >= view.n_columns

    def spread(self, data: FillerInput) -> Array:
        return np.nan_to_num(data.once(self._predict)[1], nan=1)

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        view = GroupView.of(data)
        assert view is not None
        given = self._cells(view)
        while True:
            cells = given._replace(values=given.values.copy())
            # Each block reads the draws of those before it, so the blocks go together.
            for block, model in zip(self.blocks, self.models, strict=True):
                drawn = model.draw(*cells.read_by(block), rng)
                cells.values[..., block.own] = drawn[..., : block.n_own]
            yield np.nan_to_num(self._like_the_data(view, cells.values))

    def adapt(self, mode: int, data: FillerInput | None) -> "AllVisits | None":
        if data is None or data.groups is None or mode == data.groups.time_mode:
            return None
        return self

    def describe(self) -> str:
        return "a Gaussian over all the visits"
