from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from regularizers.test_regularizers import Logarithm
from scipy.linalg import block_diag
from scipy.optimize import minimize, nnls

from sklearn_enr import ENRCompleter, ENRRobustPCA
from sklearn_enr.metrics import relative_error
from sklearn_enr.regularizers import Asymmetric, ModePowers, Symmetric
from sklearn_enr.solvers import ADMM, ALS, BCDE, LBFGS, DirectSchatten
from sklearn_enr.solvers._preconditioners import Eigenbasis
from sklearn_enr.solvers._rows import improve_rows
from sklearn_enr.testing import check_solver, make_problem

SOLVERS = [
    ALS(),
    ALS(1, extrapolate=False),
    BCDE(),
    BCDE(inner="reweighted"),
    LBFGS(),
    ADMM(),
    DirectSchatten(),
]
NAMES = ["als", "bcde", "lbfgs", "admm", "direct_schatten"]


class Boastful(ALS):
    def iterate(self, problem, factors):
        for moved, objective in super().iterate(problem, factors):
            yield moved, 0.9 * objective


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_contract(solver, backend):
    check_solver(solver, backend.name)


def test_als_reports_an_objective_that_is_not_a_number(monkeypatch):
    problem, factors = make_problem()
    sweep = type(problem).sweep
    monkeypatch.setattr(
        type(problem), "sweep", lambda *args: (replace(b, loss=np.nan) for b in sweep(*args))
    )
    with pytest.raises(FloatingPointError, match="diverged"):
        ALS().solve(problem, factors)


def test_contract_catches_a_false_objective():
    with pytest.raises(AssertionError, match="must report"):
        check_solver(Boastful())


@pytest.mark.parametrize("kind", [{}, {"smooth": True}, {"outliers": True, "missing_rate": 0}])
def test_gradient_matches_finite_differences(kind, rng):
    problem, factors = make_problem(Asymmetric(0.3), **kind)
    steps = [1e-6 * rng.standard_normal(factor.shape) for factor in factors]
    ahead, behind = (
        problem.objective(list(map(op, factors, steps))) for op in (np.add, np.subtract)
    )
    slope = sum(map(np.vdot, problem.gradient(factors)[1], steps))
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("smoothness", [0, 3.0])
def test_row_solves_match_a_direct_solve(smoothness, nonnegative):
    problem, factors = make_problem()
    factor, ridge, block = abs(factors[0]), np.array([0.1, 1, 2, 5]), problem.block(factors, 0)
    normal = np.stack([block.multiply(np.tile(unit, (12, 1))) for unit in np.eye(4)], axis=1)
    differences = np.diff(np.eye(12), axis=0)
    penalty = np.kron(np.eye(12) + smoothness * differences.T @ differences, np.diag(ridge))
    matrix, target = block_diag(*normal) + penalty, (block.descent + block.multiply(factor)).ravel()
    root = np.linalg.cholesky(matrix)
    expected = (
        nnls(root.T, np.linalg.solve(root, target))[0]
        if nonnegative
        else np.linalg.solve(matrix, target)
    )
    options = {
        "smoothness": smoothness,
        "nonnegative": nonnegative,
        "basis": Eigenbasis(block.gram, ridge),
    }
    found, _ = improve_rows(block, factor, ridge, 500, tol=1e-9, **options)
    assert_allclose(found.ravel(), expected, atol=1e-6)


def check_minimum_of_als(solver, problem, start, tol):
    """From nearby, the solver must descend to the minimum that ALS finds."""
    best = ALS().solve(problem, [factor[:, :2] for factor in start], 2000, 1e-12)
    nearby = [
        factor + 0.2 * noise[:, : factor.shape[1]]
        for factor, noise in zip(best.factors, start, strict=True)
    ]
    history = solver.solve(problem, nearby, 3000, tol).history
    assert history[-1] == pytest.approx(best.history[-1], rel=1e-5)
    assert isinstance(solver, ADMM) or (np.diff(history) <= 1e-9).all()


@pytest.mark.parametrize(
    "regularizer", [Symmetric(2 / 3), Asymmetric(0.25), ModePowers((3, 1, 1))], ids=repr
)
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_every_solver_reaches_the_same_minimum(solver, regularizer):
    problem, start = make_problem(regularizer, outliers=True)
    check_minimum_of_als(solver, problem, start, tol=1e-10)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("p", [1 / 6, 1 / 3, 2 / 3, 1])
