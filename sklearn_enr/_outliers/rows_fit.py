"""The part of a robust fit that finds a table, and teaches the detector of its rows."""

import math
from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._backend import NUMPY
from .._enr.robust.noise import ALARM
from .._filling import Batch
from .._observations import Entries
from .._sampling import some_positions
from .._search import Result, Task
from .._search.report import trial
from .._typing import Array
from .completer import fit_completer
from .low_rank import LOCAL_ERROR, misfits_a_variable, report_flags
from .member import RobustMember
from .rows import RowDetector, enough_rows

# With this many columns in one unit for each component, the CP model outvotes a wrong cell.
_COLUMNS_PER_COMPONENT = 10
# The mean size of a normal error, in standard deviations.
_NORMAL_MEAN = 0.8


def _count_column_modes(shape: tuple[int, ...]) -> int:
    """Count the modes at the end that list the columns. One variable's steps serve as such."""
    return 2 if len(shape) == 3 and shape[-1] == 1 else 1


def has_rows(task: Task, robust: RobustMember) -> bool:
    """Tell whether the last mode lists the columns of a table, and not just more of a tensor."""
    model = robust.model
    first = len(model.shape) - _count_column_modes(model.shape)
    if task.values is None or sum(model.ordered) > 1:
        return False
    if first > 1:
        return robust.ranges is not None and robust.ranges.mode == first
    is_narrow = model.shape[1] < _COLUMNS_PER_COMPONENT * max(len(model.weights), 3)
    return is_narrow or model.units.variable_mode == 1


def _enough_samples(shape: tuple[int, ...]) -> Array:
    """Choose the samples to learn from: all of a short table, and a share of a long one."""
    n_columns = math.prod(shape[-_count_column_modes(shape) :])
    count = math.ceil(enough_rows(n_columns) * n_columns / math.prod(shape[1:]))
    return some_positions(shape[0], count)


def with_row_detector(task: Task, result: Result, robust: RobustMember) -> Result:
    """Judge each cell by the rest of its row, unless the CP model predicts the cells far better."""
    assert task.values is not None and robust.ranges is not None
    model = robust.model
    values = task.values()
    samples = _enough_samples(values.shape)
    categories = None if task.categories is None else task.categories.take(samples)
    some = values[samples]
    task.progress.begin("field", 1.0)
    absurd = robust.ranges.following(some, model.ordered).absurd(some)
    n_modes = _count_column_modes(values.shape)
    detector = RowDetector.learn(np.where(absurd, np.nan, some), categories, n_modes)
    if (
        result.clear_rank
        and not task.has_named_variables
        and not _rows_predict_well(task, result, detector)
    ):
        return result

    robust = replace(robust, row_detector=detector)
    scores = robust.fill(Batch(some, NUMPY, categories=categories)).outlier_scores
    indices = np.argwhere(~np.isnan(scores))
    indices[:, 0] = samples[indices[:, 0]]
    result.report["flags"] = report_flags(indices, scores[~np.isnan(scores)], model.shape)
    sound = np.where(abs(scores) > ALARM, np.nan, some)
    completer = fit_completer(task, model.structure.smooth_modes, sound, samples)
    # The completer of a thinned table takes every sample for a new one.
    start = 0 if len(samples) == len(values) else len(values)
    return result._replace(member=replace(robust, completer=completer, completer_start=start))


def _rows_predict_well(task: Task, result: Result, detector: RowDetector) -> bool:
    """Compare the fills from the rows with the CP model's on the validation entries."""
    assert task.values is not None
    model = result.member.model
    entries = Entries.join([split.entries for split in result.splits])
    n_entries = len(entries.values)
    tested = np.arange(0, n_entries, n_entries // tuning.SMALL_SAMPLE + 1)
    entries = entries.take(tested)
    samples, places = np.unique(entries.indices[:, 0], return_inverse=True)
    categories = None if task.categories is None else task.categories.take(samples)
    findings = detector.examine(task.values()[samples], categories)
    # The spreads stand for the errors, since they were measured on rows that were left out.
    spreads = findings.spreads[(places, *entries.indices.T[1:])]
    sizes = abs(entries.values - result.predictions[tested]) / spreads
    ratio = _NORMAL_MEAN / max(float(np.minimum(sizes, ALARM).mean()), 1e-9)
    # With a component for every other column, the CP model follows a wrong cell in a row it sees.
    follows_faults = 2 * len(model.weights) > math.prod(model.shape[1:])
    won = ratio < LOCAL_ERROR or follows_faults or misfits_a_variable(task, result)
    result.report["tried"].append(trial("judging by the rest of the row", ratio, won))
    return won
