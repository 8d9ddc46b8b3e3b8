"""A two-level Gaussian as a filler: what the rest of its group and of its row say about a gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .blocks import Columns, column_blocks, narrowed_width
from .grouped.normal import standardized
from .grouped.two_level import Effects, GroupRows, TwoLevel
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
    """A filler that knows the groups, their traits and the categories, but not the steps' order."""

    fallback = FIELD

    is_a_model: bool
    """Whether bands and draws may come from this filler."""
    informs_empty_samples: bool
    """Whether a sample with no number has a group that has some, or has traits."""
    traits: Array
    """The traits that the models read."""
    blocks: Sequence[Columns]
    models: Sequence[TwoLevel] = ()
    """Each of the `blocks` of measured columns has a model."""
    times: Array | None = None
    """The times that the series of the fit shared, if there were several."""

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
        return [Proposal(GROUP_EFFECTS, [cls.for_view(view)])]

    @classmethod
    def for_view(cls, view: GroupView) -> "GroupEffects":
        """Return a filler for these data, which has yet to learn."""
        values = view.rows().values
        width = narrowed_width(values.shape[1], _WIDEST, _NARROWEST)
        return cls(
            is_a_model=view.n_steps <= _MOST_STEPS,
            informs_empty_samples=view.groups.time_mode is None or view.groups.traits.size > 0,
            traits=view.telling_traits(_MOST_TRAITS),
            blocks=column_blocks(standardized(values), width),
            times=view.times if view.n_steps > 1 else None,
        )

    def rows(self, view: GroupView) -> GroupRows:
        """Return the rows, with only the traits that it reads."""
        rows = view.rows()
        return rows._replace(traits=rows.traits[:, self.traits])

    def _by_block(self, rows: GroupRows) -> list[GroupRows]:
        return [rows._replace(values=rows.values[:, block.read]) for block in self.blocks]

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "GroupEffects":
        view = GroupView.of(data)
        assert view is not None
        return self.learned(view, rng)

    def learned(
        self, view: GroupView, rng: np.random.Generator, n_iterations: int | None = None
    ) -> "GroupEffects":
        """Go on learning, for at most so many iterations of EM if that is given."""
        by_block = self._by_block(self.rows(view))
        pairs = zip(self.models or map(TwoLevel.start, by_block), by_block, strict=True)
        models = [model.learned(rows, rng, n_iterations) for model, rows in pairs]
        return replace(self, models=models)

    def _predict(self, data: FillerInput) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each cell."""
        view = GroupView.of(data)
        assert view is not None
        means, spreads = self.predict_rows(self.rows(view))
        return view.from_rows(means), view.from_rows(spreads)

    def predict_rows(self, rows: GroupRows) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each cell of the `rows`."""
        means = []
        spreads = []
        for block, model, own in zip(self.blocks, self.models, self._by_block(rows), strict=True):
            prediction = model.predict(own)
            means.append(prediction.values[:, : block.n_own])
            spreads.append(prediction.value_spreads[:, : block.n_own])
        return np.hstack(means), np.hstack(spreads)

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        if data.groups is None:
            return np.full_like(data.values, np.nan)
        return data.once(self._predict)[0]

    def is_a_model_of(self, data: FillerInput) -> bool:
        return self.is_a_model and data.groups is not None

    def spread(self, data: FillerInput) -> Array:
        spreads = data.once(self._predict)[1]
        # A column that repeats a trait is left to the other fillers, and has no spread of its own.
        return np.where(np.isnan(spreads), np.nanmean(spreads), spreads)

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        view = GroupView.of(data)
        assert view is not None
        rows = self.rows(view)
        while True:
            yield np.nan_to_num(view.from_rows(self.draw_rows(rows, rng)))

    def draw_rows(self, rows: GroupRows, rng: np.random.Generator) -> Array:
        """Return the values of the `rows`, with their gaps drawn."""
        values = rows.values.copy()
        # Each block reads the draws of those before it, so the blocks go together.
        for block, model in zip(self.blocks, self.models, strict=True):
            drawn = model.draw(rows._replace(values=values[:, block.read]), rng)[0]
            values[:, block.own] = drawn[:, : block.n_own]
        return values

    def adapt(self, mode: int, data: FillerInput | None) -> "GroupEffects | None":
        view = GroupView.of(data)
        if view is None:
            return None
        if mode != view.groups.time_mode:
            return self
        models = []
        for model, rows in zip(self.models, self._by_block(self.rows(view)), strict=True):
            by_step = model.effects[-1]
            if self.times is None or view.times is None:
                prior = Effects.unknown(view.n_steps, by_step.variance)
            else:
                prior = by_step.at_other_times(self.times, view.times)
            models.append(model.with_other_levels(rows, prior))
        return replace(self, models=models, times=None)

    @property
    def uses_categories(self) -> bool:
        return self.informs_empty_samples

    def describe(self) -> str:
        return "a two-level Gaussian"
