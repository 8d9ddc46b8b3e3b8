"""A robust fit: clumps of outliers are set aside, the model is fitted, and its noise measured."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._backend import NUMPY
from .._observations import Fold, Loss, Sample, model_at, observe_tensor
from .._predictors import Member
from .._predictors.units import along, slices_of, standardized
from .._search import Result, Task, fit
from .._search.blending import cycles_to_try
from .._search.bounds import find_limits
from .._search.report import compare, trial
from .._search.survey import Survey
from .._search.working import Working
from .._starts.noise_level import at_noise_level
from .._typing import Array
from .._validation import Split
from .._validation.baselines import baseline_errors
from .._validation.calibrating import calibrate
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .background import LARGE, find_background
from .datafit import WithOutliers
from .judge import SHORTEST, Judge, as_series, restored
from .member import RobustMember
from .noise import ALARM, NoiseSpread
from .stuck import StuckRuns
from .windows import rolling_median

# With fewer entries than this at each step, the data are a table of sensors and not a video.
_SMALLEST_FRAME = 400
# A background's typical error may be this many times that of interpolation, which follows flicker.
_BACKGROUND_SLACK = 1.5
# The CP model sees no stretch and has seen each entry, so it judges a series only if its typical
# error is this many times smaller than that of the neighbours.
_LOCAL_ERROR = 1.5


def _looks_for_clumps(task: Task) -> bool:
    """Only if nothing that shapes the model was given, since a background would ignore it."""
    settings = task.settings
    plain = isinstance(settings.init, str) and settings.init == "auto" and not settings.nonnegative
    free = (settings.alpha, settings.max_rank, settings.datafit) == (None, None, WithOutliers())
    return plain and free


def _fit_around_clumps(task: Task) -> tuple[Result, StuckRuns | None, bool]:
    """Also any rule for stuck runs, and whether the data are like a picture or a video."""
    if task.values is None or not _looks_for_clumps(task):
        return fit(task), None, False
    values, survey = task.values(), Survey(task)
    ordered = [*survey.evident.ordered, *filter(None, survey.doubtful_modes)]
    working = Working.of(task.data, survey.structure(survey.evident, task.data, ()), task.settings)
    variables, _, scales = working.structure.units
    stuck, clumps, scales = None, np.zeros((), bool), along(scales, variables, values.ndim)
    flags, pictorial = [j in ordered for j in range(values.ndim)], False
    if (background := find_background(values, scales, flags)) is not None:
        count, pictorial = background.steps.shape[1], len(background.frames) >= _SMALLEST_FRAME
        detailed = values.ndim == 2 or background.factors(values.shape)[0].shape[1] > count**2
        if detailed and pictorial:
            if (result := _as_result(task, working, scales, flags)) is not None:
                return result, None, True
        else:
            # The frames are small or low-rank too, which only the search can make use of.
            clumps = background.clumps(values / scales)
    del working
    if (samples := survey.variograms.get(0)) and 0 not in survey.evident.ordered:
        pictorial |= bool(ordered) and samples.near < tuning.CLEARLY_ALIKE
    # With a second ordered mode, equal neighbours are a flat part of a picture or a map.
    if len(ordered) == 1:
        stuck = StuckRuns.of(values, ordered[0], variables or None)
        clumps = clumps | stuck.find(values)
    if clumps.any():
        rest = np.where(clumps, np.nan, values).astype(task.data.dtype, copy=False)
        task = replace(task, data=observe_tensor(NUMPY, rest))
    return fit(task), stuck, pictorial


def _as_result(task: Task, working: Working, scales: Array, ordered: list[bool]) -> Result | None:
    """A background as the whole model, if it predicts the typical held-out entry well enough."""
    assert task.values is not None
    fold = Fold(task.seed, min(tuning.VALIDATION_SHARE, tuning.SAMPLE_SIZE / task.data.count))
    entries, rest = task.data.sample(fold), task.values().copy()
    rest[tuple(entries.indices.T)] = np.nan
    if (background := find_background(rest, scales, ordered)) is None:
        return None
    del rest
    units, order, settings = working.structure.units, len(task.data.shape), task.settings
    units, scale = units._replace(centres=0 * units.centres), working.scale
    limits = find_limits(task.data, settings.limits, units.mode)
    structure = replace(working.structure, units=units, order=(None,) * order, limits=limits)
    data = task.data.converted(units, working.data.dtype, settings.datafit.value_limit)
    penalty = Penalty(settings.regularizers[-1], 1.0, structure.strengths, scale)
    penalty = at_noise_level(penalty, data, background.noise)
    objective = Objective(data, penalty, Loss(LARGE * background.noise, tuning.OUTLIER_P))
    factors = objective.problem.balance(background.factors(data.shape))
    model = settings.datafit.model(objective, factors, structure)
    if background.mode == 0:
        # With a free score for each component, a new frame would take its objects back in.
        model = replace(model, score_basis=background.steps.T @ model.with_scores()[0])
    value = objective.problem.objective([factor.astype(data.dtype) for factor in factors])
    used = penalty.alpha, penalty.regularizer.schatten_p(order)
    row = {
        "alpha": used[0],
        "p": used[1],
        "rank": len(model.weights),
        "held_out_error": np.nan,
        "chosen": True,
        "outlier_alpha": model.loss.scaled(scale).weight,
        "outlier_p": tuning.OUTLIER_P,
    }
    path = {name: np.array([entry]) for name, entry in row.items()}
    history, held = (
        np.array([value * scale * scale]),
        entries._replace(values=standardized(entries, units)),
    )
    modes = [mode == background.mode for mode in range(order)]
    baselines = baseline_errors(data.without(fold), held, modes)
    split = Split(fold, entries, np.arange(len(entries.values)), model, baselines)
    predictions = split.predicted().values
    errors = held.values - standardized(split.predicted(), units)
    # Means would reward whatever follows the clumps. Equal medians are common among whole numbers.
    rival = float(np.nanmedian(abs(baselines["interpolation"])))
    ratio = float(np.median(abs(errors))) / max(rival, background.noise / 2)
    if ratio > _BACKGROUND_SLACK:
        return None
    member = Member(model)
    if task.in_ensemble:
        member = replace(
            member, calibration=calibrate(task.data, member, [split], predictions, False)
        )
    report = {"count": data.count, "tried": [trial("a still background", ratio, True)]}
    return Result(member, used, used, history, True, report, path, (split,), predictions)


def _flags(indices: Array, scores: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    """The share of some entries that is flagged, and the slice of each mode that has the most."""
    flagged, worst = abs(scores) > ALARM, []
    for column, length in zip(indices.T, shape, strict=True):
        counts = np.bincount(column, flagged, length)
        worst.append([int(counts.argmax()), float(counts.max() / max(flagged.sum(), 1))])
    return {"share": float(flagged.mean()), "worst": worst}


def _with_judge(task: Task, result: Result, member: RobustMember) -> Result:
    """With a judge of the one ordered mode's series, unless the CP model is far the better."""
    assert task.values is not None
    model, values, splits, report = member.model, task.values(), result.splits, result.report
    mode, cycles = model.ordered.index(True), cycles_to_try(task, model)
    stuck = member.stuck if member.stuck and member.stuck.mode == mode else None
    stuck = stuck or StuckRuns.of(values, mode, model.units.mode or None)
    rng, insist = np.random.default_rng(task.seed), bool(task.settings.periods)
    task.progress.begin("field", 1.0)
    judge, verdict = Judge.learn(values, stuck, cycles, insist, task.clocks.get(mode), rng)
    won = True
    if splits:
        indices = np.concatenate([split.entries.indices for split in splits])
        scales = model.units.scales[slices_of(indices, model.units.mode)]
        truth, hidden = values[tuple(indices.T)], (split.hide(values) for split in splits)
        medians = [
            restored(rolling_median(as_series(rest, mode), 7), mode)[tuple(split.entries.indices.T)]
            for rest, split in zip(hidden, splits, strict=True)
        ]
        rivals = verdict.fills[tuple(indices.T)], result.predictions, np.concatenate(medians)
        # A method that follows the faults would otherwise look the best.
        sizes = abs(truth - np.array(rivals)) / scales
        own, low_rank, median = np.minimum(sizes, np.quantile(sizes, 0.9)) + 1e-100
        won = insist or own.mean() < _LOCAL_ERROR * low_rank.mean()
        change = f"judging by neighbours along {{{mode}}}"
        report["tried"].append(trial(change, own.mean() / low_rank.mean(), won))
        groups = np.concatenate([split.groups for split in splits])
        report |= compare(model, own if won else low_rank, {"rolling median": median}, groups)
        report["capped"] = True
    if not won:
        return result._replace(member=member)
    seen = ~np.isnan(verdict.scores)
    report["flags"] = _flags(np.argwhere(seen), verdict.scores[seen], model.shape)
    return result._replace(member=replace(member, judge=judge, stuck=stuck))


