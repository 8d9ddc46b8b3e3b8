import numpy as np
import pytest
import sensors
from sklearn.base import clone
from tensorly.decomposition import parafac

from sklearn_enr import ENRCompleter, ENRRegressor, to_entries
from sklearn_enr.metrics import relative_error
from sklearn_enr.solvers import ALS


@pytest.mark.parametrize("solver", ["bcde", "lbfgs"])
def test_the_solver_runs_alone_from_random_vectors(solver, small, monkeypatch):
    monkeypatch.delattr(ALS, "iterate")
    model = ENRCompleter(6, alpha=3.0, solver=solver, init="random", max_iter=2000, random_state=0)
    assert relative_error(small[1], model.fit(small[0]).reconstruct()) < 0.04
    assert model.objective_history_[0] > 2 * model.objective_history_[-1]


def test_no_component_is_added_to_a_given_model(small):
    X, truth = small
    for rank, solved in [(2, False), (3, True)]:
        start = parafac(truth, rank)
        before = [factor.copy() for factor in start.factors]
        model = ENRCompleter(8, alpha=1.0, init=start).fit(X)
        assert model.rank_ == rank
        assert (relative_error(truth, model.reconstruct()) < 0.04) == solved
        assert all(map(np.array_equal, before, start.factors))
    on_keys = clone(ENRRegressor(alpha=1.0, init=start)).fit(*to_entries(X))
    assert relative_error(model.reconstruct(), on_keys.reconstruct()) < 0.002


def test_a_standardized_model_starts_its_own_refit(rng):
    X = sensors.series(200, rng)
    first = ENRCompleter(local=False, random_state=0).fit(X)
    again = clone(first).set_params(**first.chosen_params_, init=first.cp_).fit(X)
    assert (again.rank_, again.n_iter_ <= 10) == (first.rank_, True)


@pytest.mark.parametrize(
    "init, message",
    [
        ("svd", "init must be"),
        (3, "init must be"),
        ((None, [np.ones((30, 2)), np.ones((12, 1))]), "init must be"),
        ((None, [np.ones((n, 2)) for n in (30, 12, 9)]), r"shape \(30, 12, 9\)"),
        ((None, [np.ones((n, 5)) for n in (30, 12, 10)]), "more than max_rank"),
        (([np.nan], [np.ones((n, 1)) for n in (30, 12, 10)]), "finite"),
    ],
)
def test_refusals(init, message, small):
    with pytest.raises(ValueError, match=message):
        ENRCompleter(3, init=init).fit(small[0])
