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
# It dwindles if a sweep leaves it no more than this share of its size.
_DWINDLING = 0.95
# An extrapolation repeats this share of the last move. The share grows while that succeeds.
_FIRST_MOMENTUM = 0.3
_MOST_MOMENTUM = 0.95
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
        # Each sweep begins at a `start`, which is a gamble: the last sweep's `result`, extrapolated
        # and without its doomed components. The sweep's first pass gives the loss there, so testing
        # the gamble is free unless it fails.
        start = result = factors
        bound = np.inf  # The objective of `result` is at most this.
        origin = factors  # The next move is measured from here: `result`, with `start`'s columns.
        lowest = np.inf
        momentum = _FIRST_MOMENTUM
        has_swept = False
        # A tall matrix's factors are nearly as large as its data, so none is kept for long.
        del factors

        while start[0].size:
            # Find the objective at the start. The sweep then waits, before its first update.
            moving = list(start)
            norms = problem.norms(start)
            start_sizes = norms.prod(axis=0)
            sweep = self._sweep(problem, moving, norms)
            loss = next(sweep)
            objective = loss + problem.balanced_penalty(start_sizes)

            # A gamble that has failed is withdrawn. The test is written so that NaN fails it.
            if start is not result and not objective <= bound:
                start = origin = result
                momentum /= 2
                continue
            if lowest < np.inf and not objective <= _ROUNDING_RISE * lowest:
                return
            lowest = min(lowest, objective)
            # The first start is the caller's own, so it is not an iteration to report.
            if has_swept:
                yield start, objective
            has_swept = True

            # Finish the sweep, which updates `moving` and `norms`, and balance what it leaves.
            loss += sum(sweep)
            del sweep, result
            keep, scales = problem.balancing(norms)
            result = scale_columns(keep_columns(moving, keep), scales)
            sizes = norms.prod(axis=0)[keep]
            bound = loss + problem.balanced_penalty(sizes)
            del moving

            # Choose the next start.
            alive = _is_alive(problem, sizes, start_sizes[keep])
            previous = keep_columns(keep_columns(origin, keep), alive)
            start = origin = keep_columns(result, alive)
            if self.extrapolate:
                origin, start = _extrapolate(problem, previous, origin, momentum)
                momentum = min(_MOST_MOMENTUM, 0.1 + momentum * 1.05)
            del previous
        yield start, problem.objective(start)

    def _sweep(self, problem: Problem, factors: Factors, norms: Array) -> Iterator[float]:
        """Yield the loss, and then a bound on its change as each mode is updated.

        Both `factors` and `norms` are updated in place, but only after the first yield.
        """
        blocks = problem.sweep(factors)
        for mode, smoothness in enumerate(problem.smoothness):
            # With the other modes fixed, a ridge majorizes the penalty and a block the loss.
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
                if mode == 0:
                    yield loss
            else:
                block = problem.block(factors, mode) if problem.distributed else next(blocks)
                if mode == 0:
                    yield block.loss
                steps = 1 if block.exact and not nonnegative else self.inner_steps
                rows, change = update(block, factors[mode], steps=steps)
            factors[mode] = rows
            norms[mode] = column_norms(rows, smoothness)
            yield change


def _is_alive(problem: Problem, sizes: Array, earlier_sizes: Array) -> Array:
    """Mark all the components but those that are both heavily shrunk and still dwindling."""
    alive = (problem.shrinkage(sizes) < _DOOMED) | (sizes > _DWINDLING * earlier_sizes)
    if not alive.any():
        # A start needs a component, so the sweeps alone may remove the last ones.
        return np.ones_like(alive)
    return alive


def _extrapolate(
    problem: Problem, old: Factors, new: Factors, momentum: float
) -> tuple[Factors, Factors]:
    """Return `new`, and a balanced point past it on the line from `old`, with the same columns."""
    leap = [(a - b) * momentum + a for a, b in zip(new, old, strict=True)]
    for mode in problem.nonnegative_modes:
        np.maximum(leap[mode], 0, out=leap[mode])
    keep, scales = problem.balancing(problem.norms(leap))
    if not keep.any():
        return new, new
    return keep_columns(new, keep), scale_columns(keep_columns(leap, keep), scales)
