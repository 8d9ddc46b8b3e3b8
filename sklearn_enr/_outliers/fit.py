"""A robust fit: the low-rank model, the spread of its noise, and a judge for any series."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._filling.units import slices_of
from .._observations import Entries, model_at
from .._search import Result, Task
from .._search.blend.cycles import cycles_to_try
from .._search.report import compare, trial
from .._typing import Array
from .clumps import fit_around_clumps
from .fitted import RobustFit
from .judge import SHORTEST, Judge, as_series, restored
from .noise import ALARM, NoiseSpread
from .stuck import StuckRuns
from .windows import rolling_median

# The CP model sees no stretch and has seen each entry, so it judges a series only if its typical
# error is this many times smaller than that of the neighbours.
_LOCAL_ERROR = 1.5


def _flags(indices: Array, scores: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    """The share of some entries that is flagged, and the slice of each mode that has the most."""
    flagged, worst = abs(scores) > ALARM, []
    for column, length in zip(indices.T, shape, strict=True):
        counts = np.bincount(column, flagged, length)
        worst.append([int(counts.argmax()), float(counts.max() / max(flagged.sum(), 1))])
    return {"share": float(flagged.mean()), "worst": worst}


def _with_judge(task: Task, result: Result, member: RobustFit) -> Result:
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
        truth, hidden = values[tuple(indices.T)], (split.fold.hide(values) for split in splits)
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
        return result._replace(fitted=member)
    seen = ~np.isnan(verdict.scores)
    report["flags"] = _flags(np.argwhere(seen), verdict.scores[seen], model.shape)
    return result._replace(fitted=replace(member, judge=judge, stuck=stuck))


def fit_robust(task: Task, flags_by_score: bool, earlier: RobustFit | None) -> Result:
    """`earlier` is the fit that a warm start continues."""
    result, stuck, pictorial = fit_around_clumps(task)
    model, splits = result.fitted.model, result.splits
    entries = task.data.some(tuning.SAMPLE_SIZE)
    fitted = model_at(model.with_scores(), entries.indices.T)
    # A flexible model's own residuals are too small, so validation entries are preferred.
    if splits:
        held = Entries.join([split.entries for split in splits])
        predicted = np.concatenate([split.predicted().values for split in splits])
        spread = NoiseSpread.of(held, predicted, model.units)
    elif earlier is not None and earlier.spread.mode == (model.units.mode or None):
        spread = earlier.spread
    else:
        spread = NoiseSpread.of(entries, fitted, model.units)
    stuck = stuck if earlier is None else earlier.stuck
    member = RobustFit(model, None, result.fitted.calibration, flags_by_score, stuck, spread=spread)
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
    return result._replace(fitted=member)
