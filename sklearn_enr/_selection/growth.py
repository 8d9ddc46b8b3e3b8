"""Solving at a given penalty, with fresh components for as long as they pay."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._observations import Fold, Loss
from .._typing import Factors
from ..solvers import ALS, Problem, Solution
from ..solvers._penalty import keep_columns
from ..solvers._rows import improve_rows
from .levels import level_of, threshold_size
from .seeds import (
    gentle,
    grown,
    has_offset,
    join,
    largest,
    no_components,
    seed_components,
    untangled,
)
from .settings import Settings

_SPARE_SEEDS = 5
_FIRM_LEVEL = 0.5
_ENOUGH_ENTRIES = 1_000_000


def _paying_seeds(
    problem: Problem, factors: Factors, limit: int, rng: np.random.Generator
) -> Factors:
    """Seeds up to rank `limit` that are large enough to stand a chance under the penalty."""
    level = level_of(problem._penalty, problem._data)
    count = limit - factors[0].shape[1]
    seeds = seed_components(problem, factors, count, float(np.clip(level, 0.01, 1)), rng)
    sizes = problem._penalty.norms(seeds).prod(axis=0)
    return keep_columns(seeds, sizes > 0.7 * threshold_size(problem._data, level))


def _extend(problem: Problem, factors: Factors, mode: int) -> Factors:
    ridge = problem._penalty.ridge(problem._penalty.norms(factors), mode)
    block, extended = problem.block(factors, mode), list(factors)
    extended[mode], _ = improve_rows(
        block, factors[mode], ridge, 4, nonnegative=problem.nonnegative
    )
    return extended


def cold_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """A start of at most `rank` components, with no held-out entries to guide it.

    Spare seeds and a firm penalty with p = 2/d keep it out of the poor minima that a tight rank,
    a weak penalty or a sharp one would fall into.
    """
    data = problem._data
    longest = int(np.argmax(data.extent))
    others = tuple(mode for mode in range(len(data.shape)) if mode != longest)
    enough = max(_ENOUGH_ENTRIES, 10 * rank * sum(data.extent[mode] for mode in others))
    share = max(enough / data.count, 20 * rank / data.extent[longest], 200 / data.extent[longest])
    if share < 0.4 and not problem.smoothness[longest]:
        # Some slices of the longest mode settle the other modes, and the rest of it follows.
        part = data.without(Fold(int(rng.integers(2**31)), 1 - share, along=others))
        factors = cold_start(replace(problem, _data=part), rank, rng)
        return _extend(problem, factors, longest) if factors[0].size else factors

    seeds = seed_components(problem, no_components(data), rank + _SPARE_SEEDS, _FIRM_LEVEL, rng)
    firm = replace(problem, _penalty=gentle(problem._penalty, data, _FIRM_LEVEL))
    if problem._loss.robust:
        firm = replace(firm, _loss=Loss(max(_FIRM_LEVEL, problem._loss.threshold)))
    factors = untangled(firm, ALS().solve(firm, seeds, 30, 0.003).factors)
    factors, found = largest(firm._penalty, factors, rank), factors[0].shape[1]
    if found < rank and (not found or level_of(problem._penalty, data) < 0.1):
        factors = join(factors, _paying_seeds(problem, factors, rank, rng))
    return factors


def regrow(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """A start of at most `rank` components, grown while the level falls to the problem's.

    Growing under p = 2/d, whatever the problem's p, ends in better and more even minima.
    """
    data = problem._data
    level, factors = level_of(problem._penalty, data), no_components(data)
    sizes = np.geomspace(8, max(rank, 8), 4).round().clip(max=rank)
    for step, size in zip(
        np.geomspace(max(level, 0.85), level, 5),
        [1 if has_offset(data) else sizes[0], *sizes],
        strict=True,
    ):
        stage = replace(problem, _penalty=gentle(problem._penalty, data, step))
        factors = ALS().solve(stage, grown(stage, factors, int(size), step, rng), 25, 1e-3).factors
    return factors


def solve_and_grow(
    problem: Problem,
    factors: Factors,
    limit: int,
    settings: Settings,
    rng: np.random.Generator,
    callback: Callable[[Factors], object] | None,
) -> Solution:
    """Solve, and then refill up to rank `limit`, because a dead component never revives."""
    history: list[float] = []
    while True:
        budget = settings.max_iter - len(history)
        solution = settings.solver.solve(
            problem, untangled(problem, factors), budget, settings.tol, callback
        )
        history += solution.history
        rank = solution.factors[0].shape[1]
        if rank >= limit or len(history) >= settings.max_iter:
            break
        seeds = _paying_seeds(problem, solution.factors, limit, rng)
        if not seeds[0].size:
            break
        factors, trace, _ = ALS().solve(problem, join(solution.factors, seeds), 6, 0)
        if factors[0].shape[1] <= rank or trace[-1] >= history[-1]:
            break
    return solution._replace(history=history)
