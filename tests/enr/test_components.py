"""Random starts, and that every solver finds the truth from one."""

import numpy as np
import pytest

from sklearn_enr._backend import NUMPY
from sklearn_enr._enr.starts.components import random_factors
from sklearn_enr._enr.starts.noise_level import at_noise_level
from sklearn_enr._observations import SQUARED, Loss, model_tensor, observe_tensor
from sklearn_enr.datasets import make_completion, make_corrupted
from sklearn_enr.metrics import relative_error
from sklearn_enr.regularizers import Symmetric
from sklearn_enr.solvers import ADMM, ALS, BCDE, LBFGS, DirectSchatten
from sklearn_enr.solvers._objective import Objective
from sklearn_enr.solvers._penalty import Penalty


def objective_of(X, smoothness=0.0, **options):
    data = observe_tensor(NUMPY, X.astype(np.float32))
    penalty = Penalty(Symmetric(1 / 3), 1.0, (0.0, smoothness, 0.0))
    return Objective(data, at_noise_level(penalty, data, 0.25), **options)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("smoothness", [0.0, 9.0])
def test_a_random_model_is_as_large_as_the_data(smoothness, nonnegative, rng):
    X = rng.standard_normal((9, 20, 7))
    X[3] = np.nan
    factors = random_factors(
        objective_of(X, smoothness, nonnegative=(0, 1, 2) if nonnegative else ()), 5, rng
    )
    model = model_tensor(factors)
    assert np.mean(model[~np.isnan(X)] ** 2) == pytest.approx(1, rel=1e-5)
    assert not model[3].any()
    assert (model.min() >= 0) == nonnegative
    assert np.ptp([np.linalg.norm(factor, axis=0) for factor in factors]) < 1e-5


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("solver", [ALS(), BCDE(), LBFGS(), ADMM(), DirectSchatten()], ids=repr)
def test_every_solver_finds_the_truth_alone(solver, robust, rng):
    make = make_corrupted if robust else make_completion
    X, truth = make((20, 20, 20), 3, random_state=0)
    objective = objective_of(X / truth.std(), loss=Loss(0.1) if robust else SQUARED)
    solution = solver.solve(objective.problem, random_factors(objective, 8, rng), 2000)
    assert solution.converged
    assert relative_error(truth / truth.std(), model_tensor(solution.factors)) < 0.1
