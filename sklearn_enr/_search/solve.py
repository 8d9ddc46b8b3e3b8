"""The last solve, on every entry."""

from dataclasses import replace
from functools import partial

import numpy as np

from .. import _tuning as tuning
from .._starts.components import random_factors
from .._starts.growth import cold_start, extended, solve_and_grow
from .._typing import Factors
from ..solvers import Solution
from ..solvers._objective import Objective
from ..solvers._signs import made_nonnegative
from .path.search import Search
from .progress import SOLVE_ENDS
from .task import Task
from .working import Standardized


def final_objective(task: Task, working: Standardized, search: Search | None) -> Objective:
    """The one that was asked for, with the search's choice of whatever was open."""
    objective = working.objective(task.settings)
    if search is not None and task.settings.alpha is None:
        penalty = search.best.point.objective(working.data, working.scale, ()).penalty
        objective = replace(objective, penalty=penalty)
    if search is not None and task.settings.datafit.is_open:
        objective = replace(objective, loss=replace(search.best.point.loss, cutoff=np.inf))
    return objective


def solve(
    task: Task, working: Standardized, objective: Objective, search: Search | None
) -> Solution:
    """From the best start at hand. The factors are in working units, the history in the data's."""
    settings, rng, tol = task.settings, np.random.default_rng([task.seed, 1]), tuning.FINAL_TOL
    rank = working.rank_limit(settings)
    if search is not None and settings.max_rank is None:
        rank = search.best.rank
    grow_to: int | None = rank  # None leaves the solver alone.
    if task.start is not None:
        factors = working.taken_in([factor[:, :rank] for factor in task.start])
    elif not isinstance(settings.init, str):
        factors = working.without_centre(working.taken_in(settings.init))
        factors, grow_to = made_nonnegative(factors, settings.nonnegative), None
    elif settings.init == "random":
        factors, grow_to = random_factors(objective, max(rank, 1), rng), None
    elif search is None:
        factors = cold_start(objective, rank, rng)
    else:
        factors = search.best.typical_model
        factors = extended(objective, factors, search.searched)
        if settings.alpha is None:
            grow_to, tol = 0, settings.datafit.tol(search.clear_rank)

    task.progress.begin("fit", 1.0 if settings.local is False else SOLVE_ENDS)
    tol = tol if settings.tol is None else settings.tol
    run = partial(settings.solver.solve, objective.problem, tol=tol, callback=task.progress.advance)
    if grow_to is None:
        factors, trace, converged = run(factors, settings.max_iter)
    else:
        solution = solve_and_grow(objective, factors, grow_to, run, settings.max_iter, rng)
        factors, trace, converged = solution

    summary, scale, history = task.data.summary, working.scale, np.array(trace)
    if max(-summary.low, summary.high) > settings.datafit.value_limit * scale:
        # Put back the constant cost of the outliers' clipped parts.
        exact = task.data.converted(working.structure.units, np.dtype(float), np.inf)
        problem = replace(objective, data=exact).problem
        history += problem.objective([factor.astype(float) for factor in factors]) - trace[-1]
    with np.errstate(over="ignore"):
        return Solution(factors, (history * scale * scale).tolist(), converged)


def with_offsets_refitted(
    task: Task, working: Standardized, objective: Objective, factors: Factors
) -> tuple[Standardized, Objective, Factors]:
    """The offsets and the other components in turn, each fitted to what the other leaves."""
    for _ in range(tuning.OFFSET_TURNS if factors[0].size else 0):
        assert working.offsets is not None and working.plain is not None
        working = working.less(working.offsets.refitted(working.plain, factors, 1))
        objective, solver = replace(objective, data=working.data), task.settings.solver
        factors = solver.solve(
            objective.problem, factors, tuning.TRIAL_ITERATIONS, tuning.TRIAL_TOL
        ).factors
    return working, objective, factors