def fit_robust(task: Task, flags_by_score: bool, earlier: RobustMember | None) -> Result:
    """`earlier` is the fit that a warm start continues."""
    result, stuck, pictorial = _fit_around_clumps(task)
    model, splits = result.member.model, result.splits
    entries = task.data.some(tuning.SAMPLE_SIZE)
    fitted = model_at(model.with_scores(), entries.indices.T)
    # A flexible model's own residuals are too small, so validation entries are preferred.
    if splits:
        held = Sample.join([split.entries for split in splits])
        predicted = np.concatenate([split.predicted().values for split in splits])
        spread = NoiseSpread.of(held, predicted, model.units)
    elif earlier is not None and earlier.spread.mode == (model.units.mode or None):
        spread = earlier.spread
    else:
        spread = NoiseSpread.of(entries, fitted, model.units)
    stuck = stuck if earlier is None else earlier.stuck
    member = RobustMember(
        model, None, result.member.calibration, flags_by_score, stuck, spread=spread
    )
    if flags_by_score:
        scales = model.units.scales[slices_of(entries.indices, model.units.mode)]
        with np.errstate(over="ignore"):
            scores = (
                (entries.values - fitted) / scales / spread.at(fitted / scales, entries.indices)
            )
        result.report["flags"] = _flags(entries.indices, scores, model.shape)
    lengths = np.compress(model.ordered, model.shape)
    series = len(lengths) == 1 and lengths[0] >= SHORTEST and task.values is not None
    if task.settings.periods and not (series and flags_by_score):
        raise ValueError(
            "period serves to judge series by their neighbours. That needs exactly one ordered "
            "mode, and alpha, outlier_alpha and outlier_p left 'auto'. Otherwise give period=None."
        )
    if series and flags_by_score and not pictorial and (splits or (earlier and earlier.judge)):
        return _with_judge(task, result, member)
    return result._replace(member=member)
