"""The fills of a panel's series of which a batch holds only a few rows, such as one wave.

A series of the fit follows the curve that is remembered of it. Any other series, and any other
time, is left to the two-level Gaussian.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...._stored import stored
from ...._typing import Array
from ..base import Filler, FillerInput
from ..group_effects import GROUP_EFFECTS, GroupEffects
from ..grouped.curves import Curves
from ..grouped.views import GroupView
from ..interpolation import interpolate
from .base import Lender, Loan

# A series borrows its fills wholly if the batch has one row of it, and not at all if it has this
# many more, or this share of the number that was usual in the fit.
_ENOUGH_ROWS = 10
_ENOUGH_SHARE = 0.5
# Where the blend has no two-level Gaussian, the series are long. Their first guess is then close.
_ROUGH_ITERATIONS = 2


def _over_all_steps(view: GroupView, by_row: Array) -> Array:
    """Lay out a result like the data. Absent rows follow the others, so as not to bend a total."""
    series = interpolate(view.series(view.from_rows(by_row)), 1)
    return np.nan_to_num(view.from_series(series))


@stored("waves")
@dataclass(frozen=True)
class Waves(Lender):
    """What a fit on a panel keeps for batches that lack most of the record."""

    effects: GroupEffects
    curves: Sequence[Curves] = ()
    """Each block of the `effects` has curves, if the batch has the times of the fit."""

    @classmethod
    def learn(
        cls, data: FillerInput, fillers: Mapping[str, Filler], rng: np.random.Generator
    ) -> "Waves | None":
        """Learn from a panel whose samples are named groups, and return None for other data."""
        view = GroupView.of(data)
        if view is None or view.groups.time_mode in (None, 0) or (view.groups.in_fit < 0).all():
            return None
        effects = fillers.get(GROUP_EFFECTS)
        if not isinstance(effects, GroupEffects):
            effects = GroupEffects.for_view(view).learned(view, rng, _ROUGH_ITERATIONS)
        if effects.times is None:
            return cls(effects)

        groups = view.groups_of_series()
        in_fit = np.where(groups < 0, -1, view.groups.in_fit[groups])
        series = view.series(data.values)[in_fit >= 0]
        curves = [
            Curves.learn(series[..., block.read], model.means_by_step(), in_fit[in_fit >= 0], rng)
            for block, model in zip(effects.blocks, effects.models, strict=True)
        ]
        return cls(effects, curves)

    def _shares(self, view: GroupView) -> Array:
        """Return each group's share, which is zero if the batch has as much of it as the fit."""
        codes = view.groups.codes
        in_fit = view.groups.in_fit
        n_rows = np.bincount(codes[codes >= 0], minlength=len(in_fit))
        n_fitted = self.effects.models[0].group_counts.max(axis=1)
        enough = np.clip(_ENOUGH_SHARE * np.median(n_fitted), 1, _ENOUGH_ROWS)
        is_known = (in_fit >= 0) & (in_fit < len(n_fitted))
        is_whole = is_known & (n_rows >= n_fitted[np.where(is_known, in_fit, 0)])
        return np.where(is_whole, 0, 1 - (n_rows - 1) / enough).clip(0, 1)

    def lend(self, data: FillerInput) -> Loan | None:
        view = GroupView.of(data)
        if view is None:
            return None
        shares = self._shares(view)
        if not shares.any():
            return None
        rows = self.effects.rows(view)
        if view.groups.counts_visits:
            # The first row of a batch need not be a first visit.
            rows = rows._replace(levels=[*rows.levels[:-1], np.full(len(rows.groups), -1)])

        means, spreads = self.effects.predict_rows(rows)
        fills = means.copy()
        for block, curves in zip(self.effects.blocks, self.curves, strict=False):
            values = rows.values[:, block.read]
            predicted = curves.predict(values, rows.in_fit[rows.groups], rows.levels[-1])
            for result, by_curves in zip((fills, spreads), predicted, strict=True):
                own = by_curves[:, : block.n_own]
                result[:, block.own] = np.where(np.isnan(own), result[:, block.own], own)

        def half_widths(coverage: float) -> Array:
            return _over_all_steps(view, ndtri((1 + coverage) / 2) * spreads)

        def errors(rng: np.random.Generator) -> Iterator[Array]:
            while True:
                yield _over_all_steps(view, self.effects.draw_rows(rows, rng) - means)

        by_cell = _over_all_steps(view, shares[rows.groups, None])
        return Loan(by_cell, _over_all_steps(view, fills), half_widths, errors)

    def adapt(self, mode: int, data: FillerInput | None) -> "Waves | None":
        """Adapt to other slices of `mode`. The curves say nothing of other times."""
        effects = self.effects.adapt(mode, data)
        if effects is None:
            return None
        return self if effects is self.effects else replace(self, effects=effects, curves=())
