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
from .._threads import run_both
from .._typing import Array
from .clumps import Plan, plan_around_clumps
from .completer import fit_completer, samples_to_learn_from
from .detectors.windows import rolling_median
from .member import RobustMember
from .series import KINDS, SHORTEST, Findings, SeriesDetectors, as_series, restored
from .stuck_runs import StuckRuns

# The CP model sees no stretch and has seen each entry, so it scores a series only if its typical
# error is this many times smaller than that of the neighbours.
_LOCAL_ERROR = 1.5
# A season's profile has seen every entry, and with fewer cycles than this it would follow them.
_FEWEST_CYCLES = 6

_Learned = tuple[SeriesDetectors, Findings]


def fit_robust(task: Task, flags_by_score: bool, earlier: RobustMember | None) -> Result:
    """Fit the model, its noise and any detectors. A warm start continues the fit `earlier`."""
    plan = plan_around_clumps(task)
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


def _learn_detectors(task: Task, stuck: StuckRuns) -> _Learned:
    """Learn the detectors of the series along the mode of the `stuck` runs."""
    assert task.values is not None
    mode = stuck.mode
    shape = task.data.shape
    cycles = cycles_to_try(task, [other == mode for other in range(len(shape))])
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
        stuck=stuck,
        completer=fit_completer(task, model, sound, samples),
        completer_start=samples.start,
    )
    return result._replace(member=robust)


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
