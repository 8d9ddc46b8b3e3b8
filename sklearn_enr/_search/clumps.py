"""The fit to data that clumps of outliers cross."""

from dataclasses import replace

import numpy as np

from .._backend import NUMPY
from .._models.blend import along
from .._models.cp import VALUE_LIMIT, Model
from .._observations import Loss, Observations, observe_tensor
from .._starts.noise_level import at_noise_level
from .._typing import Array
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .background import LARGE, Background, find_background
from .results import Fit
from .robust import SHARP_EXPONENT
from .settings import Settings
from .working import Working


def looks_for_clumps(settings: Settings) -> bool:
    """Only if nothing that shapes the model was given, since a background would ignore it."""
    given = settings.alpha, settings.max_rank, settings.outlier_alpha, settings.outlier_p
    plain = isinstance(settings.init, str) and settings.init == "auto" and not settings.nonnegative
    return settings.robust and plain and given == (None,) * len(given)


def set_clumps_aside(
    data: Observations, values: Array, working: Working, settings: Settings
) -> Fit | Observations | None:
    """The fit, if the background is the whole model; or else the data without their clumps.

    None if no clumps cross a background.
    """
    scales = along(working.units.scales, working.units.mode, values.ndim)
    if (background := find_background(values, scales, settings.smooth)) is None:
        return None
    count = background.steps.shape[1]
    if values.ndim > 2 and background.factors(values.shape)[0].shape[1] <= count**2:
        # The frames are low-rank too, which only the search can make use of.
        return observe_tensor(NUMPY, np.where(background.clumps(values / scales), np.nan, values))
    return _as_fit(background, data, working, settings)


def _as_fit(
    background: Background, data: Observations, working: Working, settings: Settings
) -> Fit:
    units, order = working.units._replace(centres=0 * working.units.centres), len(data.shape)
    data = data.converted(units, working.data.dtype, VALUE_LIMIT)
    penalty = Penalty(settings.regularizers[-1], 1.0, (0.0,) * order, working.scale)
    penalty = at_noise_level(penalty, data, background.noise)
    objective = Objective(data, penalty, Loss(LARGE * background.noise, SHARP_EXPONENT))
    factors = objective.problem.balance(background.factors(data.shape))
    model = Model.from_solution(objective, factors, (False,) * order, units)
    if background.mode == 0:
        # With a free score for each component, a new frame would take its objects back in.
        model = replace(model, score_basis=background.steps.T @ model.with_scores()[0])
    value = objective.problem.objective([factor.astype(data.dtype) for factor in factors])
    alpha, p = penalty.alpha, penalty.regularizer.schatten_p(order)
    row = {
        "alpha": alpha,
        "p": p,
        "rank": len(model.weights),
        "held_out_error": np.nan,
        "chosen": True,
        "outlier_alpha": model.loss.scaled(working.scale).weight,
        "outlier_p": SHARP_EXPONENT,
    }
    path = {name: np.array([entry]) for name, entry in row.items()}
    return Fit(model, alpha, p, np.array([value * working.scale * working.scale]), True, path)
