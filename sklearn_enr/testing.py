"""Contract checks for regularizers and solvers. The built-in ones pass them too."""

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from sklearn.base import clone

from ._backend import backend_named
from ._inputs.parameters import read_nonnegative
from ._observations import SQUARED, Loss, observe_tensor
from ._typing import Factors
from .datasets import make_corrupted
from .regularizers import Regularizer, Symmetric
from .solvers import ALS, Problem, Solver
from .solvers._penalty import Penalty

__all__ = ["check_regularizer", "check_solver", "make_problem"]


def make_problem(
    regularizer: Regularizer | None = None,
    *,
    missing_rate: float = 0.4,
    outliers: bool = False,
    smooth: bool = False,
    nonnegative: bool | Sequence[int] = False,
    backend: str = "numpy",
) -> tuple[Problem, Factors]:
    """Make a small problem of order 3, and a start for it.

    Parameters
    ----------
    regularizer : Regularizer, optional
        The default is `Symmetric`.
    missing_rate : float, default=0.4
        The share of entries that are missing.
    outliers, smooth : bool, default=False
        Whether the problem has an outlier term, or a smooth mode.
    nonnegative : bool or sequence of int, default=False
        Whether the factors must be non-negative, or the modes whose factors must.
    backend : str, default="numpy"
        Where its data are held.

    Returns
    -------
    problem : Problem
        What to minimize.
    factors : list of ndarray
        A random start of rank 4.

    Examples
    --------
    >>> from sklearn_enr.testing import make_problem
    >>> make_problem(outliers=True)[0].shape
    (12, 10, 8)
    """
    density = 0.1 if outliers else 0
    X, _ = make_corrupted(
        (12, 10, 8), 2, density=density, missing_rate=missing_rate, random_state=0
    )
    rng = np.random.default_rng(0)
    factors = [0.7 * rng.standard_normal((length, 4)) for length in X.shape]
    modes = read_nonnegative(nonnegative, X.ndim)
    for mode in modes:
        factors[mode] = abs(factors[mode])
    if len(modes) == X.ndim:
        X = abs(X)
    place = backend_named(backend)
    data = observe_tensor(place, place.send(X / np.nanstd(X)))
    penalty = Penalty(regularizer or Symmetric(), 0.5, (0.0, float(smooth), 0.0))
    return Problem(data, penalty, Loss(0.5) if outliers else SQUARED, modes), factors


def _check_strategy(strategy: Any, base: type) -> None:
    if not isinstance(strategy, base):
        raise AssertionError(f"{strategy!r} must be an instance of {base.__name__}.")
    for copied in (clone(strategy), pickle.loads(pickle.dumps(strategy))):
        assert_array_equal(
            repr(copied), repr(strategy), "Cloning and pickling must keep parameters."
        )


def check_regularizer(regularizer: Regularizer, order: int = 3) -> None:
    """Check a regularizer's methods against each other and against brute force.

    Parameters
    ----------
    regularizer : Regularizer
        The instance to check.
    order : int, default=3
        The number of modes to check it for.

    Raises
    ------
    AssertionError
        Naming the method that breaks its contract.

    Examples
    --------
    >>> from sklearn_enr.regularizers import Asymmetric
    >>> from sklearn_enr.testing import check_regularizer
    >>> check_regularizer(Asymmetric(p=0.2), order=4)
    """
    _check_strategy(regularizer, Regularizer)
    regularizer.check(order)
    state = pickle.dumps(regularizer)
    norms = np.geomspace(0.05, 20, 25)
    norms.flags.writeable = False
    for mode in range(order):
        _check_mode(regularizer, norms, mode, order)

    def cost(split: Any) -> Any:
        return sum(regularizer.value(split[mode], mode, order) for mode in range(order))

    balanced = regularizer.balance(norms, order)
    p = regularizer.schatten_p(order)
    assert_allclose(balanced.prod(axis=0), norms, err_msg="balance must keep each size.")
    for shift in np.random.default_rng(0).normal(0, 0.2, (100, order, 1)):
        other = cost(balanced * np.exp(shift - shift.mean()))
        assert_array_less(cost(balanced), other * (1 + 1e-9), "balance must minimize the penalty.")
    if not np.isnan(p):
        assert_allclose(cost(balanced), norms**p, err_msg="schatten_p must give the least penalty.")
    slopes = np.diff(cost(balanced)) / np.diff(norms**2)
    message = "The least penalty must be concave in the squared size, for ALS to majorize it."
    assert_array_less(slopes[1:], slopes[:-1] * (1 + 1e-9) + 1e-12, message)
    assert_array_equal(pickle.dumps(regularizer), state, "A regularizer must keep no state.")


