"""A two-level Gaussian as a filler: what the rest of its group and of its row say about a gap."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .grouped.two_level import TwoLevel
from .grouped.views import GroupView
from .local_field import FIELD

GROUP_EFFECTS = "group effects"

MOST_COLUMNS = 60
"""Each row takes a solve in its columns, and each group one in its columns and traits."""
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
    model: TwoLevel | None = None

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        view = GroupView.of(data)
        if view is None or view.groups.time_mode == 0:
            # Time comes first if the series are few and long. The field then relates them.
            return []
        if len(view.measured_columns) + view.groups.traits.shape[1] > MOST_COLUMNS:
            return []
        is_a_model = view.n_steps <= _MOST_STEPS
        informs_empty_samples = view.groups.time_mode is None or view.groups.traits.size > 0
        return [Proposal(GROUP_EFFECTS, [cls(is_a_model, informs_empty_samples)])]

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "GroupEffects":
        view = GroupView.of(data)
        assert view is not None
        rows = view.rows()
        model = self.model or TwoLevel.start(rows)
        return replace(self, model=model.learned(rows, rng))

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        assert self.model is not None
        view = GroupView.of(data)
        if view is None:
            return np.full_like(data.values, np.nan)
        return view.from_rows(self.model.predict(view.rows()).values)

    def is_a_model_of(self, data: FillerInput) -> bool:
        return self.is_a_model and data.groups is not None

    def spread(self, data: FillerInput) -> Array:
        view = GroupView.of(data)
        assert view is not None and self.model is not None
        spreads = view.from_rows(self.model.predict(view.rows()).value_spreads)
        # A column that repeats a trait is left to the other fillers, and has no spread of its own.
        return np.where(np.isnan(spreads), np.nanmean(spreads), spreads)

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        view = GroupView.of(data)
        assert view is not None and self.model is not None
        rows = view.rows()
        while True:
            yield np.nan_to_num(view.from_rows(self.model.draw(rows, rng)[0]))

    def adapt(self, mode: int, data: FillerInput | None) -> "GroupEffects | None":
        assert self.model is not None
        view = GroupView.of(data)
        if view is None:
            return None
        if mode != view.groups.time_mode:
            return self
        return replace(self, model=self.model.with_other_levels(view.rows()))

    @property
    def uses_categories(self) -> bool:
        return self.informs_empty_samples

    def describe(self) -> str:
        return "a two-level Gaussian"
