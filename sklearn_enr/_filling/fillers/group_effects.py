"""A two-level Gaussian as a filler: what the rest of its group and of its row say about a gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .blocks import Columns, column_blocks, narrowed_width
from .grouped.normal import standardized
from .grouped.two_level import GroupRows, TwoLevel
from .grouped.views import GroupView
from .local_field import FIELD

GROUP_EFFECTS = "group effects"

# Each row takes a solve in a block's columns, and each group one in those and the traits.
_WIDEST = 60
_NARROWEST = 12
_MOST_TRAITS = 30
# In longer series, what a gap's neighbours in time say matters too much to be left out of a draw.
_MOST_STEPS = 30


@stored("group effects filler")
@dataclass(frozen=True)
class GroupEffects(Filler):
    """It knows the groups, their traits and the categories, but not the order of the steps."""

    fallback = FIELD

    is_a_model: bool
    """Whether bands and draws may come from it."""
    informs_empty_samples: bool
    """Whether a sample with no number has a group that has some, or has traits."""
    traits: Array
    """The traits that it reads."""
    blocks: Sequence[Columns]
    models: Sequence[TwoLevel] = ()
    """Each of the `blocks` of measured columns has a model."""

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        view = GroupView.of(data)
        if view is None or view.groups.time_mode == 0:
            # Time comes first if the series are few and long. The field then relates them.
            return []
        time_mode = view.groups.time_mode
        is_ordered = time_mode is not None and data.structure.ordered[time_mode]
        has_only_numbers = not view.groups.traits.size and data.categories is None
        if is_ordered and view.n_steps > _MOST_STEPS and has_only_numbers:
            # The field knows all that this model would, and the order of the steps too.
            return []
        values = view.rows().values
        width = narrowed_width(values.shape[1], _WIDEST, _NARROWEST)
        filler = cls(
            is_a_model=view.n_steps <= _MOST_STEPS,
            informs_empty_samples=view.groups.time_mode is None or view.groups.traits.size > 0,
            traits=view.telling_traits(_MOST_TRAITS),
            blocks=column_blocks(standardized(values), width),
        )
        return [Proposal(GROUP_EFFECTS, [filler])]

    def _rows(self, view: GroupView) -> GroupRows:
        rows = view.rows()
        return rows._replace(traits=rows.traits[:, self.traits])

    def _rows_by_block(self, view: GroupView) -> list[GroupRows]:
        rows = self._rows(view)
        return [rows._replace(values=rows.values[:, block.read]) for block in self.blocks]

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "GroupEffects":
        view = GroupView.of(data)
        assert view is not None
        by_block = self._rows_by_block(view)
        starts = self.models or map(TwoLevel.start, by_block)
        models = [model.learned(rows, rng) for model, rows in zip(starts, by_block, strict=True)]
        return replace(self, models=models)

    def _predict(self, data: FillerInput) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each cell."""
        view = GroupView.of(data)
        assert view is not None
        means = []
        spreads = []
        by_block = self._rows_by_block(view)
        for block, model, rows in zip(self.blocks, self.models, by_block, strict=True):
            prediction = model.predict(rows)
            means.append(prediction.values[:, : block.n_own])
            spreads.append(prediction.value_spreads[:, : block.n_own])
        return view.from_rows(np.hstack(means)), view.from_rows(np.hstack(spreads))

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        if data.groups is None:
            return np.full_like(data.values, np.nan)
        return data.once(self, self._predict)[0]

    def is_a_model_of(self, data: FillerInput) -> bool:
        return self.is_a_model and data.groups is not None

    def spread(self, data: FillerInput) -> Array:
        spreads = data.once(self, self._predict)[1]
        # A column that repeats a trait is left to the other fillers, and has no spread of its own.
        return np.where(np.isnan(spreads), np.nanmean(spreads), spreads)

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        view = GroupView.of(data)
        assert view is not None
        rows = self._rows(view)
        while True:
            values = rows.values.copy()
            # Each block reads the draws of those before it, so the blocks go together.
            for block, model in zip(self.blocks, self.models, strict=True):
                drawn = model.draw(rows._replace(values=values[:, block.read]), rng)[0]
                values[:, block.own] = drawn[:, : block.n_own]
            yield np.nan_to_num(view.from_rows(values))

    def adapt(self, mode: int, data: FillerInput | None) -> "GroupEffects | None":
        view = GroupView.of(data)
        if view is None:
            return None
        if mode != view.groups.time_mode:
            return self
        pairs = zip(self.models, self._rows_by_block(view), strict=True)
        return replace(self, models=[model.with_other_levels(rows) for model, rows in pairs])

    @property
    def uses_categories(self) -> bool:
        return self.informs_empty_samples

    def describe(self) -> str:
        return "a two-level Gaussian"
