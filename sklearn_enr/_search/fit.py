"""One fit, from observations to a `Member`. Read `fit` from top to bottom."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._enr.model import Model
from .._enr.progress import SEARCH_ENDS
from .._enr.solve import final_objective, solve, with_offsets_refitted
from .._enr.standardized import standardize
from .._enr.units import slices_of
from .._filling import Member
from .._filling.at_cells import FilledCells
from .._filling.fillers import Hints
from .._filling.fillers.season import Cycle
from .._observations import Entries, Partitioned
from .._typing import Array
from .bands.calibrating import calibrate
from .blend.choice import choose_blend, reason_for_no_blend
from .blend.cycles import cycles_to_try
from .blend.rehearsal import beside_fillers
from .report import compare_with_baselines
from .splits import Split, hand_over, with_baselines
from .structure.bounds import bounded_mode, find_limits
from .structure.choice import Choice, choose_structure
from .structure.survey import Survey, survey_data
from .task import Task


class Result(NamedTuple):
    """What a fit learned, and how it went, in the data's units."""

    member: Member
    penalty: tuple[float, float]
    """The alpha and p that were used."""
    plain_penalty: tuple[float, float]
    """The alpha and p that would suit these data without the smoothness that was found in them."""
    history: Array
    converged: bool
    report: dict[str, Any]
    """The plain values that `summary` shows."""
    path: dict[str, Array] | None = None
    splits: tuple[Split, ...] = ()
    predictions: Array = np.empty(0)
    """The finished fills of the validation entries of all the splits."""
    spreads: Array | None = None
    """The standard deviations of those fills, if a filler knows them."""
    clear_rank: bool = False
    centres: Array | None = None
    """The centres of those fills' bands, if a blend made them."""


def fit(task: Task, survey: Survey | None = None) -> Result:
    """Fit the CP model, blend it with other fillers, and measure the errors of the blend."""
    result = _fit_cp_model(task, survey or survey_data(task))
    if not result.splits:
        # Nothing was held out, so there is nothing to weigh fillers on.
        return result
    result = _with_blend(task, result)
    if result.member.blend is None:
        result = _with_solved_series(task, result)
    return _with_measured_errors(task, result)


def _fit_cp_model(task: Task, survey: Survey) -> Result:
    """Choose a structure and a penalty on validation entries, and then solve on every entry."""
    data = task.data
    settings = task.settings
    choice = Choice(None, [], [])
    if task.validates:
        task.progress.begin("search", SEARCH_ENDS)
        choice = choose_structure(survey)
    search = choice.search
    if search is None:
        standardized = standardize(data, survey.structure(survey.evident, data), settings)
        if settings.offsets:
            standardized = standardized.minus_fitted_offsets()
    else:
        search.finish()
        standardized = search.standardized
    limits = find_limits(data, settings.limits, bounded_mode(task, standardized.structure))
    structure = replace(standardized.structure, limits=limits)

    objective = final_objective(task, standardized, search)
    splits = () if search is None else hand_over(search, structure, choice.offsets)
    factors, history, converged = solve(task, standardized, objective, search)
    if standardized.offsets is not None:
        refitted = with_offsets_refitted(task, standardized, objective, factors)
        standardized, objective, factors = refitted
    model = settings.datafit.model(objective, factors, structure, standardized.offsets)
    if search is not None and model.ordered[0]:
        unexplained = (search.best.spread / (search.validation.variation or 1)) ** 2
        model = _with_score_tol(model, unexplained)
        splits = tuple(s._replace(model=_with_score_tol(s.model, unexplained)) for s in splits)

    alpha = objective.penalty.alpha if settings.alpha is None else settings.alpha
    penalty = alpha, objective.penalty.regularizer.schatten_p(len(data.shape))
    report: dict[str, Any] = {"count": data.count, "tried": choice.tried}
    result = Result(Member(model), penalty, penalty, np.array(history), converged, report)
    if search is None:
        return result

    report["gap_size"] = list(search.validation.gaps.patch)
    if survey.finds_order and any(structure.strengths):
        result = result._replace(plain_penalty=search.plain_penalty())
    if settings.leaves_a_choice:
        result = result._replace(path=search.table())
    # No observation crosses a bound that was found, so `transform` applies them all here too.
    indices, values, _ = Entries.join([split.predicted() for split in splits])
    predictions = limits.clip_at(values, slices_of(indices, limits.mode))
    return result._replace(splits=splits, predictions=predictions, clear_rank=search.clear_rank)


