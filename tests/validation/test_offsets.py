"""Damped offsets, against the ridge regression that they solve."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from tensorly import cp_to_tensor

from sklearn_enr import ENRCompleter, ENRRegressor, datasets, to_entries
from sklearn_enr._backend import NUMPY
from sklearn_enr._observations import observe_entries
from sklearn_enr._validation.offsets import Offsets


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def ratings():
    """Keys, values with noise of 0.7, and the same without it."""
    rng = np.random.default_rng(0)
    keys = rng.permutation(np.unique(rng.integers((1500, 200), size=(24_000, 2)), axis=0))
    left, right = (
        rng.normal(0, [0.7, 0.6], (1500, 2))[keys[:, 0]],
        rng.normal(0, [0.35, 0.6], (200, 2))[keys[:, 1]],
    )
    truth = 3 + left[:, 0] + right[:, 0] + left[:, 1] * right[:, 1]
    return keys, truth + rng.normal(0, 0.7, len(keys)), truth


def test_backfitting_solves_the_ridge_regression(rng):
    keys, weights = rng.integers((9, 6), size=(80, 2)), rng.uniform(0.5, 2, 80)
    y = keys[:, 0] / 3 + np.sin(keys[:, 1]) + rng.normal(size=80)
    data = observe_entries(NUMPY, (9, 6), list(keys.T), y, weights)
    found = Offsets.fit(data, (False, False)).refitted(
        data, [np.empty((9, 0)), np.empty((6, 0))], 30
    )
    design = np.c_[np.ones(80), np.eye(9)[keys[:, 0]], np.eye(6)[keys[:, 1]]]
    ridge = np.diag(np.r_[0, found.damping.repeat((9, 6))])
    expected = np.linalg.solve(design.T * weights @ design + ridge, design.T @ (weights * y))
    assert_allclose(np.r_[found.mean, *found.effects], expected, atol=1e-6)
    assert_allclose(
        cp_to_tensor((None, found.factors(float)))[*keys.T], design @ expected, atol=1e-6
    )


def test_each_modes_damping_is_its_variance_ratio(ratings):
    keys, y, _ = ratings
    found = Offsets.fit(observe_entries(NUMPY, (1500, 200), list(keys.T), y), (False, False))
    noise = 0.7**2 + 0.6**4
    assert_allclose(found.damping, [noise / 0.7**2, noise / 0.35**2], rtol=0.25)


def test_offsets_help_and_are_part_of_the_model(ratings):
    keys, y, truth = ratings
    model = ENRRegressor(random_state=0).fit(keys[:20_000], y[:20_000])
    plain = ENRRegressor(offsets=False, random_state=0).fit(keys[:20_000], y[:20_000])
    twin = clone(model).set_params(**model.chosen_params_).fit(keys[:20_000], y[:20_000])
    ours, theirs, again = (
        rmse(m.predict(keys[20_000:]) - truth[20_000:]) for m in (model, plain, twin)
    )
    assert ours < 0.97 * theirs and again < 1.05 * ours
    assert "damped offsets" in model.summary().splitlines()[-1]
    assert_allclose(cp_to_tensor(model.cp_)[*keys[:50].T], model.predict(keys[:50]))
    means = np.bincount(keys[:, 1], truth) / np.bincount(keys[:, 1])
    with pytest.warns(UserWarning, match="not seen"):
        assert rmse(model.predict(np.c_[np.full(200, -1), np.arange(200)]) - means) < 0.15


def test_a_useless_key_costs_nothing(ratings, rng):
    keys, y, truth = ratings
    errors = []
    for given in (keys, np.c_[keys, rng.integers(500, size=len(y))]):
        model = ENRRegressor(random_state=0).fit(given[:20_000], y[:20_000])
        errors.append(rmse(model.predict(given[20_000:]) - truth[20_000:]))
    assert errors[1] < 1.02 * errors[0]


def test_the_completer_solves_a_new_samples_offset(ratings):
    keys, y, truth = ratings
    X = scipy.sparse.coo_array((y[:20_000], keys[:20_000].T), (1500, 200)).tocsr()
    model = ENRCompleter(offsets=True, output="low_rank", random_state=0).fit(X[:1200])
    assert_allclose(model.transform(X[:1200]), model.reconstruct(), atol=0.15)
    new = 20_000 + np.flatnonzero(keys[20_000:, 0] >= 1200)
    assert rmse(model.transform(X)[*keys[new].T] - truth[new]) < 0.42


@pytest.mark.parametrize("noise", [0.1, 1])
def test_low_rank_data_keep_their_rank(noise):
    X, _ = datasets.make_completion((30, 25, 20), 3, missing_rate=0.5, noise=noise, random_state=0)
    assert ENRRegressor(random_state=0).fit(*to_entries(X)).rank_ == 3


@pytest.mark.parametrize("parameters", [{"nonnegative": True}, {"max_rank": 2}, {"offsets": "yes"}])
def test_refusals(parameters, small):
    with pytest.raises(ValueError, match=r"[Oo]ffsets"):
        ENRCompleter(**{"offsets": True} | parameters).fit(small[0])
