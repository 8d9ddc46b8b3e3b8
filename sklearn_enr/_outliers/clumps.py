"""The robust fit, with any clumps of outliers set aside: moving objects, and stuck runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._backend import NUMPY
from .._enr.robust.datafit import WithOutliers
from .._enr.standardized import standardize
from .._enr.units import along
from .._observations import Fold, observe_tensor
from .._search import Result, Task, fit
from .._search.structure.survey import Survey
from .background import Background, find_background
from .background_fit import fit_background
from .ranges import Ranges
from .stuck_runs import StuckRuns

# With fewer entries than this at each step, the data are a table of sensors and not a video.
_SMALLEST_FRAME = 400


class Plan(NamedTuple):
    """What a first look at the data shows, and the fit that is to follow."""

    fit: Callable[[], Result]
    stuck: StuckRuns | None = None
    is_pictorial: bool = False
    """Whether the data are like a picture or a video, and so are no series."""
    is_surely_series: bool = False
    """Whether the mode of the `stuck` runs is ordered beyond doubt, and no other is."""


def _looks_for_clumps(task: Task) -> bool:
    """Tell whether nothing was given that shapes the model, which a background would ignore."""
    settings = task.settings
    has_a_start = not (isinstance(settings.init, str) and settings.init == "auto")
    if has_a_start or settings.nonnegative:
        return False
    return (settings.alpha, settings.max_rank, settings.datafit) == (None, None, WithOutliers())


def _can_be_time(task: Task, mode: int) -> bool:
    """If another mode is time, the slices of this one are series and not frames."""
    return task.labels[mode] == "time" or "time" not in task.labels


def _has_detailed_frames(background: Background, shape: tuple[int, ...]) -> bool:
    """Tell whether the frames have a high rank. Only the search can make use of a low one."""
    n_frames = background.steps.shape[1]
    return len(shape) == 2 or background.factors(shape)[0].shape[1] > n_frames**2


def _rows_are_alike(survey: Survey) -> bool:
    """Tell whether neighbouring samples are alike with no drift, as a picture's rows are."""
    samples = survey.variograms.get(0)
    if samples is None or 0 in survey.evident.ordered:
        return False
    return samples.near < tuning.CLEARLY_ALIKE


def plan_around_clumps(survey: Survey, ranges: Ranges | None) -> Plan:
    """Look for a background, stuck runs and absurd values, and choose the fit that omits them."""
    task = survey.task
    if task.values is None or not _looks_for_clumps(task):
        return Plan(partial(fit, task, survey))
    values = task.values()
    ordered_modes = [*survey.evident.ordered, *(j for j in survey.uncertain_modes if j != 0)]
    ordered = [mode in ordered_modes for mode in range(values.ndim)]
    standardized = standardize(
        task.data, survey.structure(survey.evident, task.data), task.settings
    )
    units = standardized.structure.units
    scales = along(units.scales, units.mode, values.ndim)

    clumps = np.zeros((), bool)
    is_pictorial = bool(ordered_modes) and _rows_are_alike(survey)
    fold = Fold(task.seed, min(tuning.VALIDATION_SHARE, tuning.SAMPLE_SIZE / task.data.count))
    background = find_background(values, scales, ordered, held_out=fold)
    if background is not None and _can_be_time(task, background.mode):
        has_large_frames = len(background.frames) >= _SMALLEST_FRAME
        is_pictorial |= has_large_frames
        if has_large_frames and _has_detailed_frames(background, values.shape):
            result = fit_background(task, standardized, background, fold)
            if result is not None:
                return Plan(lambda: result, is_pictorial=True)
        else:
            clumps = background.clumps(values / scales)
    del standardized  # Its copy of the data makes way for those of the search.

    if ranges is not None:
        clumps = clumps | ranges.following(values, ordered).absurd(values)
    # With a second ordered mode, equal neighbours are a flat part of a picture or a map.
    stuck = None
    if len(ordered_modes) == 1:
        stuck = StuckRuns.of(values, ordered_modes[0], units.variable_mode)
        clumps = clumps | stuck.find(values)
        # The rest of a step at which most readings are wrong is suspect, and slow to fit.
        others = tuple(mode for mode in range(values.ndim) if mode != stuck.mode)
        clumps |= clumps.mean(others, keepdims=True) > 0.5
    is_surely_series = stuck is not None and not (survey.uncertain_modes or is_pictorial)
    if not clumps.any():
        return Plan(partial(fit, task, survey), stuck, is_pictorial, is_surely_series)
    rest = np.where(clumps, np.nan, values).astype(task.data.dtype, copy=False)
    without_clumps = replace(task, data=observe_tensor(NUMPY, rest))
    return Plan(partial(fit, without_clumps), stuck, is_pictorial, is_surely_series)
