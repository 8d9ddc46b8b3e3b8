"""The fit of the CP model: survey the data, search, then solve on every entry."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._models.cp import VALUE_LIMIT, Model
from .._observations import SQUARED, Loss, Observations
from .._starts.components import random_factors
from .._starts.growth import cold_start, solve_and_grow
from .._starts.noise_level import at_noise_level
from .._typing import Factors
from .._validation import GapShape
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty
from .path import rank_limit
from .plain_units import plainer_units, prefers_plainer
from .progress import SEARCH_ENDS, SOLVE_ENDS, Progress
from .results import Fit, path_table, plain_penalty, splits_of
from .search import Search
from .settings import Settings
from .survey import for_gaps, survey
from .working import Working


class _Choice(NamedTuple):
    """What to solve, in which units, and from where if the search has left a start."""

    working: Working
    objective: Objective
    start: Factors | None
    findings: dict[str, Any]
    """The fields of `Fit` that come from the search."""


def _given_objective(working: Working, settings: Settings) -> Objective:
    """The objective that the settings describe, with stand-ins for whatever they leave open."""
    penalty = Penalty(settings.regularizers[-1], 1.0, settings.strengths, working.scale)
    if settings.alpha is None:
        penalty = at_noise_level(penalty, working.data, tuning.UNVALIDATED_LEVEL)
    else:
        penalty = penalty.with_alpha(settings.alpha)
    loss = SQUARED
    if settings.outlier_alpha is not None:
        loss = Loss.from_weight(settings.outlier_alpha, settings.outlier_p or 1.0)
        loss = loss.scaled(1 / working.scale)
    elif settings.robust:
        loss = Loss(tuning.FIRST_THRESHOLD, settings.outlier_p or tuning.OUTLIER_P)
    return Objective(working.data, penalty, loss, settings.nonnegative)


class Fitter:
    """Some data, and the ways to fit them."""

    def __init__(
        self, data: Observations, settings: Settings, seed: int, progress: Progress
    ) -> None:
        self.data, self.progress, self.rng = data, progress, np.random.default_rng(seed)
        self.asked = settings
        if not isinstance(settings.init, str) and tuple(map(len, settings.init)) != data.shape:
            raise ValueError(
                f"init is a model of shape {tuple(map(len, settings.init))}, but the data have "
                f"shape {data.shape}. Give one of that shape."
            )
        self.settings, units, self.entries = survey(data, settings)
        self.working = Working.of(data, self.entries, units, self.settings)
        self._check_solver()

    def _check_solver(self) -> None:
        """Refuse what was asked for and cannot be solved. Smoothness that was only found goes."""
        asked, solver = self.asked, self.settings.solver
        if asked.find_order and any(self.settings.strengths):
            try:
                solver.check(_given_objective(self.working, self.settings).problem)
            except ValueError:
                self.settings = replace(self.settings, smoothness=asked.smoothness)
        named = tuple(1.0 if strength is None else strength for strength in asked.smoothness)
        solver.check(_given_objective(self.working, replace(asked, smoothness=named)).problem)

    def _limit(self, working: Working) -> int:
        """The most components to fit. The centres count towards `max_rank`."""
        most = self.settings.max_rank
        return rank_limit(working.data) if most is None else most - working.centred

    def fit(self, start: Factors | None = None, validate: bool = False) -> Fit:
        """Search for whatever the settings leave open. With `validate`, always hold entries out.

        A `start` is in the data's units, and leaves out any centres.
        """
        settings, choice = self.settings, None
        if (start is None and settings.leaves_a_choice) or validate:
            self.progress.begin("search", SEARCH_ENDS)
            choice = self._searched()
        working, objective, factors, findings = choice or _Choice(
            self.working, _given_objective(self.working, settings), None, {}
        )
        rank = self._limit(working)
        if factors is not None and settings.max_rank is None:
            rank = factors[0].shape[1]

        grow_to: int | None = rank
        if start is not None:
            factors = working.taken_in([factor[:, :rank] for factor in start])
        elif not isinstance(settings.init, str):
            factors, grow_to = working.without_centre(working.taken_in(settings.init)), None
        elif settings.init == "random":
            factors, grow_to = random_factors(objective, max(rank, 1), self.rng), None
        elif factors is None:
            factors = cold_start(objective, rank, self.rng)
        elif settings.alpha is None or settings.max_rank is None:
            grow_to = 0  # The search has chosen the rank.
        # A model that only approximates its data creeps on for long, and predicts no better.
        approximate = grow_to == 0 and settings.alpha is None and not findings.get("clear_rank")
        approximate &= not settings.robust  # There, hard entries creep back from the outliers.
        tol = tuning.TRIAL_TOL if approximate else tuning.FINAL_TOL
        tol = tol if settings.tol is None else settings.tol
        return self._finish(working, objective, factors, grow_to, tol)._replace(**findings)

    def _searched(self) -> _Choice | None:
        """None if the data cannot spare an entry."""
        seed = int(self.rng.integers(2**31))
        # Outliers are judged among their neighbours, whatever shape the gaps have.
        gaps = GapShape((1,) * len(self.data.shape))
        if not self.settings.robust:
            least = tuning.CLUMPED_KEYS if self.settings.from_keys else 0
            gaps = GapShape.of(
                self.data, self.settings.smooth, self.working.units.mode, seed, least
            )
        settings = for_gaps(self.settings, self.asked, gaps, self.data.shape)

        def search_on(working: Working) -> Search:
            own = replace(settings, max_rank=settings.max_rank and self._limit(working))
            given = _given_objective(working, settings)
            return Search(working, given, own, gaps, seed, self.progress)

        search = search_on(self.working)
        if not search.validation.tests:
            return None
        found = search.explore()
        if self.asked.standardize == "auto" and (units := plainer_units(found)):
            plain = search_on(Working.of(self.data, self.entries, units, settings)).explore()
            found = plain if prefers_plainer(plain, found) else found
        search, best, clear_rank = found
        if settings.alpha is None:
            best = search.finish(best, clear_rank)

        working, objective = search.working, search.given
        if settings.alpha is None:
            penalty = best.point.objective(working.data, working.scale, False).penalty
            objective = replace(objective, penalty=penalty)
        if settings.robust and settings.outlier_alpha is None:
            objective = replace(objective, loss=replace(best.point.loss, cutoff=np.inf))
        splits = tuple(splits_of(search, best))
        findings: dict[str, Any] = {"gaps": gaps, "splits": splits, "clear_rank": clear_rank}
        if settings.leaves_a_choice:
            findings["path"] = path_table(search, best)
        if self.asked.find_order and any(settings.strengths):
            findings["plain_penalty"] = plain_penalty(search, best)
        return _Choice(working, objective, best.typical_model, findings)

    def _finish(
        self,
        working: Working,
        objective: Objective,
        factors: Factors,
        limit: int | None,
        tol: float,
    ) -> Fit:
        """Solve on every entry, adding components up to `limit`. With none the solver is alone."""
        settings, summary, scale = self.settings, self.data.summary, working.scale
        self.progress.begin("fit", 1.0 if settings.local is False else SOLVE_ENDS)
        solve = partial(
            settings.solver.solve,
            objective.problem,
            tol=tol,
            callback=self.progress.advance,
        )
        if limit is None:
            factors, trace, converged = solve(factors, settings.max_iter)
        else:
            factors, trace, converged = solve_and_grow(
                objective, factors, limit, solve, settings.max_iter, self.rng
            )
        model = Model.from_solution(objective, factors, settings.smooth, working.units)
        model = replace(model, order_found=settings.smooth[0] and self.asked.find_order)
        with np.errstate(over="ignore"):
            history = np.array(trace) * scale * scale
        if settings.robust and max(-summary.low, summary.high) > VALUE_LIMIT * scale:
            # Put back the constant cost of the outliers' clipped parts.
            exact = replace(
                objective, data=self.data.converted(working.units, np.dtype(float), np.inf)
            )
            unclipped = exact.problem.objective([factor.astype(float) for factor in factors])
            history += (unclipped - trace[-1]) * scale * scale
        alpha = objective.penalty.alpha if settings.alpha is None else settings.alpha
        p = objective.penalty.regularizer.schatten_p(len(model.shape))
        return Fit(model, alpha, p, history, converged)
