"""Cheap fits that settle what the survey has left uncertain.

They begin with what is evident. Each uncertainty is a rival that differs in one thing, and takes
over if it predicts the same validation entries better.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._enr.path.search import Search
from ..._typing import Array
from ..._validation import Gain
from ..._validation.baselines import interpolation_errors
from ..blend.weights import simplex_weights
from ..report import Tried, trial
from ..task import Task
from .candidates import Candidate, Holdout, cheap_part, in_units_of
from .survey import Proposal, Survey


class Comparison(NamedTuple):
    """How a rival did against the best candidate so far."""

    gain: Gain
    error_ratio: float


def is_clearly_better(comparison: Comparison) -> bool:
    gain, error_ratio = comparison
    return gain.mean - gain.error > tuning.PROGRESS and error_ratio < 1


def is_not_worse(comparison: Comparison) -> bool:
    return comparison.gain.mean + comparison.gain.error > 0


def is_better_beyond_chance(comparison: Comparison) -> bool:
    return comparison.gain.mean > comparison.gain.error and comparison.error_ratio < 1


def has_smaller_errors(comparison: Comparison) -> bool:
    return comparison.error_ratio < 1


def _can_fill_locally(task: Task) -> bool:
    return task.settings.local is not False and task.values is not None


@dataclass
class Screening:
    """The best candidate so far, and what has been tried against it."""

    holdout: Holdout
    best: Candidate
    tried: list[Tried] = field(default_factory=list)

    def challenge(
        self, change: str, proposal: Proposal, wins: Callable[[Comparison], bool]
    ) -> None:
        """Search under `proposal`, and make it the best if it `wins`."""
        rival = self.holdout.search(proposal, tuning.CHEAP_RANK)
        if rival is None:
            return
        best = self.best.search
        new = in_units_of(best, self._errors(rival.search), rival.search)
        old = self._errors(best)
        validation = best.validation
        comparison = Comparison(validation.gain(new, old), validation.error_ratio(new, old))
        # Errors at the level of rounding cannot be improved upon.
        won = wins(comparison) and not best.trials.is_exact(best.best)
        self.tried.append(trial(change, comparison.error_ratio, won))
        if won:
            self.best = rival

    def _errors(self, search: Search) -> Array:
        """The validation errors, with interpolation blended in if the fill will have it."""
        residuals = search.best.residuals
        modes = search.structure.smooth_modes
        if not (modes and _can_fill_locally(self.holdout.survey.task)):
            return residuals
        splits = list(zip(search.validation.trains, search.validation.tests, strict=True))
        columns = [residuals]
        for mode in modes:
            errors = np.concatenate([interpolation_errors(*split, mode) for split in splits])
            columns.append(np.where(np.isnan(errors), residuals, errors))
        stacked = np.transpose(columns)
        return stacked @ simplex_weights(stacked)

    @property
    def is_a_full_search(self) -> bool:
        """Whether the best cheap fit saw all the data, and was not held back by its rank limit."""
        if self.holdout.part.box is not None:
            return False
        search = self.best.search
        limit = search.path.rank_limit
        reached = max(record.rank for record in search.trials.history) >= limit
        return not reached or limit >= search.standardized.rank_limit(search.settings)


def screen(survey: Survey) -> Screening | None:
    """Try each thing that the survey is uncertain of; None if the data cannot spare an entry."""
    evident = survey.evident
    part = cheap_part(survey.task, survey.uncertain_modes)
    maybe_ordered = evident.ordered | set(survey.uncertain_modes)
    holdout = Holdout.plan(survey, part, maybe_ordered, evident.variables)
    first = holdout.search(evident, tuning.CHEAP_RANK)
    if first is None:
        return None
    screening = Screening(holdout, first)

    for mode in survey.uncertain_modes:
        if _can_fill_locally(survey.task) and mode != 0:
            # This trial cannot see what the field would gain, so it is enough that order does no
            # harm. Among samples it is not, since sorted classes can mimic an order.
            wins = is_not_worse
        else:
            wins = is_clearly_better
        ordered = screening.best.proposal.with_order(mode)
        screening.challenge(f"{{{mode}}} ordered", ordered, wins)

    if survey.uncertain_variables:
        centred = survey.needs_common_centre
        one_unit = screening.best.proposal._replace(variables=None, centred=centred)
        if _can_fill_locally(survey.task) and one_unit.ordered:
            # Variables also get blend weights of their own, whose gain this trial cannot see.
            wins = is_better_beyond_chance
        else:
            # It is the simpler model, and is measured in its rival's units, so it needs no margin.
            wins = has_smaller_errors
        screening.challenge("one unit", one_unit, wins)
    return screening
