"""Scores for stretches, whose entries vouch for each other unless they are held out together."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .noise import ALARM
from .windows import Runs, quantile, rolling_median

# Runs of this many steps are held out, in this many folds.
RUN, _FOLDS = 96, 6
# A stretch has about this many entries or more, all beyond the second number of spreads.
_SHORTEST, _LEAST = 5, 2
# Scores are matched to a normal's at this quantile. No spread is below this share of its series'.
_TAIL, _NORMAL_TAIL, _FINEST = 0.95, 1.96, 0.1
# A fault is switched on and off, while weather and traffic build up and fade. So a stretch's score
# is weighed by the share of its height that it gains, and loses, in one step.
_ABRUPTNESS, _WEIGHTS = (0.65, 0.9), (0.3, 1.5)


def fills_of_runs(
    values: Array, fill: Callable[[Array], Array], turn: int, folds: int = _FOLDS
) -> Array:
    """Each entry's fill with a run around it held out. Each `turn` moves the runs' edges.

    With fewer `folds` than all, the other entries are NaN.
    """
    run = max(min(RUN, values.shape[1] // _FOLDS), 1)
    series = np.random.default_rng(turn).permutation(values[0, 0].size).reshape(values.shape[2:])
    steps = np.arange(values.shape[1]).reshape(-1, *[1] * series.ndim) + turn * run * 3 // 8
    fills, numbers = np.full_like(values, np.nan), (steps // run + series) % _FOLDS
    for fold in range(folds):
        np.copyto(fills, fill(np.where(numbers == fold, np.nan, values)), where=numbers == fold)
    return fills


def stretch_spread(errors: Array) -> Array:
    return np.hypot(quantile(abs(errors), _TAIL) / _NORMAL_TAIL, _FINEST)


def offsets(errors: Array) -> Array:
    """The part of each error that the entries around it share."""
    medians = rolling_median(errors, 2 * _SHORTEST - 1)
    signs = np.sign(medians)
    return np.nan_to_num(signs * np.minimum(abs(medians), 2 * signs * errors).clip(0))


def stretch_scores(errors: Array, shared: Array) -> Array:
    """From the `errors` and their `offsets`, in spreads. A stretch's entries have one score."""
    signs = np.sign(shared) * (abs(shared) > _LEAST)
    runs = Runs(signs, ~np.isnan(errors))
    errors, shared, signs = map(runs.take, (errors, shared, signs))
    heights = signs * errors
    counts = runs.lengths.repeat(runs.lengths)
    core = (heights >= runs.over(np.add, heights) / counts / 2) & (signs != 0)
    counts = runs.over(np.add, core * 1.0).clip(1)
    height, score = (runs.over(np.add, each * core) / counts for each in (heights, shared))
    # Nothing is known beyond the ends of a series, so a stretch may have begun there.
    rises = errors - np.where(runs.first, 0, np.roll(errors, 1))
    falls = errors - np.where(np.roll(runs.first, -1), 0, np.roll(errors, -1))
    jump = np.minimum(*(runs.over(np.maximum, signs * each) for each in (rises, falls)))
    weights = np.interp(
        jump * (counts >= _SHORTEST) / np.maximum(height, 1e-9), _ABRUPTNESS, _WEIGHTS
    )
    return runs.put(np.where(core, weights * score, _WEIGHTS[0] * shared.clip(-_LEAST, _LEAST)))


def tempered(scores: Array) -> Array:
    """A stretch is one event, and events have long tails. So scores grow slowly beyond an alarm."""
    return np.sign(scores) * np.minimum(abs(scores), ALARM * (abs(scores) / ALARM) ** 0.3)
