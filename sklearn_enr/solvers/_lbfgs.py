"""Limited-memory BFGS on all factors at once."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from .._checks import check_integer
from .._typing import Array, Factors
from ._base import Solver
from ._penalty import keep_columns
from ._problem import Problem

# Under this much shrinkage a column is vanishing, and the penalty's kink would stall the search.
_VANISHING = 10.0


def _shrinkage(problem: Problem, factors: Factors) -> Array:
    return problem.shrinkage(problem.norms(factors).prod(axis=0))


def _bounds(problem: Problem, factors: Factors) -> Bounds | None:
    """Return the sign constraint, on the factors' entries laid end to end."""
    if not problem.nonnegative:
        return None
    lowest = np.full(len(factors), -np.inf)
    lowest[list(problem.nonnegative_modes)] = 0
    return Bounds(np.repeat(lowest, [factor.size for factor in factors]), np.inf)


class LBFGS(Solver):
    """SciPy's L-BFGS-B on all factors at once (Algorithm 3 of Fan et al., 2023).

    The penalty has a kink at zero, so the search runs in rounds. Between rounds, vanishing
    columns are removed, the rest are balanced, and the variables are rescaled by their curvature.
    It handles every option.

    Parameters
    ----------
    memory : int, default=10
        How many steps make up the curvature estimate.
    restart_every : int, default=20
        The most iterations in a round.

    References
    ----------
    Fan, Ding, Yang, Zhang and Udell (2023). Euclidean-norm-induced Schatten-p quasi-norm
    regularization for low-rank tensor completion and tensor robust principal component analysis.
    *Transactions on Machine Learning Research*.

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets
    >>> X, _ = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
    >>> ENRCompleter(solver="lbfgs", random_state=0).fit(X).rank_
    3
    """

    supports_nonnegative_modes = True

    def __init__(self, memory: int = 10, restart_every: int = 20) -> None:
        self.memory = memory
        self.restart_every = restart_every

    def check(self, problem: Problem) -> None:
        check_integer("memory", self.memory)
        check_integer("restart_every", self.restart_every)

    def iterate(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        objective = problem.objective(factors)
        while factors[0].size:
            before = objective
            for moved, moved_objective in self._round(problem, factors):
                balanced = problem.balance(moved)
                if balanced[0].size == moved[0].size:
                    # The model is the same, so the loss needs no new pass over the data.
                    value = moved_objective + (problem.penalty(balanced) - problem.penalty(moved))
                else:
                    value = problem.objective(balanced)
                # A step that only improves the balance gains nothing once it is balanced.
                if value <= objective:
                    factors, objective = balanced, value
                    yield factors, objective

            # Try without every vanishing column, and failing that, without only the faintest.
            shrinkage = _shrinkage(problem, factors)
            for limit in (_VANISHING, _VANISHING**2):
                keep = shrinkage < limit
                if keep.all():
                    continue
                pruned = keep_columns(factors, keep)
                value = problem.objective(pruned)
                if value <= objective:
                    factors, objective = pruned, value
                    yield factors, objective
                    break
            if objective >= before:
                return

    def _round(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        """Return the iterates of one run of L-BFGS-B, which ends if a column starts to vanish."""
        dtype = factors[0].dtype
        norms = problem.norms(factors)
        cuts = np.cumsum([factor.size for factor in factors])[:-1]
        # SciPy sees all the entries in one vector, each scaled by the root of its own curvature.
        curvatures = [
            np.outer(block.mass, block.gram.diagonal())
            + problem.ridge(norms, mode) * (1 + 2 * problem.smoothness[mode])
            for mode, block in enumerate(problem.sweep(factors))
        ]
        scales = np.sqrt(np.concatenate(curvatures, axis=None) + 1e-30)
        sound = _shrinkage(problem, factors) < _VANISHING
        iterates: list[tuple[Factors, float]] = []

        def unpack(point: Array) -> Factors:
            pieces = np.split((point / scales).astype(dtype), cuts)
            return [piece.reshape(-1, norms.shape[1]) for piece in pieces]

        def evaluate(point: Array) -> tuple[float, Array]:
            objective, gradients = problem.gradient(unpack(point))
            return objective, np.concatenate(gradients, axis=None) / scales

        def record(intermediate_result: OptimizeResult) -> None:
            iterates.append((unpack(intermediate_result.x), intermediate_result.fun))
            if (_shrinkage(problem, iterates[-1][0])[sound] > _VANISHING).any():
                raise StopIteration

        minimize(
            evaluate,
            np.concatenate(factors, axis=None) * scales,
            jac=True,
            method="L-BFGS-B",
            bounds=_bounds(problem, factors),
            callback=record,
            options={"maxcor": self.memory, "maxiter": self.restart_every, "ftol": 0, "gtol": 0},
        )
        return iter(iterates)
