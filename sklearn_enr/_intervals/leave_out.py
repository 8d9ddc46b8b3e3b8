"""The entries that an ensemble's members leave out, and their errors on them.

A member is fitted three times. It is *blind* to its own entries and to as many common ones, which
every member leaves out. Then it is *refined* with the common ones, and last with its own. Its own
entries give the errors, and what more data do to them. The common ones show what averaging does.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._observations import Fold, Observations, Sample, model_at
from .._search import Fit, Fitter
from .._search.progress import Progress
from .._search.settings import Settings
from .._typing import Array
from .fibres import MOSTLY_FIBRES, Kind, fibre_gaps

_LEAST_SHARE, _GREATEST_SHARE = 0.01, 0.07
_ENOUGH_FIBRES, _ENOUGH_ENTRIES, _MOST_ENTRIES = 50, 500, 20_000
_MOST_GROWTH = 1.5


def _size(residuals: Array) -> float:
    # Square roots keep a few large errors from deciding a ratio of sizes.
    return float(np.sqrt(abs(residuals)).mean() ** 2)


def _residuals(fit: Fit, entries: Sample) -> Array:
    return entries.values - model_at(fit.model.with_scores(), entries.indices.T)


class Errors(NamedTuple):
    """A refined member's errors on its own entries, and those that it made while blind."""

    indices: Array
    predictions: Array
    residuals: Array
    blind_own: Array
    blind_common: Array

    @staticmethod
    def of_the_mean(members: Sequence["Errors"]) -> tuple[Array, Array, Array]:
        """Pooled indices, predictions and residuals, as large as those of the final mean."""
        indices, predictions, residuals, blind, _ = map(np.concatenate, zip(*members, strict=True))
        if blind.any():
            # The last fit adds as many entries as the refined one did, so it gains as much again.
            # It can also lose, on gaps of a kind that the model was not chosen for.
            residuals *= min(_size(residuals) / _size(blind), _MOST_GROWTH)
        common = np.array([member.blind_common for member in members])
        if common.any():
            residuals *= _size(common.mean(axis=0)) / _size(common)
        return indices, predictions, residuals


LeftOut = dict[Kind, Errors]


class _Unseen(NamedTuple):
    own: Sample
    common: Sample
    own_fold: Fold

    def errors(self, blind: Fit, refined: Fit) -> Errors:
        own = _residuals(refined, self.own)
        earlier = _residuals(blind, self.own), _residuals(blind, self.common)
        return Errors(self.own.indices, self.own.values - own, own, *earlier)


class LeaveOut(NamedTuple):
    """Member `number` of `members`. All of them share the seed."""

    seed: int
    number: int
    members: int

    def fit(
        self, data: Observations, settings: Settings, seed: int, progress: Progress
    ) -> tuple[Fit, LeftOut]:
        """The member's last fit, and its errors for each kind of gap."""
        rest, unseen = self._split(data)
        # What is left out adds gaps of its own, which must not sway the search.
        kind = next(iter(unseen), ())
        blind = Fitter(rest, settings, seed, progress).fit()
        settings = settings.keeping(blind.model, blind.alpha, blind.p)
        rest = reduce(lambda kept, part: kept.without(part.own_fold), unseen.values(), data)
        refined = Fitter(rest, settings, seed, progress).fit(blind.model.fitted_factors)
        # A member goes on to see everything, or transform would bend whole samples to fit the
        # fibres that the other modes' factors know nothing about.
        if kind:
            settings = replace(settings, max_rank=max(len(blind.model.weights), 1))
            last = Fitter(data, settings, seed, progress).fit()
        else:
            last = Fitter(data, settings, seed, progress).fit(refined.model.fitted_factors)
        left_out = {each: entries.errors(blind, refined) for each, entries in unseen.items()}
        return last._replace(path=blind.path), left_out

    def _folds(self, data: Observations, kind: Kind) -> tuple[Fold, Fold, Fold]:
        """This member's own fold, the common one, and the union of those of all members."""
        # Every entry left out weakens the member, so there are only just enough.
        units = data.count / math.prod(data.shape[mode] for mode in kind)
        wanted = _ENOUGH_FIBRES if kind else _ENOUGH_ENTRIES
        share = float(np.clip(wanted / units, _LEAST_SHARE, _GREATEST_SHARE))
        share = min(share, 1 / (self.members + 1), _MOST_ENTRIES / data.count)
        own = Fold(self.seed + len(kind), share, self.number, kind)
        anyones = replace(own, share=share * (self.members + 1), number=0)
        return own, replace(own, number=self.members), anyones

    def _split(self, data: Observations) -> tuple[Observations, dict[Kind, _Unseen]]:
        """The rest, and what is left out by kind. The kind most like the data's gaps is first."""
        along, fibre_share = fibre_gaps(data, self.seed)
        rest, seen_by_all, unseen = data, data, {}
        for kind in [along, ()] if fibre_share > 0.1 else [()]:
            own, common, anyones = self._folds(data, kind)
            left = _Unseen(rest.sample(own), seen_by_all.sample(common), own)
            if (smaller := rest.without(own).without(common)).count:
                rest, unseen[kind] = smaller, left
                # An entry in a fibre that some member lacks would not stand for a scattered gap.
                seen_by_all = data.without(anyones) if kind else data
        return rest, unseen if fibre_share > MOSTLY_FIBRES else dict(reversed(unseen.items()))
