"""Cheap fits that settle what the survey has left uncertain.

They begin with what is evident. Each uncertainty is a rival that differs in one thing, and takes
over if it predicts the same validation entries better.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ... import _tuning as tuning
from ..._backend import NUMPY
from ..._enr.path.search import Search
from ..._threads import run_all, threads_for
from ..._typing import Array
from ..._validation import Margin, challenge
from ..._validation.baselines import interpolation_errors
from ..blend.weights import simplex_weights
from ..report import Tried, trial
from ..task import Task
from .candidates import Holdout, SearchedOutline, cheap_region, in_units_of
from .survey import Outline, Survey


def _can_fill_locally(task: Task) -> bool:
    return task.settings.local is not False and task.values is not None


@dataclass
class Screening:
    """The best candidate so far, and what has been tried against it."""

    holdout: Holdout
    best: SearchedOutline
    ready: dict[Outline, SearchedOutline | None]
    """The rivals that have been searched ahead of their turn."""
    tried: list[Tried] = field(default_factory=list)

    def try_rival(self, change: str, outline: Outline, margin: Margin) -> None:
        """Search under `outline`, and make it the best if it wins by the `margin`."""
        rival = self.ready.pop(outline, None) or self.holdout.search(outline, tuning.CHEAP_RANK)
        if rival is None:
            return
        best = self.best.search
        new = in_units_of(best, self._errors(rival.search), rival.search)
        old = self._errors(best)
        outcome = challenge(new, old, best.validation, margin)
        # Errors at the level of rounding cannot be improved upon.
        won = outcome.won and not best.trials.is_exact(best.best)
        self.tried.append(trial(change, outcome.error_ratio, won))
        if won:
            self.best = rival

    def _errors(self, search: Search) -> Array:
        """Return the validation errors, with interpolation blended in if the fill will have it."""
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
        if self.holdout.region.box is not None:
            return False
        search = self.best.search
        limit = search.path.rank_limit
        reached = max(record.rank for record in search.trials.history) >= limit
        return not reached or limit >= search.standardized.rank_limit(search.settings)


def _in_one_unit(survey: Survey, outline: Outline) -> Outline:
    return outline._replace(variables=None, centred=survey.needs_common_centre)


def screen(survey: Survey) -> Screening | None:
    """Try each thing that the survey is uncertain of. Return None if no entry can be spared."""
    evident = survey.evident
    region = cheap_region(survey.task, survey.uncertain_modes)
    maybe_ordered = evident.ordered | set(survey.uncertain_modes)
    holdout = Holdout.plan(survey, region, maybe_ordered, evident.variables)
    # The first rival does not depend on any result, so it is searched beside the evident outline.
    rival = _in_one_unit(survey, evident)
    if survey.uncertain_modes:
        rival = evident.with_order(survey.uncertain_modes[0])
    search = partial(holdout.search, most_rank=tuning.CHEAP_RANK)
    is_on_host = getattr(region.data, "backend", None) == NUMPY
    first, second = run_all(search, [evident, rival], threads_for(np.inf) if is_on_host else 1)
    if first is None:
        return None
    screening = Screening(holdout, first, {rival: second})

    for mode in survey.uncertain_modes:
        if _can_fill_locally(survey.task) and mode != 0:
            # This trial cannot see what the field would gain, so it is enough that order does no
            # harm. Among samples it is not, since sorted classes can mimic an order.
            margin = Margin(standard_errors=-1)
        else:
            margin = Margin(tuning.PROGRESS, standard_errors=1, error_ratio=1)
        ordered = screening.best.outline.with_order(mode)
        screening.try_rival(f"{{{mode}}} ordered", ordered, margin)

    if survey.uncertain_variables:
        one_unit = _in_one_unit(survey, screening.best.outline)
        if _can_fill_locally(survey.task) and one_unit.ordered:
            # Variables also get blend weights of their own, whose gain this trial cannot see.
            margin = Margin(standard_errors=1, error_ratio=1)
        else:
            # It is simpler, and is measured in its rival's units, so any smaller error wins.
            margin = Margin(-np.inf, error_ratio=1)
        screening.try_rival("one unit", one_unit, margin)
    return screening
