"""Reweighted alternating least squares."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._checks import check_flag, check_integer
from .._typing import Array, Factors
from ._base import Solver
from ._penalty import column_norms, keep_columns, scale_columns
from ._problem import Problem
from ._rows import improve_rows

# A component that dwindles under this much shrinkage is tried without.
_DOOMED = 10.0
# A sweep cannot raise the objective. If it does by this much, only rounding errors are left to fit,
# and further sweeps would amplify them.
_ROUNDING_RISE = 1.1


class ALS(Solver):
    """Reweighted alternating least squares: the default, and the fastest.

    The penalty is majorized by a ridge on each component, so that a mode's update is one ridge
    problem a row, which a few preconditioned conjugate-gradient steps improve in
    O(entries x rank). After each sweep the components are balanced, dead ones are dropped, and
    an extrapolation is kept if it lowers the objective. It handles every option.

    Parameters
    ----------
    inner_steps : int, default=2
        Conjugate-gradient steps in each update.
    extrapolate : bool, default=True
        Whether to try extrapolating along each sweep's move.

    References
    ----------
    Fan, Ding, Yang, Zhang and Udell (2023). Euclidean-norm-induced Schatten-p quasi-norm
    regularization for low-rank tensor completion and tensor robust principal component analysis.
    *Transactions on Machine Learning Research*. The objective is theirs; this solver is not.

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets, solvers
    >>> X, _ = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
    >>> ENRCompleter(solver=solvers.ALS(inner_steps=3), random_state=0).fit(X).rank_
    3
    """

    supports_nonnegative_modes = True

    def __init__(self, inner_steps: int = 2, extrapolate: bool = True) -> None:
        self.inner_steps = inner_steps
        self.extrapolate = extrapolate

    def check(self, problem: Problem) -> None:
        check_integer("inner_steps", self.inner_steps)
        check_flag("extrapolate", self.extrapolate)

    def iterate(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        # A sweep's first block gives the loss where it starts, so testing a candidate is free
        # unless it fails. `bound` is at least the objective of `settled`, the last sweep's result.
        settled = candidate = origin = factors
        bound, lowest, momentum, swept = np.inf, np.inf, 0.3, False
        del factors
        while candidate[0].size:
            moving = list(candidate)
            before = (norms := problem.norms(candidate)).prod(axis=0)
            loss = next(sweep := self._sweep(problem, moving, norms))
            objective = loss + problem.balanced_penalty(before)
            if candidate is not settled and not objective <= bound:
                candidate = origin = settled
                momentum /= 2
                continue
            if not objective <= _ROUNDING_RISE * lowest and lowest < np.inf:
                return
            lowest = min(lowest, objective)
            if swept:
                yield candidate, objective
            swept = True
            loss += sum(sweep)

            # A tall matrix's factors are nearly as large as its data, so none is kept for long.
            del sweep, settled
            keep, scales = problem.balancing(norms)
            settled, sizes = scale_columns(keep_columns(moving, keep), scales), norms.prod(0)[keep]
            bound = loss + problem.balanced_penalty(sizes)
            alive = (problem.shrinkage(sizes) < _DOOMED) | (sizes > 0.95 * before[keep])
            alive |= not alive.any()
            moving = keep_columns(keep_columns(origin, keep), alive)
            candidate = origin = keep_columns(settled, alive)
            if self.extrapolate:
                origin, candidate = self._leap(problem, origin, moving, momentum)
                momentum = min(0.95, 0.1 + momentum * 1.05)
        yield candidate, problem.objective(candidate)

    def _sweep(self, problem: Problem, factors: Factors, norms: Array) -> Iterator[float]:
        """The loss, and then a bound on its change as each of `factors` and `norms` is updated."""
        blocks = problem.sweep(factors)
        for mode, smoothness in enumerate(problem.smoothness):
            nonnegative = mode in problem.nonnegative_modes
            update = partial(
                improve_rows,
                ridge=problem.ridge(norms, mode),
                steps=self.inner_steps,
                smoothness=smoothness,
                nonnegative=nonnegative,
            )
            # Smoothness couples the rows, so then no worker can update its own alone.
            if problem.distributed and not smoothness:
                rows, change, loss = problem.update_rows(factors, mode, update)
                yield from [loss] * (mode == 0)
            else:
                block = problem.block(factors, mode) if problem.distributed else next(blocks)
                yield from [block.loss] * (mode == 0)
                steps = 1 if block.exact and not nonnegative else self.inner_steps
                rows, change = update(block, factors[mode], steps=steps)
            factors[mode], norms[mode] = rows, column_norms(rows, smoothness)
            yield change

    def _leap(
        self, problem: Problem, new: Factors, old: Factors, momentum: float
    ) -> tuple[Factors, Factors]:
        """`new`, and a balanced point beyond it on the line from `old`, with the same columns."""
        leap = [(a - b) * momentum + a for a, b in zip(new, old, strict=True)]
        for mode in problem.nonnegative_modes:
            np.maximum(leap[mode], 0, out=leap[mode])
        keep, scales = problem.balancing(problem.norms(leap))
        if not keep.any():
            return new, new
        return keep_columns(new, keep), scale_columns(keep_columns(leap, keep), scales)
