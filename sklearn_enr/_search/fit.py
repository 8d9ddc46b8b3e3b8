"""One fit, from observations to a member of a predictor."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._filling import Fit
from .._filling.units import slices_of
from .._observations import Entries
from .._typing import Array
from .._validation import Split
from .._validation.calibrating import calibrate
from .blend.choice import Blending, cycles_to_try, why_no_field
from .progress import SEARCH_ENDS
from .report import compare_with_baselines
from .solve import final_objective, solve, with_offsets_refitted
from .structure.bounds import find_limits
from .structure.choice import Choice
from .structure.survey import Survey
from .task import Task
from .working import Standardized


class Result(NamedTuple):
    """What a fit learned, and how it went, in the data's units."""

    fitted: Fit
    penalty: tuple[float, float]
    """The alpha and p that were used."""
    plain_penalty: tuple[float, float]
    """Those that would suit these data without the smoothness that was found in them."""
    history: Array
    converged: bool
    report: dict[str, Any]
    """Plain values for `summary`."""
    path: dict[str, Array] | None = None
    splits: tuple[Split, ...] = ()
    predictions: Array = np.empty(0)
    """The member's at the validation entries of all the splits."""


def fit(task: Task, survey: Survey | None = None) -> Result:
    """Choose a structure and a penalty, solve on every entry, then blend and calibrate."""
    data, settings, survey, search = task.data, task.settings, survey or Survey(task), None
    report: dict[str, Any] = {"count": data.count}
    if task.validates:
        task.progress.begin("search", SEARCH_ENDS)
        choice = Choice(survey)
        search, report["tried"] = choice.search, choice.tried
    if search is None:
        working = Standardized.of(data, survey.structure(survey.evident, data, ()), settings)
        working = working.without_offsets() if settings.offsets else working
    else:
        search.finish()
        working = search.working
    limits = find_limits(data, settings.limits, working.structure.units.mode)
    structure = replace(working.structure, limits=limits)

    objective = final_objective(task, working, search)
    splits = () if search is None else search.hand_over(structure, choice.offsets)
    factors, history, converged = solve(task, working, objective, search)
    if working.offsets is not None:
        working, objective, factors = with_offsets_refitted(task, working, objective, factors)
    member = Fit(settings.datafit.model(objective, factors, structure, working.offsets))
    alpha = objective.penalty.alpha if settings.alpha is None else settings.alpha
    penalty = alpha, objective.penalty.regularizer.schatten_p(len(data.shape))
    result = Result(member, penalty, penalty, np.array(history), converged, report)
    if search is None:
        return result

    if survey.finds_order and any(structure.strengths):
        result = result._replace(plain_penalty=search.plain_penalty())
    result = result._replace(
        path=search.table() if settings.leaves_a_choice else None, splits=splits
    )
    report["gap_size"] = list(search.validation.gaps.patch)
    clear_rank = search.clear_rank
    report["no_field"] = why_no_field(task, member.model if clear_rank else None)
    del choice, search, working, objective  # Their copies of the data make way for the field's.
    return _validated(task, result, clear_rank)


def _validated(task: Task, result: Result, clear_rank: bool) -> Result:
    """With all that is learned from the validation entries of the chosen model."""
    member, splits, report = result.fitted, result.splits, result.report
    limits, entries = member.model.structure.limits, Entries.join([s.entries for s in splits])
    predictions = np.concatenate([split.predicted().values for split in splits])
    if not report["no_field"] and task.values is not None:
        task.progress.begin("field", 1.0)
        cycles = cycles_to_try(task, member.model)
        blending = Blending(task, member.model, splits, cycles, clear_rank)
        report["tried"] += blending.tried
        if (best := blending.best) is None:
            report["no_field"] = "it did not help"
        else:
            member, predictions = replace(member, blend=best.blend), best.predictions
            cycles = [season.cycle for season in best.blend.seasons] + cycles
        del blending
        if cycles:
            given = task.values(), cycles[0], task.clocks.get(cycles[0].mode)
            splits = tuple(split.with_seasonal_baseline(*given) for split in splits)
    predictions = limits.clip_at(predictions, slices_of(entries.indices, limits.mode))
    if task.settings.datafit.fills_gaps or task.in_ensemble:
        calibration = calibrate(task.data, member, splits, predictions, task.on_keys)
        member = replace(member, calibration=calibration)
    report |= compare_with_baselines(member.model, splits, entries.values - predictions)
    return result._replace(fitted=member, predictions=predictions)
