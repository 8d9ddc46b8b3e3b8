"""A table's keys, placed among the labels of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inputs.keys import Column, interpolates, positions_in, rows_for
from .._intervals.surroundings import depth
from .._models import Model
from .._typing import Array, Factors


@dataclass(frozen=True)
class Keys:
    """Each field has an item for each mode. `known` are the labels of the fit."""

    columns: Sequence[Column]
    names: Sequence[str]
    known: Sequence[Array]

    @property
    def labels(self) -> list[Array]:
        return [column.labels for column in self.columns]

    @property
    def codes(self) -> list[Array]:
        return [column.codes for column in self.columns]

    @cached_property
    def positions(self) -> list[Array]:
        """Where each entry is in the model; -1 for a new label."""
        places = map(positions_in, self.known, self.labels, self.names)
        return [place[codes] for place, codes in zip(places, self.codes, strict=True)]

    def slices(self, mode: int | None) -> Array | int:
        """`positions` in one mode, or 0 for the one slice that all entries share."""
        if mode is None:
            return 0
        return positions_in(self.known[mode], self.labels[mode], self.names[mode])[self.codes[mode]]

    def rows(self, model: Model) -> Factors:
        """A row of the model's factors for each label."""
        factors = model.with_scores()
        return list(map(rows_for, self.labels, self.known, factors, model.smooth, self.names))

    def steps(self, mode: int, ordered: bool, empty: Array) -> Array:
        """How far each entry's label is from those observed; infinitely, if it has no place.

        Labels on both sides make it nearer than one would.
        `empty` are the positions of the known labels that were not observed.
        """
        known, positions = self.known[mode], self.positions[mode]
        observed = np.delete(np.arange(len(known)), empty)
        if not ordered or len(known) < 2:
            return np.where(np.isin(positions, observed), 0, np.inf)
        line: Array = np.arange(len(known))
        places = np.where(positions < 0, np.inf, positions)
        if interpolates(known):
            common = np.concatenate([known, self.labels[mode]]).astype(float)
            common /= np.median(np.diff(common[: len(known)])) or 1
            line, places = common[: len(known)], common[len(known) :][self.codes[mode]]
        line = line[observed]
        after = np.searchsorted(line, places)
        with np.errstate(invalid="ignore"):
            sides = (
                places - np.append(-np.inf, line)[after],
                np.append(line, np.inf)[after] - places,
            )
        steps = np.where(np.isfinite(places), depth(*sides) / 2, np.inf)
        return np.where(np.isin(positions, observed), 0, steps)
