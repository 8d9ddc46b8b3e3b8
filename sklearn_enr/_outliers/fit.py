"""A robust fit: the low-rank model, the spread of its noise, and detectors for any series."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .. import _tuning as tuning
from .._enr.model import Model
from .._enr.robust.noise import ALARM, NoiseSpread
from .._enr.units import slices_of
from .._observations import Entries, model_at
from .._search import Result, Task
from .._search.blend.cycles import cycles_to_try
from .._search.report import compare, trial
from .._search.structure.survey import Survey, survey_data
from .._search.structure.variables import sample_for
from .._threads import run_both
from .._typing import Array
from .clumps import Plan, plan_around_clumps
from .completer import fit_completer, samples_to_learn_from
from .member import RobustMember
from .ranges import Ranges
from .series import KINDS, SHORTEST, Findings, SeriesDetectors, as_series, restored, without_peaks
from .stuck_runs import StuckRuns
from .windows import rolling_median

# The CP model sees no stretch and has seen each entry, so it scores a series only if its typical
# error is this many times smaller than that of the neighbours.
_LOCAL_ERROR = 1.5
# It has a say beside the detectors in series of up to this many steps.
_SHORT_SERIES = 2 * SHORTEST
# A season's profile has seen every entry, and with fewer cycles than this it would follow them.
_FEWEST_CYCLES = 6
# With fewer columns than this, a matrix holds series side by side and not the frames of a video.
_FEWEST_FRAMES = 50
# A lone column is a series if its neighbours differ from chance by this many standard errors.
_EVIDENCE_OF_ORDER = 3

_Learned = tuple[SeriesDetectors, Findings]


def fit_robust(task: Task, flags_by_score: bool, earlier: RobustMember | None) -> Result:
    """Fit the model, its noise and any detectors. A warm start continues the fit `earlier`."""
    survey = survey_data(task)
    if _is_an_undated_record(survey):
        task = replace(task, labels=["time", *task.labels[1:]])
        survey = survey_data(task)
    ranges = None
    if flags_by_score:
        ranges = _measure_ranges(survey) if earlier is None else earlier.ranges
    plan = plan_around_clumps(survey, ranges)
    result, learned = _fit_beside_detectors(task, plan)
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
        scores = _low_rank_scores(robust, entries.indices, entries.values)
        result.report["flags"] = _flags(entries.indices, scores, model.shape)

    scores_series = flags_by_score and _has_series(task, model)
    if task.settings.periods and not scores_series:
        raise ValueError(
            "period serves to judge series by their neighbours. That needs exactly one ordered "
            "mode, and alpha, outlier_alpha and outlier_p left 'auto'. Otherwise give period=None."
        )
    had_detectors = earlier is not None and earlier.detectors is not None
    if scores_series and not plan.is_pictorial and (result.splits or had_detectors):
        return _with_detectors(task, result, robust, learned)
    return result


def _is_an_undated_record(survey: Survey) -> bool:
    """Tell whether the rows of a matrix follow each other in time, although they have no dates.

    The search asks whether an order helps the CP model, and in noisy data it may not. The detectors
    need no such help, so for them the signs of order are enough.
    """
    task = survey.task
    shape = task.data.shape
    if task.values is None or len(shape) != 2 or task.labels[0] != "unknown":
        return False
    if not survey.finds_order or shape[0] < SHORTEST or shape[1] >= _FEWEST_FRAMES:
        return False
    if shape[1] == 1 and task.categories is None:
        # A lone column has no rest of its row, so any pattern among neighbours is worth using.
        steps = survey.variograms[0]
        return abs(1 - steps.near) > _EVIDENCE_OF_ORDER * steps.chance
    return {*survey.evident.ordered, *survey.uncertain_modes} == {0}


def _measure_ranges(survey: Survey) -> Ranges:
    """Measure the range of each variable. The columns of a matrix count as such, if unordered."""
    data = survey.task.data
    mode = survey.units.variable_mode
    is_matrix = len(data.shape) == 2 and survey.task.values is not None
    if is_matrix and 1 not in {*survey.evident.ordered, *survey.uncertain_modes}:
        mode = 1
    return Ranges.of(sample_for(data, mode), mode, 1 if mode is None else data.shape[mode])


def _learn_detectors(task: Task, stuck: StuckRuns) -> _Learned:
    """Learn the detectors of the series along the mode of the `stuck` runs."""
    assert task.values is not None
    mode = stuck.mode
    shape = task.data.shape
    ordinary = replace(task, tensor=without_peaks(task.values(), mode))
    cycles = cycles_to_try(ordinary, [other == mode for other in range(len(shape))])
    if not task.settings.periods:
        cycles = [cycle for cycle in cycles if _FEWEST_CYCLES * cycle.period <= shape[mode]]
    rng = np.random.default_rng(task.seed)
    return SeriesDetectors.learn(task.values(), stuck, cycles, task.clocks.get(mode), rng)


def _fit_beside_detectors(task: Task, plan: Plan) -> tuple[Result, _Learned | None]:
    """Fit the CP model, and learn the detectors beside it if the ordered mode is beyond doubt."""
    stuck = plan.stuck
    if stuck is None or not plan.is_surely_series or task.data.shape[stuck.mode] < SHORTEST:
        return plan.fit(), None
    return run_both(plan.fit, partial(_learn_detectors, task, stuck))


def _low_rank_scores(robust: RobustMember, indices: Array, values: Array) -> Array:
    """Score some fitted entries by their distance from the CP model."""
    model = robust.model
    fitted = model_at(model.with_scores(), indices.T)
    scales = model.units.scales[slices_of(indices, model.units.mode)]
    with np.errstate(over="ignore"):
        return (values - fitted) / scales / robust.spread.at(fitted / scales, indices)


def _has_series(task: Task, model: Model) -> bool:
    lengths = np.compress(model.ordered, model.shape)
    return len(lengths) == 1 and lengths[0] >= SHORTEST and task.values is not None


def _flags(indices: Array, scores: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    """Report the share of some entries that is flagged, and the worst slice of each mode."""
    flagged = abs(scores) > ALARM
    worst = []
    for column, length in zip(indices.T, shape, strict=True):
        counts = np.bincount(column, flagged, length)
        worst.append([int(counts.argmax()), float(counts.max() / max(flagged.sum(), 1))])
    return {"share": float(flagged.mean()), "worst": worst}


def _with_detectors(
    task: Task, result: Result, robust: RobustMember, learned: _Learned | None
) -> Result:
    """Add detectors along the ordered mode, unless the CP model predicts the series far better."""
    assert task.values is not None
    model = robust.model
    values = task.values()
    mode = model.ordered.index(True)
    stuck = robust.stuck
    if stuck is None or stuck.mode != mode:
        stuck = StuckRuns.of(values, mode, model.units.variable_mode)
        learned = None

    task.progress.begin("field", 1.0)
    detectors, findings = learned or _learn_detectors(task, stuck)
    if result.splits and not _neighbours_predict_well(task, result, findings, mode):
        return result

    seen = ~np.isnan(findings.scores)
    result.report["flags"] = _flags(np.argwhere(seen), findings.scores[seen], model.shape)
    sound = np.where(abs(findings.scores) > ALARM, np.nan, values)
    samples = samples_to_learn_from(sound, mode)
    robust = replace(
        robust,
        detectors=detectors,
        low_rank_weight=_low_rank_weight(robust, sound, mode),
        stuck=stuck,
        completer=fit_completer(task, model, sound, samples),
        completer_start=samples.start,
    )
    return result._replace(member=robust)


def _low_rank_weight(robust: RobustMember, sound: Array, mode: int) -> float:
    """Weigh the low-rank scores for a tensor of short series, such as curves of dose and response.

    Such series show the detectors little, and the many samples show the CP model much. The weight
    keeps it from flagging more than a hundredth of the entries that the detectors find `sound`.
    """
    if mode == 0 or sound.shape[mode] > _SHORT_SERIES:
        return 0.0
    seen = ~np.isnan(sound)
    scores = _low_rank_scores(robust, np.argwhere(seen), sound[seen])
    return ALARM / max(float(np.quantile(abs(scores), 0.99)), ALARM)


def _neighbours_predict_well(task: Task, result: Result, findings: Findings, mode: int) -> bool:
    """Compare the detectors' fills with the CP model's on the validation entries, and report it."""
    assert task.values is not None
    values = task.values()
    model = result.member.model
    medians = []
    for split in result.splits:
        smooth = rolling_median(as_series(split.fold.hide(values), mode), 7)
        medians.append(restored(smooth, mode)[tuple(split.entries.indices.T)])
    indices = np.concatenate([split.entries.indices for split in result.splits])
    cells = tuple(indices.T)
    rivals = np.array([findings.fills[cells], result.predictions, np.concatenate(medians)])
    sizes = abs(values[cells] - rivals) / model.units.scales[slices_of(indices, model.units.mode)]
    # Uncapped, a method that follows the faults would look the best.
    local, low_rank, median = np.minimum(sizes, np.quantile(sizes, 0.9)) + 1e-100

    # The cap hides what a smooth model makes of a real jump. So it must beat a median too, which
    # keeps jumps, before its errors can stand for faults.
    ratio = min(local.mean(), median.mean()) / low_rank.mean()
    won = bool(task.settings.periods) or ratio < _LOCAL_ERROR
    won = won or _follows_faults(cast(RobustMember, result.member), values, findings, mode)
    report = result.report
    report["tried"].append(trial(f"judging by neighbours along {{{mode}}}", ratio, won))
    groups = np.concatenate([split.groups for split in result.splits])
    report |= compare(model, local if won else low_rank, {"rolling median": median}, groups)
    report["capped"] = True
    return won


def _follows_faults(robust: RobustMember, values: Array, findings: Findings, mode: int) -> bool:
    """Whether the CP model takes long faults for signal. Validation rewards it for doing so."""
    model = robust.model
    if 2 * len(model.weights) > values.size // values.shape[mode]:
        # It has nearly a component for each series, and so can follow any of them.
        return True
    is_long = (abs(findings.scores) > ALARM) & (findings.kinds != KINDS.index("spike"))
    indices = np.argwhere(is_long)
    if len(indices) < SHORTEST:
        return False
    scores = _low_rank_scores(robust, indices, values[is_long])
    return bool(np.median(abs(scores)) < ALARM)
