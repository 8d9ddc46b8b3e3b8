"""Solving at a given penalty, with fresh components for as long as they pay."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ... import _tuning as tuning
from ..._observations import Fold, Loss
from ..._typing import Factors
from ...solvers import ALS, Solution
from ...solvers._objective import Objective
from ...solvers._penalty import keep_columns
from ...solvers._rows import improve_rows
from .components import (
    grown,
    join,
    largest,
    new_components,
    no_components,
    orthogonalized,
    with_ridge_penalty,
)
from .noise_level import noise_level_of, threshold_size


def _worthwhile_components(
    objective: Objective, factors: Factors, limit: int, rng: np.random.Generator
) -> Factors:
    """Return new components, up to rank `limit`, that are large enough to survive the penalty."""
    level = noise_level_of(objective.penalty, objective.data)
    count = limit - factors[0].shape[1]
    fitted_at = float(np.clip(level, tuning.UNVALIDATED_LEVEL, 1))
    candidates = new_components(objective, factors, count, fitted_at, rng)
    sizes = objective.penalty.norms(candidates).prod(axis=0)
    threshold = threshold_size(objective.data, level, objective.penalty.smoothness)
    return keep_columns(candidates, sizes > tuning.PROMISING_SIZE * threshold)


def _rough(objective: Objective, start: Factors) -> Factors:
    return ALS().solve(objective.problem, start, tuning.TRIAL_ITERATIONS, tuning.TRIAL_TOL).factors


def _extend(objective: Objective, factors: Factors, mode: int) -> Factors:
    ridge = objective.penalty.ridge(objective.penalty.norms(factors), mode)
    block = objective.problem.block(factors, mode)
    extended = list(factors)
    extended[mode], _ = improve_rows(
        block, factors[mode], ridge, 4, nonnegative=mode in objective.nonnegative
    )
    return extended


def extended(objective: Objective, factors: Factors, extent: Sequence[int]) -> Factors:
    """Fit the rows of each mode of which the factors saw at most half, given their `extent`."""
    for mode in np.flatnonzero(2 * np.array(extent) <= objective.data.extent).tolist():
        if factors[0].size and not objective.penalty.smoothness[mode]:
            factors = _extend(objective, factors, mode)
    return factors


def cold_start(objective: Objective, rank: int, rng: np.random.Generator) -> Factors:
    """Find a start of at most `rank` components, with no validation entries to guide it.

    Spare components and a firm penalty with p = 2/d keep it out of the poor minima that a tight
    rank, a weak penalty or a sharp one would fall into.
    """
    data = objective.data
    longest = int(np.argmax(data.extent))
    others = tuple(mode for mode in range(len(data.shape)) if mode != longest)
    # The share of that mode's slices that holds enough entries, and enough slices, for this rank.
    needed = tuning.ENTRIES_PER_VARIABLE * rank * sum(data.extent[mode] for mode in others)
    slices = tuning.ENTRIES_PER_VARIABLE * max(2 * rank, tuning.SMALL_RANK)
    share = max(max(tuning.ENOUGH_FOR_A_START, needed) / data.count, slices / data.extent[longest])
    if 2 * share < 1 and not objective.penalty.smoothness[longest]:
        # Some slices of the longest mode settle the other modes, and the rest of it follows.
        part = data.without(Fold(int(rng.integers(2**31)), 1 - share, along=others))
        factors = cold_start(replace(objective, data=part), rank, rng)
        return _extend(objective, factors, longest) if factors[0].size else factors

    candidates = new_components(
        objective, no_components(data), rank + tuning.FEWEST_CANDIDATES, tuning.FIRM_LEVEL, rng
    )
    firm = replace(
        objective, penalty=with_ridge_penalty(objective.penalty, data, tuning.FIRM_LEVEL)
    )
    if objective.loss.robust:
        firm = replace(firm, loss=Loss(max(tuning.FIRM_LEVEL, objective.loss.threshold)))
    factors = orthogonalized(firm, _rough(firm, candidates))
    factors = largest(firm.penalty, factors, rank)
    return grown_down(replace(firm, penalty=objective.penalty), factors, rank, rng)


def grown_down(
    objective: Objective, factors: Factors, rank: int, rng: np.random.Generator
) -> Factors:
    """Grow `factors` towards `rank`, while their firm penalty falls to the objective's.

    Components added all at once under a weak penalty would fit the entries with any wild shape.
    """
    data = objective.data
    level = tuning.FIRM_LEVEL * tuning.FALL**2
    target = noise_level_of(objective.penalty, data)
    found = factors[0].shape[1]
    while found < rank and level > target:
        stage = replace(objective, penalty=with_ridge_penalty(objective.penalty, data, level))
        start = grown(stage, factors, min(2 * found + tuning.FEWEST_CANDIDATES, rank), level, rng)
        factors = _rough(stage, start)
        found = factors[0].shape[1]
        level *= tuning.FALL**2
    if not found or (found < rank and target < tuning.FIRM_LEVEL * tuning.FALL**2):
        factors = join(factors, _worthwhile_components(objective, factors, rank, rng))
    return factors


def solve_and_grow(
    objective: Objective,
    factors: Factors,
    limit: int,
    solve: Callable[[Factors, int], Solution],
    max_iter: int,
    rng: np.random.Generator,
) -> Solution:
    """Solve, and then refill up to rank `limit`, because a dead component never revives."""
    history: list[float] = []
    while True:
        solution = solve(orthogonalized(objective, factors), max_iter - len(history))
        history += solution.history
        rank = solution.factors[0].shape[1]
        if rank >= limit or len(history) >= max_iter:
            break
        candidates = _worthwhile_components(objective, solution.factors, limit, rng)
        if not candidates[0].size:
            break
        factors, trace, _ = ALS().solve(
            objective.problem,
            join(solution.factors, candidates),
            tuning.CANDIDATE_ITERATIONS + 2,
            0,
        )
        if factors[0].shape[1] <= rank or trace[-1] >= history[-1]:
            break
    return solution._replace(history=history)
