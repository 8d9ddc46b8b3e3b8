"""The whole fit: change units, search, then solve on every entry."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._models.cp import VALUE_LIMIT, Model
from .._observations import SQUARED, Fold, Loss, Observations
from .._starts.growth import cold_start, regrow, solve_and_grow
from .._starts.noise_level import at_noise_level, noise_level_of
from .._typing import Array, Factors
from .._validation.gaps import Kind, main_kind
from .._validation.validation_set import ValidationSet, robust_spread
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .path import rank_limit
from .progress import Progress
from .robust import SHARP_EXPONENT
from .search import Search
from .settings import Settings
from .trials import Trials


class Fit(NamedTuple):
    """The model, and how it came about, in the data's units."""

    model: Model
    alpha: float
    p: float
    history: Array
    converged: bool
    path: dict[str, Array] | None


def _working_copy(data: Observations, settings: Settings) -> tuple[Observations, float]:
    """The data near unit size and, where that is precise enough, in single precision."""
    peak = max(-data.summary.low, data.summary.high)
    values = data.sample(Fold(0, min(1, 20_000 / data.count))).values
    scale = spread = 0.0
    if values.any():
        values = values / peak
        if settings.robust:
            scale = robust_spread(values[values != 0])
            spread = robust_spread(values - np.median(values))
        else:
            scale, spread = np.sqrt(np.mean(values**2)), values.std()
            # The sample may have missed a few huge values.
            scale = max(scale, data.count**-0.5)
    precise = spread < 1e-2 * scale or 0 < settings.tol < 1e-6 or data.size > 1e12 * data.count
    precise |= not 1e-4 < data.density / data.observed_share < 1e4  # The weights' unit.
    scale = float(scale * peak or peak or 1)
    limit = VALUE_LIMIT if settings.robust else np.inf
    return data.rescaled(scale, np.dtype(float if precise else np.float32), limit), scale


def _given_problem(data: Observations, settings: Settings, scale: float) -> Objective:
    """The objective that the settings describe, with stand-ins for whatever they leave open."""
    smoothness = tuple(1.0 if strength is None else strength for strength in settings.smoothness)
    penalty = Penalty(settings.regularizers[-1], 1.0, smoothness, scale)
    if settings.alpha is None:
        penalty = at_noise_level(penalty, data, 0.01)
    else:
        penalty = penalty.with_alpha(settings.alpha)
    loss = SQUARED
    if settings.outlier_alpha is not None:
        loss = Loss.from_weight(settings.outlier_alpha, settings.outlier_p or 1.0).scaled(1 / scale)
    elif settings.robust:
        loss = Loss(3.0, settings.outlier_p or SHARP_EXPONENT)
    return Objective(data, penalty, loss, settings.nonnegative)


def _search(
    given: Objective,
    settings: Settings,
    rng: np.random.Generator,
    progress: Progress,
    kind: Kind | None,
) -> tuple[Objective, Factors, dict[str, Array]] | None:
    """The chosen objective, a start for it and the path; None if no entry can be spared."""
    data, scale = given.data, given.penalty.scale
    seed = int(rng.integers(2**31))
    validation = ValidationSet(
        data, settings.robust, seed, main_kind(data, seed) if kind is None else kind
    )
    if not validation.tests:
        return None
    trials = Trials(validation, scale, settings.nonnegative, rng, progress)
    floor = 0.0 if settings.alpha is None else noise_level_of(given.penalty, data)
    open_loss = settings.robust and settings.outlier_alpha is None
    best = Search(trials, settings, floor, None if open_loss else given.loss).run()

    points, ranks, spreads = zip(*trials.record, strict=True)
    tried = [point.objective(data, scale, settings.nonnegative) for point in points]
    path = {
        "alpha": np.array([objective.penalty.alpha for objective in tried]),
        "p": np.array(
            [objective.penalty.regularizer.schatten_p(len(data.shape)) for objective in tried]
        ),
        "rank": np.array(ranks),
        "held_out_error": np.array(spreads) * scale,
        "chosen": np.arange(len(points)) == best.number,
    }
    if settings.robust:
        path["outlier_alpha"] = np.array([point.loss.scaled(scale).weight for point in points])
        path["outlier_p"] = np.array([point.loss.exponent for point in points])
    for mode, smooth in enumerate(settings.smooth):
        if smooth:
            path[f"smoothness_{mode}"] = np.array([point.smoothness[mode] for point in points])

    penalty = best.point.objective(data, scale, settings.nonnegative).penalty
    if settings.alpha is not None:
        penalty = replace(given.penalty, smoothness=best.point.smoothness)
    loss = replace(best.point.loss, cutoff=np.inf) if open_loss else given.loss
    objective = replace(given, penalty=penalty, loss=loss)
    if validation.along and best.rank:
        # A model grown without some whole fibres has settled into a shape that ignores them.
        return objective, regrow(objective, best.rank, rng), path
    return objective, best.typical_model, path


