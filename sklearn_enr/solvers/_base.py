"""The interface that every solver offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from .._typing import Factors, Modes
from ._problem import Problem

_CALM_ITERATIONS = 3


class Solution(NamedTuple):
    """The result of `Solver.solve`.

    Examples
    --------
    >>> from sklearn_enr.solvers import ALS
    >>> from sklearn_enr.testing import make_problem
    >>> ALS().solve(*make_problem()).converged
    True
    """

    factors: Factors
    """The last factors."""
    history: list[float]
    """The objective after each iteration."""
    converged: bool
    """Whether the solver stopped before `max_iter`."""


class Solver(BaseEstimator, ABC):
    """An algorithm that minimizes a `Problem` from a given start.

    A subclass defines `iterate`, and extends `check` if there are problems that it cannot solve.

    Attributes
    ----------
    supports_nonnegative_modes : bool
        A subclass sets this to True if it keeps only the factors of `Problem.nonnegative_modes`
        non-negative, as `Problem.prox` does. Otherwise it is given no problem that constrains
        some modes and not others.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr.solvers import Solver
    >>> from sklearn_enr.testing import make_problem
    >>> class ProximalGradient(Solver):
    ...     def iterate(self, problem, factors):
    ...         while factors[0].size:
    ...             for mode in range(len(factors)):
    ...                 block = problem.block(factors, mode)
    ...                 step = 1 / np.linalg.norm(block.gram, 2)
    ...                 moved = factors[mode] + step * block.descent
    ...                 factors[mode] = problem.prox(moved, step, mode)
    ...             factors = problem.balance(factors)
    ...             yield list(factors), problem.objective(factors)
    >>> history = ProximalGradient().solve(*make_problem(), max_iter=20).history
    >>> history[-1] < history[0]
    True
    """

    supports_nonnegative_modes = False

    def check(self, problem: Problem) -> None:
        """Raise a ValueError, naming a solver that can, if this one cannot solve `problem`."""

    @abstractmethod
    def iterate(self, problem: Problem, factors: Factors) -> Iterator[tuple[Factors, float]]:
        """Yield balanced factors and their objective after each iteration, for as long as asked.

        The start is balanced and has at least one component. Arrays that were given or yielded
        must not be changed afterwards. Returning means that the solver has converged.
        """

    def solve(
        self,
        problem: Problem,
        factors: Factors,
        max_iter: int = 500,
        tol: float = 1e-4,
        callback: Callable[[Factors], object] | None = None,
    ) -> Solution:
        """Check the problem, then iterate until the objective settles.

        Parameters
        ----------
        problem : Problem
            What to minimize.
        factors : list of ndarray
            The start.
        max_iter : int, default=500
            The most iterations.
        tol : float, default=1e-4
            Stop when three iterations change the objective by less than this share, on average.
        callback : callable, optional
            Called with the factors after each iteration.

        Returns
        -------
        Solution
            The factors, the objective's history, and whether it settled.
        """
        check_nonnegative_modes(self, problem.nonnegative_modes, len(problem.shape))
        self.check(problem)
        factors = problem.balance(factors)
        history: list[float] = []
        if not factors[0].size:
            return Solution(factors, [problem.objective(factors)], True)
        iterations = self.iterate(problem, list(factors))
        for factors, objective in islice(iterations, max_iter):
            if not np.isfinite(objective):
                raise FloatingPointError(
                    f"{type(self).__name__} diverged. Raise alpha, or use solver='als'."
                )
            history.append(float(objective))
            if callback is not None:
                callback(factors)
            if not factors[0].size:
                return Solution(factors, history, True)
            if tol and len(history) > _CALM_ITERATIONS:
                change = sum(abs(a - b) for a, b in pairwise(history[-_CALM_ITERATIONS - 1 :]))
                if problem.is_negligible(change / _CALM_ITERATIONS, tol, factors, objective):
                    return Solution(factors, history, True)
        converged = len(history) < max_iter
        return Solution(factors, history or [problem.objective(factors)], converged)


def check_nonnegative_modes(solver: Solver, nonnegative: Modes, order: int) -> None:
    """Refuse a constraint on only some modes, if the solver would take it to be on all."""
    if 0 < len(nonnegative) < order and not solver.supports_nonnegative_modes:
        raise ValueError(
            f"{type(solver).__name__} cannot handle nonnegative={nonnegative}, which leaves some "
            "modes signed: it does not set supports_nonnegative_modes. Use solver='als' or 'lbfgs'."
        )
