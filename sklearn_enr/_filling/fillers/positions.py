"""Kriging as a filler: what the stations with like traits read at the same step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..._enr.units import along, in_units, out_of_units
from ..._stored import stored
from ..._typing import Array
from .base import Filler, FillerInput, Hints, Proposal
from .grouped.kriging import Kriged, Kriging
from .grouped.views import GroupView
from .lenders import Lender, Loan
from .local_field import FIELD

POSITIONS = "positions"

_FEWEST_STATIONS = 5
# Kriging must save this share of a linear regression's error, to show that traits are positions.
_GAIN = 0.05
# Each variable takes the inverse of a matrix with a row for each station.
_MOST_STATIONS = 2000
_MOST_TRAITS = 12
# A series borrows its fills wholly if it has no reading, and not at all if it has this many, or
# this share of the number that is usual.
_ENOUGH_READINGS = 30
_ENOUGH_SHARE = 0.25


def _variables(view: GroupView) -> Array:
    """Return the values by (variable, station, step), in units that all the stations share."""
    values = out_of_units(view.data.values.astype(float), view.data.structure.units)
    return np.moveaxis(view.series(values), 2, 0)


def _count_live(values: Array) -> int:
    return int((~np.isnan(values)).any(axis=1).sum())


def _borrowed_errors(view: GroupView, errors: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Give each station the `errors` of another, which keeps their offset and their course in time.

    Where that station has a gap, its error at another step stands in.
    """
    counts = (~np.isnan(errors)).sum(axis=(1, 2))
    lenders = np.flatnonzero(2 * counts >= counts.max())
    while True:
        lent = errors[rng.choice(lenders, len(errors))]
        readings_first = np.argsort(np.isnan(lent), axis=1, kind="stable")
        picks = rng.random(lent.shape) * (~np.isnan(lent)).sum(axis=1, keepdims=True)
        steps = np.take_along_axis(readings_first, picks.astype(int), axis=1)
        lent = np.where(np.isnan(lent), np.take_along_axis(lent, steps, axis=1), lent)
        yield view.from_series(np.nan_to_num(lent))


@stored("positions filler")
@dataclass(frozen=True)
class Positions(Filler, Lender):
    """Each variable has a model of its own, or None if too few stations have read it."""

    fallback = FIELD

    models: Sequence[Kriging | None] = ()

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        view = GroupView.of(data)
        if view is None or not (view.groups.shares_times and view.groups.n_numbers):
            return []
        n_stations = view.groups.codes.size // view.n_steps
        if not _FEWEST_STATIONS <= n_stations <= _MOST_STATIONS:
            return []
        return [Proposal(POSITIONS, [cls()])]

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "Positions | None":
        if self.models:
            # A few length scales gain nothing from more rounds or a few more readings.
            return self
        view = GroupView.of(data)
        assert view is not None
        traits = view.traits_of_series()[:, :_MOST_TRAITS]
        models = []
        for values in _variables(view):
            is_read = _count_live(values) >= _FEWEST_STATIONS - 1
            models.append(Kriging.learn(values, traits, rng) if is_read else None)
        ratios = [model.error_ratio for model in models if model is not None]
        if len(traits) > view.n_steps and np.median(ratios or [1]) > 1 - _GAIN:
            # These are many short series, such as patients, and other fillers have their traits.
            return None
        return replace(self, models=models)

    def _kriged(self, view: GroupView) -> Kriged:
        """Return the results of all the variables, with a last axis for those."""
        traits = view.traits_of_series()[:, :_MOST_TRAITS]
        results = []
        for model, values in zip(self.models, _variables(view), strict=True):
            if model is None or not _count_live(values):
                nothing = np.full(values.shape, np.nan)
                results.append(Kriged(nothing, nothing, nothing[:, :1]))
            else:
                results.append(model.apply(values, traits))
        return Kriged(*(np.stack(arrays, axis=2) for arrays in zip(*results, strict=True)))

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        view = GroupView.of(data)
        if view is None:
            return np.full_like(data.values, np.nan)
        return in_units(view.from_series(self._kriged(view).fills), data.structure.units)

    def lend(self, data: FillerInput) -> Loan | None:
        view = GroupView.of(data)
        if view is None:
            return None
        is_read = ~np.isnan(view.series(data.values))
        counts = is_read.sum(axis=1, keepdims=True)
        enough = np.clip(_ENOUGH_SHARE * np.quantile(counts, 0.75, axis=0), 1, _ENOUGH_READINGS)
        shares = (1 - counts / enough).clip(0)
        has_a_model = np.array([model is not None for model in self.models])
        shares = shares * (has_a_model & is_read.any(axis=0))
        if not shares.any():
            return None
        kriged = cache(partial(self._kriged, view))

        def half_widths(coverage: float) -> Array:
            sizes = [np.nan if m is None else m.size_of_errors(coverage) for m in self.models]
            widths = np.broadcast_to(kriged().spreads * sizes, shares.shape)
            mode, _, scales = data.structure.units
            return view.from_series(np.nan_to_num(widths)) / along(scales, mode, len(data.shape))

        def errors(rng: np.random.Generator) -> Iterator[Array]:
            return _borrowed_errors(view, kriged().errors, rng)

        return Loan(view.from_series(shares), (POSITIONS,), half_widths, errors)

    def adapt(self, mode: int, data: FillerInput | None) -> "Positions":
        return self

    def describe(self) -> str:
        return "kriging on the traits"
