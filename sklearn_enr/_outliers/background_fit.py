"""A still background as the whole model, in place of a search."""

from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._enr.model import Model
from .._enr.standardized import Standardized
from .._enr.starts.noise_level import at_noise_level
from .._enr.units import standardized as in_model_units
from .._filling import Member
from .._observations import Fold, Loss
from .._search import Result, Task
from .._search.bands.calibrating import calibrate
from .._search.report import trial
from .._search.splits import Split
from .._search.structure.bounds import find_limits
from .._validation.baselines import baseline_errors
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .background import LARGE, Background

# A background's typical error may be this many times that of interpolation, which follows flicker.
_SLACK = 1.5


def _as_model(
    task: Task, standardized: Standardized, background: Background
) -> tuple[Model, Objective, float]:
    """Return the model, an objective that suits its noise, and that objective's value."""
    settings = task.settings
    units = standardized.structure.units
    # The background holds the level itself.
    units = units._replace(centres=np.zeros_like(units.centres))
    structure = replace(
        standardized.structure,
        units=units,
        order=(None,) * len(task.data.shape),
        limits=find_limits(task.data, settings.limits, units.variable_mode),
    )
    data = task.data.converted(units, standardized.data.dtype, settings.datafit.value_limit)
    penalty = Penalty(settings.regularizers[-1], 1.0, structure.strengths, standardized.scale)
    penalty = at_noise_level(penalty, data, background.noise)
    objective = Objective(data, penalty, Loss(LARGE * background.noise, tuning.OUTLIER_P))
    factors = objective.problem.balance(background.factors(data.shape))
    model = settings.datafit.model(objective, factors, structure)
    if background.mode == 0:
        # With a free score for each component, a new frame would take its objects back in.
        model = replace(model, score_basis=background.steps.T @ model.with_scores()[0])
    value = objective.problem.objective([factor.astype(data.dtype) for factor in factors])
    return model, objective, value * standardized.scale * standardized.scale


def fit_background(
    task: Task, standardized: Standardized, background: Background, fold: Fold
) -> Result | None:
    """Make the background the whole fit, if it predicts the typical entry of `fold` well enough."""
    model, objective, value = _as_model(task, standardized, background)

    entries = task.data.sample(fold)
    held_out = entries._replace(values=in_model_units(entries, model.units))
    along_steps = [mode == background.mode for mode in range(len(model.shape))]
    baselines = baseline_errors(objective.data.without(fold), held_out, along_steps)
    split = Split(fold, entries, np.arange(len(entries.values)), model, baselines)
    predicted = split.predicted()
    errors = held_out.values - in_model_units(predicted, model.units)
    # Means would reward whatever follows the clumps. Equal medians are common among whole numbers.
    rival = max(float(np.nanmedian(abs(baselines["interpolation"]))), background.noise / 2)
    ratio = float(np.median(abs(errors))) / rival
    if ratio > _SLACK:
        return None

    fitted = Member(model)
    if task.in_ensemble:
        calibration = calibrate(task.data, fitted, [split], predicted.values, on_keys=False)
        fitted = replace(fitted, calibration=calibration)
    penalty = objective.penalty.alpha, objective.penalty.regularizer.schatten_p(len(model.shape))
    only_trial = {
        "alpha": penalty[0],
        "p": penalty[1],
        "rank": len(model.weights),
        "held_out_error": np.nan,
        "chosen": True,
        "outlier_alpha": model.loss.scaled(standardized.scale).weight,
        "outlier_p": tuning.OUTLIER_P,
    }
    return Result(
        member=fitted,
        penalty=penalty,
        plain_penalty=penalty,
        history=np.array([value]),
        converged=True,
        report={"count": task.data.count, "tried": [trial("a still background", ratio, True)]},
        path={name: np.array([entry]) for name, entry in only_trial.items()},
        splits=(split,),
        predictions=predicted.values,
    )
