"""The last solve, on every entry."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._typing import Factors
from ..solvers import Solution
from ..solvers._objective import Objective
from ..solvers._signs import made_nonnegative
from .path.search import Search
from .progress import SOLVE_ENDS
from .standardized import Standardized
from .starts.components import random_factors
from .starts.growth import cold_start, extended, solve_and_grow
from .task import CPTask


def final_objective(task: CPTask, standardized: Standardized, search: Search | None) -> Objective:
    """Return the objective that was asked for, with the search's choice of whatever was open."""
    objective = standardized.objective(task.settings)
    if search is None:
        return objective
    chosen = search.best.point
    if task.settings.alpha is None:
        penalty = chosen.penalty(standardized.data, standardized.scale)
        objective = replace(objective, penalty=penalty)
    if task.settings.datafit.is_open:
        objective = replace(objective, loss=replace(chosen.loss, cutoff=np.inf))
    return objective


class _Start(NamedTuple):
    """Where the last solve begins, and how far it goes."""

    factors: Factors
    grow_to: int | None
    """Components may enter up to this rank. With None, the solver runs alone."""
    tol: float
    """The tolerance, unless the caller gave one."""


def _best_start(
    task: CPTask,
    standardized: Standardized,
    objective: Objective,
    search: Search | None,
    rng: np.random.Generator,
) -> _Start:
    """Start from an earlier fit, or else as `init` asks, or else from the search's model."""
    settings = task.settings
    rank = standardized.rank_limit(settings)
    if search is not None and settings.max_rank is None:
        rank = search.best.rank

    if task.start is not None:
        factors = standardized.rescaled([factor[:, :rank] for factor in task.start])
        return _Start(factors, rank, tuning.FINAL_TOL)
    if not isinstance(settings.init, str):
        factors = standardized.without_centre(standardized.rescaled(settings.init))
        return _Start(made_nonnegative(factors, settings.nonnegative), None, tuning.FINAL_TOL)
    if settings.init == "random":
        return _Start(random_factors(objective, max(rank, 1), rng), None, tuning.FINAL_TOL)
    if search is None:
        return _Start(cold_start(objective, rank, rng), rank, tuning.FINAL_TOL)
    factors = extended(objective, search.best.typical_model, search.searched_extent)
    if settings.alpha is not None:
        return _Start(factors, rank, tuning.FINAL_TOL)
    # Validation has chosen the rank, so no component enters.
    return _Start(factors, 0, settings.datafit.tol(search.clear_rank, search.trials.tol))


def solve(
    task: CPTask, standardized: Standardized, objective: Objective, search: Search | None
) -> Solution:
    """Minimize the objective. The factors are standardized, and the history is not."""
    settings = task.settings
    rng = np.random.default_rng([task.seed, 1])
    factors, grow_to, tol = _best_start(task, standardized, objective, search, rng)
    if settings.tol is not None:
        tol = settings.tol

    task.progress.begin("fit", 1.0 if settings.local is False else SOLVE_ENDS)
    run = partial(settings.solver.solve, objective.problem, tol=tol, callback=task.progress.advance)
    if grow_to is None:
        solution = run(factors, settings.max_iter)
    else:
        solution = solve_and_grow(objective, factors, grow_to, run, settings.max_iter, rng)
    return _in_the_datas_units(solution, task, standardized, objective)


def _in_the_datas_units(
    solution: Solution, task: CPTask, standardized: Standardized, objective: Objective
) -> Solution:
    """Return the solution with the history of its objective as the caller would compute it."""
    factors, trace, converged = solution
    history = np.array(trace)
    scale = standardized.scale
    largest = max(-task.data.summary.low, task.data.summary.high)
    if largest > task.settings.datafit.value_limit * scale:
        # Huge outliers were clipped for the solver. Their clipped parts add a constant cost.
        unclipped = task.data.converted(standardized.structure.units, np.dtype(float), np.inf)
        problem = replace(objective, data=unclipped).problem
        history += problem.objective([factor.astype(float) for factor in factors]) - trace[-1]
    with np.errstate(over="ignore"):
        return Solution(factors, (history * scale * scale).tolist(), converged)


def with_offsets_refitted(
    task: CPTask, standardized: Standardized, objective: Objective, factors: Factors
) -> tuple[Standardized, Objective, Factors]:
    """Refit the offsets and the other components in turn, each to what the other leaves."""
    if not factors[0].size:
        return standardized, objective, factors
    for _ in range(tuning.OFFSET_TURNS):
        assert standardized.offsets is not None and standardized.before_offsets is not None
        offsets = standardized.offsets.refitted(standardized.before_offsets, factors, sweeps=1)
        standardized = standardized.minus(offsets)
        objective = replace(objective, data=standardized.data)
        solution = task.settings.solver.solve(
            objective.problem, factors, tuning.TRIAL_ITERATIONS, tuning.TRIAL_TOL
        )
        factors = solution.factors
    return standardized, objective, factors
