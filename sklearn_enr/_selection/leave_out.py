"""The entries that an ensemble's members leave out, and their errors on them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._observations import Fold, Observations, Sample, model_at
from .._typing import Array, Factors
from .fit import Fit, Fitter
from .held_out import MOSTLY_FIBRES, fibre_gaps
from .progress import Progress
from .settings import Settings

_LEAST_SHARE, _GREATEST_SHARE = 0.01, 0.1
_MOST_ENTRIES = 20_000

Kind = tuple[int, ...]
"""() for scattered entries, or (mode,) for whole fibres along that mode."""


class Unseen(NamedTuple):
    """A member's own left-out entries, and a few that every member leaves out."""

    own: Sample
    common: Sample

    def predicted_by(self, factors: Factors) -> "Errors":
        own, common = (model_at(factors, sample.indices.T) for sample in self)
        return Errors(self.own.indices, own, self.own.values - own, self.common.values - common)


class Errors(NamedTuple):
    indices: Array
    predictions: Array
    residuals: Array
    common_residuals: Array

    @staticmethod
    def of_the_mean(members: Sequence["Errors"]) -> tuple[Array, Array, Array]:
        """Pooled indices, predictions and residuals, as large as those of the members' mean."""
        indices, predictions, residuals, _ = map(np.concatenate, zip(*members, strict=True))
        common = np.array([member.common_residuals for member in members])
        if common.any():
            # Square roots keep a few large errors from deciding the ratio.
            residuals *= (
                np.sqrt(abs(common.mean(axis=0))).mean() / np.sqrt(abs(common)).mean()
            ) ** 2
        return indices, predictions, residuals


LeftOut = dict[Kind, Errors]


class LeaveOut(NamedTuple):
    """Member `number` of `members`. All of them share the seed."""

    seed: int
    number: int
    members: int

    def fit(
        self, data: Observations, settings: Settings, seed: int, progress: Progress
    ) -> tuple[Fit, LeftOut]:
        """Fit without this member's entries, measure the errors on them, and refit on all."""
        rest, unseen = self._split(data)
        blind = Fitter(rest, settings, seed, progress).from_nothing()
        factors = blind.model.with_scores()
        left_out = {kind: entries.predicted_by(factors) for kind, entries in unseen.items()}
        # A member goes on to see everything, or transform would bend whole samples to fit the
        # fibres that the other modes' factors know nothing about.
        kept = settings.keeping(blind.model, blind.alpha, blind.p)
        if next(iter(unseen), ()):
            kept = replace(kept, max_rank=max(len(blind.model.weights), 1))
            fit = Fitter(data, kept, seed, progress).regrown()
        else:
            fit = Fitter(data, kept, seed, progress).from_factors(factors)
        return fit._replace(path=blind.path), left_out

    def _split(self, data: Observations) -> tuple[Observations, dict[Kind, Unseen]]:
        """The rest, and what is left out by kind. The kind most like the data's gaps is first."""
        along, fibre_share = fibre_gaps(data, self.seed)
        wanted: dict[Kind, int] = {along: 50, (): 500} if fibre_share > 0.1 else {(): 500}
        rest, unseen = data, {}
        for kind, enough in wanted.items():
            # Every entry left out weakens the member, and so widens the intervals.
            units = data.count / math.prod(data.shape[mode] for mode in kind)
            share = float(np.clip(enough / units, _LEAST_SHARE, _GREATEST_SHARE))
            share = min(share, 1 / (self.members + 1), _MOST_ENTRIES / data.count)
            own = Fold(self.seed + len(kind), share, self.number, kind)
            common = Fold(own.seed, share / 2, 2 * self.members, kind)
            left = Unseen(rest.sample(own), data.sample(common))
            if (smaller := rest.without(own).without(common)).count:
                rest, unseen[kind] = smaller, left
        return rest, unseen if fibre_share > MOSTLY_FIBRES else dict(reversed(unseen.items()))
