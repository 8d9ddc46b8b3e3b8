"""The traits of a group that none of its rows gives, from its other traits and its measurements."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from .._stored import stored
from .._typing import Array
from .fillers.blocks import Columns, column_blocks, narrowed_width
from .fillers.grouped.normal import standardized
from .fillers.grouped.two_level import GroupPrediction, GroupRows, TwoLevel
from .groups import Groups

# Only the first so many measurements inform the traits, since each row takes a solve in them.
_MOST_MEASUREMENTS = 20
# Each group takes a solve in those and in a block of traits.
_WIDEST = 60
_NARROWEST = 20


def _measurements(values: Array, groups: Groups) -> Array:
    return np.delete(values, groups.trait_columns, axis=1)[:, :_MOST_MEASUREMENTS].astype(float)


def _rows(values: Array, groups: Groups, bounds: Array) -> GroupRows:
    """Return a table's measurements, held within the `bounds` so that no stray value decides."""
    measurements = _measurements(values, groups).clip(*bounds)
    return GroupRows(measurements, groups.codes, groups.traits, groups.in_fit)


@stored("trait filler")
@dataclass(frozen=True)
class TraitFiller:
    """Its methods take the `values` of a table's rows, and return the traits of each group."""

    blocks: Sequence[Columns]
    models: Sequence[TwoLevel]
    """Each of the `blocks` of traits has a model."""
    measurement_range: Array
    trait_range: Array
    """Both ranges have a row of lower and a row of upper bounds. No result leaves the second."""
    are_whole: Array
    """Whether each trait has only whole numbers, as its draws then do."""

    @classmethod
    def learn(cls, values: Array, groups: Groups) -> "TraitFiller":
        measurements = _measurements(values, groups)
        # An empty column gets the range of zero.
        known = np.where(np.isnan(measurements).all(axis=0), 0, measurements)
        measurement_range = np.nanquantile(known, [0.01, 0.99], axis=0)
        rows = _rows(values, groups, measurement_range)
        traits = groups.traits
        width = narrowed_width(traits.shape[1], _WIDEST, _NARROWEST)
        blocks = column_blocks(standardized(traits), width)
        rng = np.random.default_rng(0)
        by_block = [rows._replace(traits=traits[:, block.read]) for block in blocks]
        models = [TwoLevel.start(own).learned(own, rng) for own in by_block]
        trait_range = np.array([np.nanmin(traits, axis=0), np.nanmax(traits, axis=0)])
        are_whole = (np.nan_to_num(traits) % 1 == 0).all(axis=0)
        return cls(blocks, models, measurement_range, trait_range, are_whole)

    def _where_unknown(self, groups: Groups, guesses: Array) -> Array:
        return np.where(np.isnan(groups.traits), guesses.clip(*self.trait_range), groups.traits)

    def _predictions(
        self, values: Array, groups: Groups
    ) -> Iterator[tuple[Columns, TwoLevel, GroupPrediction]]:
        """Yield each block that has a trait to fill, with its model and what that predicts."""
        rows = _rows(values, groups, self.measurement_range)
        for block, model in zip(self.blocks, self.models, strict=True):
            if np.isnan(rows.traits[:, block.own]).any():
                yield block, model, model.predict(rows._replace(traits=rows.traits[:, block.read]))

    def fill(self, values: Array, groups: Groups) -> Array:
        means = groups.traits.copy()
        for block, _, prediction in self._predictions(values, groups):
            means[:, block.own] = prediction.traits[:, : block.n_own]
        return self._where_unknown(groups, means)

    def band(self, values: Array, groups: Groups, coverage: float) -> tuple[Array, Array]:
        """Return the bounds that a regression on so many groups gives to a new one."""
        means = groups.traits.copy()
        widths = np.zeros_like(means)
        for block, model, prediction in self._predictions(values, groups):
            counts = model.between.counts
            n_known = counts[model.n_columns :]
            freedom = np.maximum(n_known - len(counts), 2)
            sizes = student.ppf((1 + coverage) / 2, freedom) * np.sqrt((n_known + 1) / freedom)
            means[:, block.own] = prediction.traits[:, : block.n_own]
            widths[:, block.own] = (sizes * prediction.trait_spreads)[:, : block.n_own]
        lower = self._where_unknown(groups, means - widths)
        return lower, self._where_unknown(groups, means + widths)

    def draw(self, values: Array, groups: Groups, rng: np.random.Generator) -> Array:
        """Draw the traits, given `values` whose own gaps have been drawn already."""
        rows = _rows(values, groups, self.measurement_range)
        traits = groups.traits.copy()
        # Each block reads the draws of those before it, so the blocks go together.
        for block, model in zip(self.blocks, self.models, strict=True):
            if np.isnan(traits[:, block.own]).any():
                drawn = model.draw(rows._replace(traits=traits[:, block.read]), rng)[1]
                traits[:, block.own] = drawn[:, : block.n_own]
        return self._where_unknown(groups, np.where(self.are_whole, traits.round(), traits))
