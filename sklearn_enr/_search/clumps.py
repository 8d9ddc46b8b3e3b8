"""The fit to data that clumps of outliers cross."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._backend import NUMPY
from .._models.blend import along
from .._models.cp import VALUE_LIMIT, Model
from .._models.stuck import StuckRuns
from .._observations import Loss, Observations, observe_tensor
from .._starts.noise_level import at_noise_level
from .._typing import Array
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .background import LARGE, Background, find_background
from .results import Fit
from .settings import Settings
from .working import Working


def looks_for_clumps(settings: Settings) -> bool:
    """Only if nothing that shapes the model was given, since a background would ignore it."""
    given = settings.alpha, settings.max_rank, settings.outlier_alpha, settings.outlier_p
    plain = isinstance(settings.init, str) and settings.init == "auto" and not settings.nonnegative
    return settings.robust and plain and given == (None,) * len(given)


class Clumps(NamedTuple):
    """What clumps of outliers mean for a fit."""

    fit: Fit | None
    """The fit itself, if a background is the whole model."""
    rest: Observations | None
    """The data without their clumps, if there are any and a search is still to come."""
    stuck: StuckRuns | None


def set_clumps_aside(
    data: Observations, values: Array, working: Working, settings: Settings
) -> Clumps:
    """`values` are the `data` as an array on the host."""
    ordered, variables = np.flatnonzero(settings.smooth), working.units.mode
    scales = along(working.units.scales, variables, values.ndim)
    stuck, clumps = None, np.zeros((), bool)
    if (background := find_background(values, scales, settings.smooth)) is not None:
        count = background.steps.shape[1]
        if values.ndim == 2 or background.factors(values.shape)[0].shape[1] > count**2:
            return Clumps(_as_fit(background, data, working, settings), None, None)
        # The frames are low-rank too, which only the search can make use of.
        clumps = background.clumps(values / scales)
    # With a second ordered mode, equal neighbours are a flat part of a picture or a map.
    if len(ordered) == 1:
        stuck = StuckRuns.of(values, int(ordered[0]), variables or None)
        clumps = clumps | stuck.find(values)
    if not clumps.any():
        return Clumps(None, None, stuck)
    rest = np.where(clumps, np.nan, values).astype(data.dtype, copy=False)
    return Clumps(None, observe_tensor(NUMPY, rest), stuck)


def _as_fit(
    background: Background, data: Observations, working: Working, settings: Settings
) -> Fit:
    units, order = working.units._replace(centres=0 * working.units.centres), len(data.shape)
    data = data.converted(units, working.data.dtype, VALUE_LIMIT)
    penalty = Penalty(settings.regularizers[-1], 1.0, (0.0,) * order, working.scale)
    penalty = at_noise_level(penalty, data, background.noise)
    objective = Objective(data, penalty, Loss(LARGE * background.noise, tuning.OUTLIER_P))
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
        "outlier_p": tuning.OUTLIER_P,
    }
    path = {name: np.array([entry]) for name, entry in row.items()}
    return Fit(model, alpha, p, np.array([value * working.scale * working.scale]), True, path)
