"""The scores of stretches in format 3, from fills of runs that are held out."""

from collections.abc import Callable

import numpy as np

from ..._enr.robust.noise import ALARM
from ..._outliers.detectors.windows import Runs, rolling_median
from ..._typing import Array

# Runs of this many steps are held out, in this many folds.
_RUN = 96
_FOLDS = 6
# A stretch has about this many entries or more, all beyond the second number of spreads.
_SHORTEST = 5
_LEAST = 2
# A stretch's score is weighed by the share of its height that it gains, and loses, in one step.
_ABRUPTNESS = (0.65, 0.9)
_WEIGHTS = (0.3, 1.5)


def fills_of_runs(values: Array, fill: Callable[[Array], Array], turn: int) -> Array:
    """Each entry's fill with a run around it held out. Each `turn` moves the runs' edges."""
    run = max(min(_RUN, values.shape[1] // _FOLDS), 1)
    series = np.random.default_rng(turn).permutation(values[0, 0].size).reshape(values.shape[2:])
    steps = np.arange(values.shape[1]).reshape(-1, *[1] * series.ndim) + turn * run * 3 // 8
    folds = (steps // run + series) % _FOLDS
    fills = np.full_like(values, np.nan)
    for fold in range(_FOLDS):
        np.copyto(fills, fill(np.where(folds == fold, np.nan, values)), where=folds == fold)
    return fills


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
    mean_heights = runs.over(np.add, heights) / runs.lengths.repeat(runs.lengths)
    core = (heights >= mean_heights / 2) & (signs != 0)
    counts = runs.over(np.add, core * 1.0).clip(1)
    height = runs.over(np.add, heights * core) / counts
    score = runs.over(np.add, shared * core) / counts
    # Nothing is known beyond the ends of a series, so a stretch may have begun there.
    rises = errors - np.where(runs.first, 0, np.roll(errors, 1))
    falls = errors - np.where(np.roll(runs.first, -1), 0, np.roll(errors, -1))
    jump = np.minimum(runs.over(np.maximum, signs * rises), runs.over(np.maximum, signs * falls))
    abruptness = jump * (counts >= _SHORTEST) / np.maximum(height, 1e-9)
    weights = np.interp(abruptness, _ABRUPTNESS, _WEIGHTS)
    return runs.put(np.where(core, weights * score, _WEIGHTS[0] * shared.clip(-_LEAST, _LEAST)))


def tempered(scores: Array) -> Array:
    return np.sign(scores) * np.minimum(abs(scores), ALARM * (abs(scores) / ALARM) ** 0.3)