def test_the_prox_of_a_smooth_mode_matches_a_general_minimizer(p, nonnegative, rng):
    problem, _ = make_problem(Symmetric(p), smooth=True, nonnegative=nonnegative)
    targets = rng.normal(size=(10, 6)).cumsum(axis=0) * np.geomspace(0.02, 3, 6)
    steps = np.array([8, 1, 4, 0.5, 9, 2])
    found = problem.prox(targets, steps, 1)

    def cost(x, target, step):
        norm = np.sqrt(x @ x + np.diff(x) @ np.diff(x))
        return (x - target) @ (x - target) / 2 + step * 0.5 / 3 * norm ** (3 * p)

    bounds = [(0 if nonnegative else None, None)] * 10
    for column, *given in zip(found.T, targets.T, steps, strict=True):
        best = minimize(cost, abs(given[0]), tuple(given), bounds=bounds, tol=1e-12).fun
        assert cost(column, *given) <= min(best, cost(np.zeros(10), *given)) + 1e-9
    assert not nonnegative or (found >= 0).all()


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("regularizer", [Symmetric(2 / 3), Symmetric(0.25)], ids=repr)
@pytest.mark.parametrize("solver", [BCDE(), ADMM(), DirectSchatten()], ids=repr)
def test_a_smooth_mode_leads_to_the_minimum_of_als(solver, regularizer, nonnegative):
    if nonnegative and isinstance(solver, DirectSchatten):
        pytest.skip("it takes no sign constraint")
    problem, start = make_problem(regularizer, smooth=True, nonnegative=nonnegative)
    check_minimum_of_als(solver, problem, start, tol=1e-9)


def test_only_found_smoothness_gives_way_to_a_plugin_and_with_a_warning(rng):
    class Rough(ALS):
        def check(self, problem):
            if any(problem.smoothness):
                raise ValueError("Rough cannot smooth.")

    X = rng.normal(size=(200, 2)).cumsum(axis=0) @ rng.normal(size=(2, 5))
    X[rng.random(X.shape) < 0.2] = np.nan
    with pytest.warns(UserWarning, match="does without them: Rough cannot smooth"):
        model = ENRCompleter(solver=Rough(), random_state=0).fit(X)
    assert model.smoothness_ == {0: 0}
    with pytest.raises(ValueError, match="Rough cannot smooth"):
        ENRCompleter(solver=Rough(), smooth_modes=(0,), random_state=0).fit(X)


@pytest.mark.parametrize("regularizer", ["asymmetric", Asymmetric()], ids=repr)
def test_p_reaches_a_regularizer_and_an_error_gives_its_range(regularizer, small):
    model = ENRCompleter(3, alpha=1.0, p=0.5, regularizer=regularizer)
    assert model.fit(small[0]).p_ == 0.5
    with pytest.raises(ValueError, match="asymmetric regularizer takes 0 < p < 1 "):
        model.set_params(p=1).fit(small[0])


def test_bcde_backs_off_from_too_long_a_step():
    history = BCDE(step_scale=1e-3).solve(*make_problem()).history
    assert (np.diff(history) <= 0).all()
    assert history[-1] < 1.3 * BCDE().solve(*make_problem()).history[-1]


@pytest.mark.parametrize("solver", NAMES)
def test_history_is_the_documented_objective(solver, small, corrupted):
    X = 37 * small[0]
    model = ENRCompleter(5, alpha=900.0, p=0.5, solver=solver, random_state=0).fit(X)
    expected = np.nansum((X - model.reconstruct()) ** 2) / 2 + 900 * np.sum(model.cp_.weights**0.5)
    assert model.objective_history_[-1] == pytest.approx(expected, rel=1e-4)

    X = corrupted[0]
    X[0, 0, 0] = 1e9
    model = ENRRobustPCA(5, alpha=2.0, p=0.5, outlier_alpha=0.3, solver=solver, random_state=0).fit(
        X
    )
    residual = X - model.reconstruct()
    noise = residual.clip(-0.3, 0.3)
    expected = (
        np.sum(noise**2) / 2
        + 0.3 * abs(residual - noise).sum()
        + 2 * np.sum(model.cp_.weights**0.5)
    )
    assert model.objective_history_[-1] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("solver", NAMES)
def test_every_solver_completes(solver, small):
    model = ENRCompleter(solver=solver, random_state=0).fit(small[0])
    assert model.rank_ == 3
    assert relative_error(small[1], model.reconstruct()) < 0.04


@pytest.mark.parametrize("solver", NAMES[:4])
def test_a_regularizer_that_is_no_power_sees_the_data_units(solver, small):
    X = 1000 * small[0]
    model = ENRCompleter(regularizer=Logarithm(), solver=solver, random_state=0).fit(X)
    penalty = model.alpha_ * 3 * np.log1p(model.cp_.weights ** (1 / 3)).sum()
    assert model.objective_history_[-1] == pytest.approx(
        np.nansum((X - model.reconstruct()) ** 2) / 2 + penalty, rel=1e-4
    )
    assert model.rank_ == 3
    assert np.isnan(model.p_)


@pytest.mark.parametrize(
    "parameters",
    [
        {"solver": "direct_schatten", "nonnegative": True},
        {"solver": "direct_schatten", "regularizer": Logarithm()},
    ],
)
def test_a_refusal_names_a_solver_that_can(parameters, small):
    with pytest.raises(ValueError, match="solver='als'"):
        ENRCompleter(**parameters).fit(small[0])