class Fitter:
    """Some data in working units, and the ways to fit them."""

    def __init__(
        self, data: Observations, settings: Settings, seed: int, progress: Progress
    ) -> None:
        self.data, self.settings, self.progress = data, settings, progress
        self.rng = np.random.default_rng(seed)
        working, self.scale = _working_copy(data, settings)
        self.given = _given_problem(working, settings, self.scale)
        settings.solver.check(self.given.problem)
        self.limit = settings.max_rank or rank_limit(working)

    def from_nothing(self, kind: Kind | None = None) -> Fit:
        """Search for whatever the settings leave open, by default for the data's own gaps."""
        settings = self.settings
        found = settings.leaves_a_choice and _search(
            self.given, settings, self.rng, self.progress, kind
        )
        if not found:
            return self._finish(
                self.given, cold_start(self.given, self.limit, self.rng), self.limit
            )
        objective, factors, path = found
        rank_was_chosen = settings.alpha is None or settings.max_rank is None
        return self._finish(objective, factors, 0 if rank_was_chosen else self.limit, path)

    def from_factors(self, start: Factors) -> Fit:
        """Continue from factors in the data's units, whose mode 0 carries the weights."""
        dtype, scaled = self.given.data.dtype, [start[0] / self.scale, *start[1:]]
        factors = [factor[:, : self.limit].astype(dtype, order="C") for factor in scaled]
        return self._finish(self.given, factors, self.limit)

    def regrown(self) -> Fit:
        """Grow a new model along a path that ends at the given penalty."""
        return self._finish(self.given, regrow(self.given, self.limit, self.rng), self.limit)

    def _finish(
        self,
        objective: Objective,
        factors: Factors,
        limit: int,
        path: dict[str, Array] | None = None,
    ) -> Fit:
        settings, summary, scale = self.settings, self.data.summary, self.scale
        callback = self.progress.begin("fit", settings.max_iter)
        factors, trace, converged = solve_and_grow(
            objective,
            factors,
            limit,
            settings.solver,
            settings.max_iter,
            settings.tol,
            self.rng,
            callback,
        )
        model = Model.from_solution(objective, factors, settings.smooth)
        with np.errstate(over="ignore"):
            history = np.array(trace) * scale * scale
        if settings.robust and max(-summary.low, summary.high) > VALUE_LIMIT * scale:
            # Put back the constant cost of the outliers' clipped parts.
            exact = self.data.rescaled(scale, np.dtype(float), np.inf)
            unclipped = replace(objective, data=exact).problem.objective(
                [f.astype(float) for f in factors]
            )
            history += (unclipped - trace[-1]) * scale * scale
        alpha = objective.penalty.alpha if settings.alpha is None else settings.alpha
        p = objective.penalty.regularizer.schatten_p(len(objective.data.shape))
        return Fit(model, alpha, p, history, converged, path)
