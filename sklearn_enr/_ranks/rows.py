"""The one model that stands for each rank, and the figures that describe it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._typing import Array
from .diagnostics import congruence
from .fits import Candidate, Ladder, squared_error
from .rule import CONSISTENT, DEGENERATE

# Two refits each go without a different one of this many parts of the entries.
N_PARTS = 6
_N_REFITS = 2
_STARTS = ("auto", "random", "random", "random")
_REFIT_STARTS = ("auto", "random")
# These penalties are tried in turn on a degenerate model, for data of norm 1.
_STRONGER_ALPHAS = (1e-4, 1e-3, 1e-2)


@dataclass(frozen=True, eq=False)
class Row:
    """A model, and its refits to all but a held-out part of the entries."""

    model: Candidate
    refits: list[Candidate]
    validation_error: float

    @property
    def is_alike(self) -> bool:
        """Whether its components are so alike that noise alone would make them inconsistent."""
        return self.model.consistency_under_noise < CONSISTENT

    @cached_property
    def figures(self) -> dict[str, float]:
        """The row's entries in the public table."""
        matches = [congruence(self.model.factors, refit.factors) for refit in self.refits]
        return {
            "rank": self.model.rank,
            "explained": 1 - self.model.error,
            "validation_error": self.validation_error,
            "core_consistency": np.nan if self.is_alike else self.model.core_consistency,
            "stability": float(np.mean(matches)),
        }


def _is_degenerate(model: Candidate) -> bool:
    return model.cancellation < DEGENERATE


def _is_consistent(model: Candidate) -> bool:
    # A matrix's core consistency is NaN, which passes.
    return not model.core_consistency < CONSISTENT


def preferred(candidates: list[Candidate], follows_consistent: bool) -> Candidate:
    """Pick the first candidate that is not degenerate, if any. They are in order of error.

    The best fit may spend a component on an artefact, so a consistent one that fits less well is
    preferred to it, if it `follows_consistent` components at the rank below. Beyond an inconsistent
    rank, such a fit is only a lucky start, and would make the suggestion depend on the seed.
    """
    sound = [each for each in candidates if not _is_degenerate(each)]
    if not sound:
        return candidates[0]
    if follows_consistent:
        return next(filter(_is_consistent, sound), sound[0])
    return sound[0]


def _without_degeneracy(model: Candidate, ladder: Ladder) -> Candidate:
    """Refit under the weakest penalty that keeps the components from cancelling, if one does.

    Components that cancel are far larger than their sum, so a penalty on the norms costs them most.
    """
    penalized = model
    for alpha in _STRONGER_ALPHAS:
        penalized = ladder.with_penalty(penalized, alpha)
        if penalized.rank < model.rank:
            break
        if not _is_degenerate(penalized):
            return penalized
    return model


def _refit(model: Candidate, ladder: Ladder) -> Candidate:
    """Return the ladder's fit that is most like the model, at the same rank and penalty."""
    refits = [ladder.with_penalty(start, model.alpha) for start in ladder.climb(model.rank)]
    return max(refits, key=lambda refit: congruence(model.factors, refit.factors))


def fit_rows(
    values: Array, ranks: Iterable[int], nonnegative: Any, rng: np.random.RandomState
) -> Iterator[Row]:
    """Yield each rank's row, until the data need no more components. `values` have norm 1."""
    seen = ~np.isnan(values)
    parts = np.full(values.shape, -1)
    parts[seen] = rng.permutation(seen.sum()) % N_PARTS
    held_out = [np.where(parts == k, values, np.nan) for k in range(_N_REFITS)]
    # Should the held-out entries all be zero, errors are relative to the whole.
    held_squares = float(np.nansum(np.square(held_out))) or 1.0
    whole = Ladder(values, _STARTS, nonnegative, rng)
    # A refit has its own ladder, since a start from the whole would have seen its held-out part.
    ladders = [
        Ladder(np.where(parts == k, np.nan, values), _REFIT_STARTS, nonnegative, rng)
        for k in range(_N_REFITS)
    ]

    follows_consistent = True
    for rank in ranks:
        candidates = [each for each in whole.climb(rank) if each.rank == rank]
        if not candidates:
            return
        model = preferred(candidates, follows_consistent)
        if _is_degenerate(model):
            model = _without_degeneracy(model, whole)
        refits = [_refit(model, ladder) for ladder in ladders]
        errors = map(squared_error, held_out, [refit.factors for refit in refits])
        yield Row(model, refits, math.sqrt(sum(errors) / held_squares))
        follows_consistent = _is_consistent(model)