def _check_mode(regularizer: Regularizer, norms: Any, mode: int, order: int) -> None:
    def value(at: Any) -> Any:
        return regularizer.value(at, mode, order)

    assert_array_equal(value(np.zeros(1)), 0, "value must be zero at zero.")
    slopes = (value(norms * (1 + 1e-6)) - value(norms * (1 - 1e-6))) / (2e-6 * norms)
    assert_array_less(-1e-12, slopes, "value must not decrease.")
    gradient = regularizer.gradient(norms, mode, order)
    weights = regularizer.reweight(norms, mode, order)
    assert_allclose(gradient, slopes, 1e-4, 1e-8, err_msg="gradient must be the slope of value.")
    assert_allclose(weights * norms, gradient, err_msg="reweight must be gradient over norms.")
    grid = np.linspace(0, 1, 4001)[:, None] * norms
    for step in (0.01, 0.5, 8.0, norms[::-1]):
        found = regularizer.prox(norms, step, mode, order)
        best = (0.5 * (grid - norms) ** 2 + step * value(grid)).min(axis=0)
        cost = 0.5 * (found - norms) ** 2 + step * value(found)
        assert_array_less(cost, best + 1e-8, "prox must do as well as a grid.")


def check_solver(solver: Solver, backend: str = "numpy") -> None:
    """Check that a solver either refuses or solves each kind of problem, and reports it truly.

    Parameters
    ----------
    solver : Solver
        The instance to check.
    backend : str, default="numpy"
        Where the problems' data are held.

    Raises
    ------
    AssertionError
        Naming the promise that it breaks.

    Examples
    --------
    >>> from sklearn_enr.solvers import ALS
    >>> from sklearn_enr.testing import check_solver
    >>> check_solver(ALS())
    """
    _check_strategy(solver, Solver)
    kinds: list[dict[str, Any]] = [{}, {"missing_rate": 0}, {"regularizer": Symmetric(2 / 3)}]
    kinds += [{"outliers": True}, {"outliers": True, "missing_rate": 0}]
    kinds += [{"smooth": True}, {"nonnegative": True}]
    if solver.supports_nonnegative_modes:
        kinds += [{"nonnegative": (1, 2)}, {"nonnegative": (0,)}]
    state = pickle.dumps(solver)
    solved = 0
    for kind in kinds:
        problem, start = make_problem(backend=backend, **kind)
        try:
            solver.check(problem)
        except ValueError:
            continue
        _check_solution(solver, problem, start, f" (problem: {kind})")
        solved += 1
    assert_array_less(0, solved, "The solver refuses every problem.")
    assert_array_equal(pickle.dumps(solver), state, "A solver must keep no state.")


def _check_solution(solver: Solver, problem: Problem, start: Factors, label: str) -> None:
    def freeze(factors: Factors) -> None:
        for factor in factors:
            factor.flags.writeable = False

    freeze(start)
    factors, history, _ = solver.solve(problem, start, 300, 1e-5, freeze)
    final = problem.objective(problem.balance(factors))
    assert_allclose(
        history[-1], final, 1e-6, err_msg="It must report the balanced objective." + label
    )
    assert_array_equal([len(f) for f in factors], problem.shape, "It must keep the shape." + label)
    negative = [(factors[mode] < 0).any() for mode in problem.nonnegative_modes]
    assert_array_equal(negative, False, "It must keep signs." + label)
    first = problem.objective(start)
    reachable = ALS().solve(problem, factors).history[-1]
    assert_array_less(
        final - reachable, 0.03 * (first - reachable), "It must near a minimum." + label
    )
    again = solver.solve(problem, start, 3, 0).history
    assert_allclose(again, history[: len(again)], err_msg="It must repeat itself." + label)
