"""One Gaussian over all of a group's visits as a filler, for many groups that have few visits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .group_effects import GROUP_EFFECTS, MOST_COLUMNS
from .grouped.views import GroupView
from .grouped.wide import Wide


def _width(view: GroupView, n_visits: int) -> int:
    return n_visits * (view.n_columns + view.n_indicators) + view.groups.traits.shape[1]


@stored("all visits filler")
@dataclass(frozen=True)
class AllVisits(Filler):
    """The `visits` are the steps of the fit that have a reading. It says nothing of the others."""

    fallback = GROUP_EFFECTS

    visits: Array
    model: Wide | None = None

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        view = GroupView.of(data)
        if view is None or view.groups.time_mode in (None, 0):
            return []
        series = view.series(data.values)
        visits = np.flatnonzero(~np.isnan(series).all(axis=(0, 2)))
        # Each cell is a regression on the others, which takes more groups than cells.
        if _width(view, len(visits)) > min(MOST_COLUMNS, len(series)):
            return []
        return [Proposal("all visits", [cls(visits)])]

    def _wide(self, view: GroupView) -> tuple[Array, Array]:
        """Return the values and the categories' indicators at the visits, and the traits."""
        columns = np.concatenate(
            [view.series(view.data.values), view.indicators_of_series()], axis=2
        )
        return columns[:, self.visits], view.traits_of_series()

    def _like_the_data(self, view: GroupView, by_visit: Array) -> Array:
        result = np.full((len(by_visit), view.n_steps, view.n_columns), np.nan)
        result[:, self.visits] = by_visit[:, :, : view.n_columns]
        return view.from_series(result)

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "AllVisits":
        view = GroupView.of(data)
        assert view is not None
        wide = self._wide(view)
        model = self.model or Wide.start(*wide)
        return replace(self, model=model.learned(*wide, rng))

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        assert self.model is not None
        view = GroupView.of(data)
        if view is None:
            return np.full_like(data.values, np.nan)
        return self._like_the_data(view, self.model.predict(*self._wide(view))[0])

    def is_a_model_of(self, data: FillerInput) -> bool:
        """Whether all the rows lie at its visits."""
        groups = data.groups
        if groups is None or groups.time_mode is None:
            return False
        return bool((np.delete(groups.codes, self.visits, groups.time_mode) < 0).all())

    def spread(self, data: FillerInput) -> Array:
        view = GroupView.of(data)
        assert view is not None and self.model is not None
        spreads = self._like_the_data(view, self.model.predict(*self._wide(view))[1])
        return np.nan_to_num(spreads, nan=1)

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        view = GroupView.of(data)
        assert view is not None and self.model is not None
        wide = self._wide(view)
        while True:
            drawn = self._like_the_data(view, self.model.draw(*wide, rng))
            yield np.nan_to_num(drawn)

    def adapt(self, mode: int, data: FillerInput | None) -> "AllVisits | None":
        if data is None or data.groups is None or mode == data.groups.time_mode:
            return None
        return self

    def describe(self) -> str:
        return "a Gaussian over all the visits"
