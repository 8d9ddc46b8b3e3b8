"""A robust fit: clumps of outliers are set aside, the model is fitted, and its noise measured."""

from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._backend import NUMPY
from .._observations import Loss, Sample, model_at, observe_tensor
from .._predictors import Member
from .._predictors.units import along
from .._search import Result, Task, fit
from .._search.bounds import find_limits
from .._search.survey import Survey
from .._search.working import Working
from .._starts.noise_level import at_noise_level
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .background import LARGE, Background, find_background
from .datafit import WithOutliers
from .member import RobustMember
from .noise import NoiseSpread
from .stuck import StuckRuns


def _looks_for_clumps(task: Task) -> bool:
    """Only if nothing that shapes the model was given, since a background would ignore it."""
    settings = task.settings
    plain = isinstance(settings.init, str) and settings.init == "auto" and not settings.nonnegative
    free = (settings.alpha, settings.max_rank, settings.datafit) == (None, None, WithOutliers())
    return plain and free


def _fit_around_clumps(task: Task) -> tuple[Result, StuckRuns | None]:
    if task.values is None or not _looks_for_clumps(task):
        return fit(task), None
    values, survey = task.values(), Survey(task)
    ordered = [*survey.evident.ordered, *filter(None, survey.doubtful_modes)]
    working = Working.of(task.data, survey.structure(survey.evident, task.data, ()), task.settings)
    variables, _, scales = working.structure.units
    stuck, clumps, scales = None, np.zeros((), bool), along(scales, variables, values.ndim)
    background = find_background(values, scales, [j in ordered for j in range(values.ndim)])
    if background is not None:
        count = background.steps.shape[1]
        if values.ndim == 2 or background.factors(values.shape)[0].shape[1] > count**2:
            return _as_result(background, task, working), None
        # The frames are low-rank too, which only the search can make use of.
        clumps = background.clumps(values / scales)
    del working
    # With a second ordered mode, equal neighbours are a flat part of a picture or a map.
    if len(ordered) == 1:
        stuck = StuckRuns.of(values, ordered[0], variables or None)
        clumps = clumps | stuck.find(values)
    if clumps.any():
        rest = np.where(clumps, np.nan, values).astype(task.data.dtype, copy=False)
        task = replace(task, data=observe_tensor(NUMPY, rest))
    return fit(task), stuck


def _as_result(background: Background, task: Task, working: Working) -> Result:
    """The background as the whole model."""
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
    history, report = np.array([value * scale * scale]), {"count": data.count}
    return Result(Member(model), used, used, history, True, report, path)


def fit_robust(task: Task, flags_by_score: bool, earlier: RobustMember | None) -> Result:
    """`earlier` is the fit that a warm start continues."""
    result, stuck = _fit_around_clumps(task)
    model, splits = result.member.model, result.splits
    # A flexible model's own residuals are too small, so validation entries are preferred.
    if splits:
        entries = Sample.join([split.entries for split in splits])
        fitted = np.concatenate([split.predicted().values for split in splits])
        spread = NoiseSpread.of(entries, fitted, model.units)
    elif earlier is not None and earlier.spread.mode == (model.units.mode or None):
        spread = earlier.spread
    else:
        entries = task.data.some(tuning.SAMPLE_SIZE)
        fitted = model_at(model.with_scores(), entries.indices.T)
        spread = NoiseSpread.of(entries, fitted, model.units)
    stuck = stuck if earlier is None else earlier.stuck
    member = RobustMember(
        model, None, result.member.calibration, flags_by_score, stuck, spread=spread
    )
    return result._replace(member=member)
