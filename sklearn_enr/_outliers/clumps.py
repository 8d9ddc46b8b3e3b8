"""The robust fit, with any clumps of outliers set aside: moving objects, and stuck runs."""

from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._backend import NUMPY
from .._filling import Fit
from .._filling.units import along, standardized
from .._observations import Fold, Loss, observe_tensor
from .._search import Result, Task, fit
from .._search.report import trial
from .._search.standardized import Standardized, standardize
from .._search.structure.bounds import find_limits
from .._search.structure.survey import survey_data
from .._starts.noise_level import at_noise_level
from .._typing import Array
from .._validation import Split
from .._validation.baselines import baseline_errors
from .._validation.calibrating import calibrate
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .background import LARGE, find_background
from .datafit import WithOutliers
from .stuck import StuckRuns

# With fewer entries than this at each step, the data are a table of sensors and not a video.
_SMALLEST_FRAME = 400
# A background's typical error may be this many times that of interpolation, which follows flicker.
_BACKGROUND_SLACK = 1.5


def _looks_for_clumps(task: Task) -> bool:
    """Only if nothing that shapes the model was given, since a background would ignore it."""
    settings = task.settings
    plain = isinstance(settings.init, str) and settings.init == "auto" and not settings.nonnegative
    free = (settings.alpha, settings.max_rank, settings.datafit) == (None, None, WithOutliers())
    return plain and free


def fit_around_clumps(task: Task) -> tuple[Result, StuckRuns | None, bool]:
    """Also any rule for stuck runs, and whether the data are like a picture or a video."""
    if task.values is None or not _looks_for_clumps(task):
        return fit(task), None, False
    values, survey = task.values(), survey_data(task)
    ordered = [*survey.evident.ordered, *filter(None, survey.uncertain_modes)]
    working = standardize(task.data, survey.structure(survey.evident, task.data, ()), task.settings)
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
        return fit(replace(task, data=observe_tensor(NUMPY, rest))), stuck, pictorial
    return fit(task, survey), stuck, pictorial


def _as_result(
    task: Task, working: Standardized, scales: Array, ordered: list[bool]
) -> Result | None:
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
    limits = find_limits(task.data, settings.limits, units.variable_mode)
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
    history = np.array([value * scale * scale])
    held = entries._replace(values=standardized(entries, units))
    modes = [mode == background.mode for mode in range(order)]
    baselines = baseline_errors(data.without(fold), held, modes)
    split = Split(fold, entries, np.arange(len(entries.values)), model, baselines)
    predicted = split.predicted()
    predictions, errors = predicted.values, held.values - standardized(predicted, units)
    # Means would reward whatever follows the clumps. Equal medians are common among whole numbers.
    rival = float(np.nanmedian(abs(baselines["interpolation"])))
    ratio = float(np.median(abs(errors))) / max(rival, background.noise / 2)
    if ratio > _BACKGROUND_SLACK:
        return None
    member = Fit(model)
    if task.in_ensemble:
        member = replace(
            member, calibration=calibrate(task.data, member, [split], predictions, False)
        )
    report = {"count": data.count, "tried": [trial("a still background", ratio, True)]}
    return Result(member, used, used, history, True, report, path, (split,), predictions)