def _with_score_tol(model: Model, unexplained: float) -> Model:
    """Have a series' scores solved the more exactly, the less variance is `unexplained`."""
    tol = np.clip(tuning.SCORE_TOL * unexplained, 100 * np.finfo(float).eps, model.tol)
    return replace(model, tol=float(tol))


def _with_solved_series(task: Task, result: Result) -> Result:
    """Predict a series' validation entries as `transform` will, by solving its scores anew.

    An independent sample needs no such step. Its scores are a small ridge regression, which the
    search has solved already. A long table is predicted from the fitted factors themselves.
    """
    is_series = result.member.model.ordered[0] and not task.on_keys
    if not (is_series and task.settings.datafit.fills_gaps) or isinstance(task.data, Partitioned):
        return result
    predictions = []
    for split in result.splits:
        training = task.data.without(split.fold)
        cells = FilledCells(Member(split.model), training, True, split.entries.indices)
        predictions.append(cells.fills)
    return result._replace(predictions=np.concatenate(predictions))


def _with_blend(task: Task, result: Result) -> Result:
    model = result.member.model
    report = result.report
    report["no_blend"] = reason_for_no_blend(task, model, result.clear_rank)
    if report["no_blend"] or task.values is None:
        return result

    task.progress.begin("field", 1.0)
    cycles = cycles_to_try(task, model.ordered)
    hints = Hints(cycles, cycles_are_given=bool(task.settings.periods))
    best, tried = choose_blend(task, model, result.splits, hints, result.clear_rank)
    report["tried"] += tried
    if best is None:
        report["no_blend"] = "local fills did not help"
    else:
        member = replace(result.member, model=beside_fillers(model), blend=best.blend)
        splits = with_baselines(result.splits, best.baseline_errors)
        entries = Entries.join([split.entries for split in splits])
        result = result._replace(
            member=member,
            splits=splits,
            predictions=member.beside(best.predictions, entries),
            centres=best.centres,
            spreads=best.spreads,
        )
    if cycles:
        result = _with_seasonal_baseline(task, result, cycles)
    return result


def _with_seasonal_baseline(task: Task, result: Result, cycles: list[Cycle]) -> Result:
    """Add interpolation between cycles as a method to beat, for a kept cycle if there is one."""
    assert task.values is not None
    kept = [cycle for cycle in cycles if result.member.periods.get(cycle.mode) == cycle.period]
    cycle = (kept or cycles)[0]
    values = task.values()
    clock = task.clocks.get(cycle.mode)
    splits = tuple(split.with_seasonal_baseline(values, cycle, clock) for split in result.splits)
    return result._replace(splits=splits)


def _with_measured_errors(task: Task, result: Result) -> Result:
    """Calibrate the bands, and report how the fills compare with simple methods."""
    member = result.member
    entries = Entries.join([split.entries for split in result.splits])
    predictions = result.predictions
    if task.settings.datafit.fills_gaps or task.in_ensemble:
        centres = predictions if result.centres is None else result.centres
        calibration = calibrate(
            task.data, member, result.splits, centres, task.on_keys, result.spreads
        )
        member = replace(member, calibration=calibration)
    errors = entries.values - predictions
    result.report.update(compare_with_baselines(member.model, result.splits, errors))
    return result._replace(member=member)
