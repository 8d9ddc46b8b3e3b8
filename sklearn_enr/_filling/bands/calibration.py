"""What is kept of a fit's validation errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import check_number
from ..._observations import Observations
from ..._stored import stored
from ..._typing import Array
from ..._warnings import warn

# This share of the usual spread is added to each, since a filler can be too sure of itself.
_LEAST_SPREAD = 0.05
# Between these multiples of a column's typical spread, validation ceases to speak for a gap.
_NOVEL_RATIOS = 1.5, 3


def relative_spreads(spreads: Array, usual: float) -> Array:
    return spreads / usual + _LEAST_SPREAD


def empty_slices(data: Observations) -> list[Array]:
    return [np.flatnonzero(weights == 0) for weights in data.summary.slice_weights]


def check_coverage(coverage: float, count: int) -> None:
    """Refuse a coverage that is no probability, and warn of one that `count` errors cannot show."""
    check_number("coverage", coverage, 0, 1)
    if coverage == 1:
        raise ValueError("coverage=1 cannot be promised from validation entries. Give less.")
    if coverage > count / (count + 1):
        warn(
            f"{count} validation entries are too few for coverage={coverage}, so the intervals "
            "may be too narrow. Lower it, or give more data."
        )


@stored("calibration")
@dataclass(frozen=True)
class Calibration:
    """A half-width is a quantile times some effects.

    Errors and predictions are measured in the model's units.
    """

    count: int
    """The number of validation entries."""
    quantiles: Array
    """The errors over their effects, at even steps from 0 to 1. There is a row for each of the
    `gap_kinds`, or with a `usual_spread`, for each column or for all of them."""
    blind_quantiles: Array
    """A row for each mode: of the errors when its mean factor stands in for the entry's own."""
    size_edges: Array
    size_effects: Array
    slice_effects: list[Array]
    """Each mode has an effect for each slice, and a last one for a new slice."""
    empty_slices: list[Array]
    """The indices in each mode at which nothing was observed."""

    # The rest describe an entry's `Surroundings`, which keys alone do not reveal.
    gap_effects: list[Array]
    """The effects of each of the `gap_terms`."""
    reach: float = np.inf
    """The greatest depth in a gap that was validated."""
    growth: float = 0.0
    """The power of the depth by which errors are taken to grow beyond it."""
    floor: float = 1.0
    """What is added to the size of a residual before its log is taken."""
    usual_residual: float = 0.0
    """The mean of those logs."""
    misfit_power: float = 0.0
    """The power of a sample's misfit that its errors follow."""
    worst_misfit: float = np.inf
    """The greatest among the samples that were validated, as a log."""
    lone: "Calibration | None" = None
    """The calibration for samples that come out of order, if they were found to be a series."""
    largest_error: float = np.inf
    """The largest validation error. No product of effects and a quantile is taken to exceed it.

    Effects can span many orders of magnitude, as between dry and wet hours. One shower in a dry
    spell is then a million times its effect, and that quantile must not be applied to a storm.
    """
    span: float = np.inf
    """The distance from the least validation value to the greatest."""
    usual_spread: float = 0.0
    """The mean of the spreads that a filler gave for its own fills, if the errors follow those."""
    spread_power: float = 1.0
    """The power of those spreads that the errors follow."""
    typical_spreads: Array | None = None
    """The median of those spreads in each column."""

    def novelty(self, spreads: Array) -> Array:
        """Return how far the `spreads` are beyond those that were validated, from 0 to 1.

        A column that others nearly determine has tiny errors. They say nothing of a row that lacks
        those others too.
        """
        if self.typical_spreads is None or len(self.typical_spreads) != spreads.shape[-1]:
            return np.zeros(spreads.shape)
        ratios = np.nan_to_num(spreads / self.typical_spreads.clip(1e-12))
        return np.interp(ratios, _NOVEL_RATIOS, [0, 1])

    def spread_effects(self, spreads: Array) -> Array:
        """Return the effects of a filler's `spreads`, which are NaN where it gives none."""
        known = np.nan_to_num(spreads, nan=self.usual_spread)
        return relative_spreads(known, self.usual_spread) ** self.spread_power

    def _at(self, coverage: float, rows: Array) -> Array:
        # A new error is one more among those that were measured, hence the conformal correction.
        level = coverage * (1 + 1 / self.count)
        levels = np.linspace(0, 1, rows.shape[1])
        return np.array([np.interp(level, levels, row) for row in rows])

    def by_kind(self, coverage: float) -> Array:
        """Return the conformal quantile for each kind of gap."""
        return self._at(coverage, self.quantiles)

    def blind(self, coverage: float) -> Array:
        """Return, for each mode, the half-width in a slice about which nothing is known."""
        return self._at(coverage, self.blind_quantiles)

    def widened(self, factor: float) -> "Calibration":
        """Return the calibration of errors that are larger by a `factor`."""
        return replace(
            self,
            quantiles=factor * self.quantiles,
            largest_error=factor * self.largest_error,
            lone=None if self.lone is None else self.lone.widened(factor),
        )

    def for_slices(self, mode: int, positions: Array) -> "Calibration":
        """Adapt to other slices of `mode`, which were at these `positions`, or -1 if new."""
        effects = list(self.slice_effects)
        effects[mode] = effects[mode][np.append(positions, -1)]
        empty = list(self.empty_slices)
        empty[mode] = np.empty(0, int)
        lone = None if self.lone is None else self.lone.for_slices(mode, positions)
        return replace(self, slice_effects=effects, empty_slices=empty, lone=lone)

    def carried_to(self, data: Observations, positions: Sequence[Array] | None) -> "Calibration":
        """Adapt to a fit that continues on `data`. Each mode has `positions` for `for_slices`."""
        calibration = self
        for mode, own in enumerate(positions or ()):
            calibration = calibration.for_slices(mode, own)
        return replace(calibration, empty_slices=empty_slices(data))
