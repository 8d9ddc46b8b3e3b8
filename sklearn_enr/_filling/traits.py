"""The traits of a group that none of its rows gives, from its other traits and its measurements."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from .._stored import stored
from .._typing import Array
from .fillers.grouped.two_level import GroupRows, TwoLevel
from .groups import Groups

# Only the first so many measurements inform the traits, since each row takes a solve in them.
_MOST_MEASUREMENTS = 20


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

    model: TwoLevel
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
        model = TwoLevel.start(rows).learned(rows, np.random.default_rng(0))
        traits = groups.traits
        trait_range = np.array([np.nanmin(traits, axis=0), np.nanmax(traits, axis=0)])
        return cls(model, measurement_range, trait_range, (np.nan_to_num(traits) % 1 == 0).all(0))

    def _where_unknown(self, groups: Groups, guesses: Array) -> Array:
        return np.where(np.isnan(groups.traits), guesses.clip(*self.trait_range), groups.traits)

    def fill(self, values: Array, groups: Groups) -> Array:
        if not np.isnan(groups.traits).any():
            return groups.traits
        prediction = self.model.predict(_rows(values, groups, self.measurement_range))
        return self._where_unknown(groups, prediction.traits)

    def band(self, values: Array, groups: Groups, coverage: float) -> tuple[Array, Array]:
        """Return the bounds that a regression on so many groups gives to a new one."""
        if not np.isnan(groups.traits).any():
            return groups.traits, groups.traits
        prediction = self.model.predict(_rows(values, groups, self.measurement_range))
        counts = self.model.between.counts
        n_known = counts[self.model.n_columns :]
        freedom = np.maximum(n_known - len(counts), 2)
        sizes = student.ppf((1 + coverage) / 2, freedom) * np.sqrt((n_known + 1) / freedom)
        widths = sizes * prediction.trait_spreads
        lower = self._where_unknown(groups, prediction.traits - widths)
        return lower, self._where_unknown(groups, prediction.traits + widths)

    def draw(self, values: Array, groups: Groups, rng: np.random.Generator) -> Array:
        """Draw the traits, given `values` whose own gaps have been drawn already."""
        if not np.isnan(groups.traits).any():
            return groups.traits
        drawn = self.model.draw(_rows(values, groups, self.measurement_range), rng)[1]
        return self._where_unknown(groups, np.where(self.are_whole, drawn.round(), drawn))
