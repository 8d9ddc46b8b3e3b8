"""A robust fit: the ranges, the low-rank model and its noise, and detectors for series or rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .. import _tuning as tuning
from .._enr.robust.noise import NoiseSpread
from .._observations import Entries, model_at
from .._search import Result, Task
from .._search.structure.survey import Survey, survey_data
from .._search.structure.variables import sample_for
from .._threads import run_both
from .clumps import Plan, plan_around_clumps
from .detectors.base import FINEST
from .low_rank import low_rank_scores, report_flags
from .member import RobustMember
from .ranges import Ranges
from .rows_fit import has_rows, with_row_detector
from .series import SHORTEST
from .series_fit import Learned, has_series, is_an_undated_record, learn_series, with_detectors
from .stuck_runs import StuckRuns


def fit_robust(task: Task, flags_by_score: bool, earlier: RobustMember | None) -> Result:
    """Fit the model, its noise and any detectors. A warm start continues the fit `earlier`."""
    survey = survey_data(task)
    may_be_a_table = _may_be_a_table(task)
    if is_an_undated_record(survey):
        task = replace(task, labels=["time", *task.labels[1:]])
        survey = survey_data(task)
    ranges = None
    if flags_by_score:
        ranges = _measure_ranges(survey)
    plan = plan_around_clumps(survey, ranges)
    learn = None
    if ranges is not None:
        learn = partial(learn_series, task, ranges, may_be_a_table)
    result, learned = _fit_beside_detectors(task, plan, learn)
    model = result.member.model
    entries = task.data.some(tuning.SAMPLE_SIZE)
    if result.splits:
        # A flexible model's own residuals are too small, so validation entries are preferred.
        held_out = Entries.join([split.entries for split in result.splits])
        predicted = np.concatenate([split.predicted().values for split in result.splits])
        spread = NoiseSpread.of(held_out, predicted, model.units)
    elif earlier is not None and earlier.spread.mode == model.units.variable_mode:
        spread = earlier.spread
    else:
        fitted = model_at(model.with_scores(), entries.indices.T)
        spread = NoiseSpread.of(entries, fitted, model.units)
    if flags_by_score and model.units.variable_mode is not None:
        # As with the detectors, an exact relation among variables makes no fault of a tiny error.
        spread = replace(spread, least=max(spread.least, FINEST * model.scale))
    robust = RobustMember(
        model,
        calibration=result.member.calibration,
        spread=spread,
        flags_by_score=flags_by_score,
        ranges=ranges,
        stuck=plan.stuck if earlier is None else earlier.stuck,
    )
    result = result._replace(member=robust)
    if flags_by_score:
        scores = low_rank_scores(robust, entries.indices, entries.values)
        result.report["flags"] = report_flags(entries.indices, scores, model.shape)

    scores_series = flags_by_score and has_series(task, model)
    if task.settings.periods and not scores_series:
        raise ValueError(
            "period serves to judge series by their neighbours. That needs exactly one ordered "
            "mode, and alpha, outlier_alpha and outlier_p left 'auto'. Otherwise give period=None."
        )
    if not flags_by_score or plan.is_pictorial:
        return result
    # A warm start holds no entries out, so it keeps the earlier choice against the CP model.
    had_detectors = earlier is not None and earlier.uses_neighbours
    if scores_series and (result.splits or had_detectors):
        assert learn is not None
        stuck = _stuck_runs(task, robust)
        if learned is None or learned.stuck is not stuck:
            task.progress.begin("field", 1.0)
            learned = learn(stuck)
        judged = with_detectors(task, result, robust, learned)
        if judged is not None:
            return judged
    if has_rows(task, robust) and (earlier is None or had_detectors):
        return with_row_detector(task, result, robust)
    return result


def _may_be_a_table(task: Task) -> bool:
    """Tell whether the data are a matrix, and neither dates nor the caller order its rows."""
    is_undated = len(task.data.shape) == 2 and task.labels[0] == "unknown"
    return is_undated and task.settings.smooth_modes is None


def _stuck_runs(task: Task, robust: RobustMember) -> StuckRuns:
    """Return the rule for stuck runs along the model's ordered mode."""
    assert task.values is not None
    mode = robust.model.ordered.index(True)
    if robust.stuck is not None and robust.stuck.mode == mode:
        return robust.stuck
    return StuckRuns.of(task.values(), mode, robust.model.units.variable_mode)


def _measure_ranges(survey: Survey) -> Ranges:
    """Measure the range of each variable. The columns of a matrix count as such, if unordered."""
    data = survey.task.data
    mode = survey.units.variable_mode
    is_matrix = len(data.shape) == 2 and survey.task.values is not None
    if is_matrix and 1 not in {*survey.evident.ordered, *survey.uncertain_modes}:
        mode = 1
    ranges = Ranges.of(sample_for(data, mode), mode, 1 if mode is None else data.shape[mode])
    if survey.task.values is None or len(survey.evident.ordered) != 1:
        return ranges
    return ranges.with_series(survey.task.values(), *survey.evident.ordered)


def _fit_beside_detectors(
    task: Task, plan: Plan, learn: Callable[[StuckRuns], Learned] | None
) -> tuple[Result, Learned | None]:
    """Fit the CP model, and `learn` the series beside it if the ordered mode is certain."""
    stuck = plan.stuck
    if learn is None or stuck is None or not plan.is_surely_series:
        return plan.fit(), None
    if task.data.shape[stuck.mode] < SHORTEST:
        return plan.fit(), None
    return run_both(plan.fit, partial(learn, stuck))
