"""The ensemble: its mean, its intervals and its refusals."""

import numpy as np
import pytest
import sensors
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr.metrics import relative_error


def measure(truth, missing_rate, noise, rng):
    return np.where(
        rng.random(truth.shape) < missing_rate,
        np.nan,
        truth + noise * rng.standard_normal(truth.shape),
    )


def covered(bounds, values, where):
    return np.mean(((bounds[0] <= values) & (values <= bounds[1]))[where])


@pytest.mark.parametrize("quiet_mode", [0, 1])
@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA, ENRRegressor])
def test_intervals_cover_and_follow_the_local_error(kind, quiet_mode, rng):
    noise = np.where(np.arange(20) < 10, 0.1, 0.6)[:, None, None].swapaxes(0, quiet_mode)
    values = measure(datasets.make_low_rank((20, 20, 40), 2, random_state=0), 0, noise, rng)
    gaps = rng.random(values.shape) < 0.4
    X, model = np.where(gaps, np.nan, values), ENREnsemble(kind(), 3, random_state=0)
    if kind is ENRRegressor:
        bounds = model.fit(*to_entries(X)).predict_interval(np.argwhere(np.ones(X.shape)))
        bounds = np.reshape(bounds, (2, *X.shape))
    else:
        bounds = model.fit(X).predict_interval(X)
    quiet, width = np.broadcast_to(noise < 0.5, X.shape), bounds[1] - bounds[0]
    assert covered(bounds, values, gaps) == pytest.approx(0.9, abs=0.03)
    assert width[gaps & quiet].mean() < 0.4 * width[gaps & ~quiet].mean()


def test_intervals_cover_missing_fibres_and_scattered_gaps(rng):
    own_level = 0.5 * rng.standard_normal((25, 20, 1))
    values = datasets.make_low_rank((25, 20, 30), 2, random_state=0) + own_level
    values = measure(values, 0, 0.05, rng)
    fibres = np.broadcast_to(rng.random((25, 20, 1)) < 0.2, values.shape)
    scattered = (rng.random(values.shape) < 0.1) & ~fibres
    X = np.where(fibres | scattered, np.nan, values)
    model = ENREnsemble(ENRCompleter(), 4, random_state=0).fit(X)
    bounds = model.predict_interval(X)
    # Nothing can predict a missing fibre's own level, but nothing more should be lost.
    assert (model.transform(X) - values)[fibres].std() < 1.3 * own_level.std()
    assert covered(bounds, values, fibres) == pytest.approx(0.9, abs=0.08)
    assert covered(bounds, values, scattered) == pytest.approx(0.9, abs=0.05)


def test_the_ensemble_is_its_members_mean(small):
    X, seen = small[0], ~np.isnan(small[0])
    model = ENREnsemble(ENRCompleter(), 3, random_state=0).fit(X)
    filled = model.transform(X)
    assert_allclose(filled, np.mean([member.transform(X) for member in model.estimators_], axis=0))
    assert_array_equal(filled[seen], X[seen])
    assert_allclose(model.set_params(n_jobs=2).fit_transform(X), filled, atol=1e-4)
    assert model.score(X) > 0.97
    assert not hasattr(model, "predict")
    assert not hasattr(ENREnsemble(ENRRegressor()), "transform")


@pytest.mark.parametrize(
    "model, coverage, message",
    [
        (ENREnsemble(ENRCompleter), 0.9, "estimator must be"),
        (ENREnsemble(ENRCompleter(output="scores")), 0.9, "cannot be averaged"),
        (ENREnsemble(ENRCompleter(), 0), 0.9, "n_estimators"),
        (ENREnsemble(ENRCompleter(3, alpha=1.0), 1), 90, "coverage.*90"),
        (ENREnsemble(ENRRobustPCA(3, output="outliers"), 1), 0.9, "no intervals"),
    ],
)
def test_ensemble_refusals(model, coverage, message, small):
    with pytest.raises(ValueError, match=message):
        model.fit(small[0]).predict_interval(small[0], coverage)


def test_an_ensemble_of_a_sparse_tensor_matches_the_dense_one(small):
    indices, values = to_entries(small[0])
    model = ENREnsemble(ENRCompleter(3, alpha=1.0), 2, random_state=0)
    expected = model.fit(small[0]).predict_interval(small[0])
    model.fit(sparse.COO(indices.T, values, small[0].shape))
    assert_allclose(model.predict_interval(small[0]), expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:Nothing is observed")
def test_an_ensemble_never_expands_a_huge_sparse_tensor(small):
    indices, values = to_entries(small[0])
    huge = sparse.COO(indices.T, values, (30, 60_000, 60_000))
    model = ENREnsemble(ENRCompleter(3, alpha=1.0), 2, random_state=0)
    with pytest.raises(ValueError, match=r"reconstruct\(indices\)"):
        model.fit_transform(huge)
    assert not hasattr(model, "estimators_")
    fitted = model.fit(huge).reconstruct(indices)
    assert relative_error(small[1][tuple(indices.T)], fitted) < 0.04


def test_a_member_is_an_ordinary_fit(small):
    member = ENREnsemble(ENRCompleter(), 2, random_state=0).fit(small[0]).estimators_[1]
    alone = clone(member).fit(small[0])
    assert_allclose(member.predict_interval(small[0]), alone.predict_interval(small[0]))


def test_members_validate_when_every_parameter_is_given(rng):
    values = measure(datasets.make_low_rank((20, 20, 20), 2, random_state=0), 0, 0.2, rng)
    X = np.where(gaps := rng.random(values.shape) < 0.5, np.nan, values)
    model = ENREnsemble(ENRCompleter(2, alpha=1.0), 2, random_state=0).fit(X)
    assert [member.alpha_ for member in model.estimators_] == [1, 1]
    assert covered(model.predict_interval(X), values, gaps) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("output", ["low_rank", "cleaned"])
def test_around_robust_pca(output, rng):
    clean = measure(datasets.make_low_rank((20, 20, 20), 2, random_state=0), 0, 0.1, rng)
    values = clean + 10 * (rng.random(clean.shape) < 0.03)
    X = np.where(gaps := rng.random(values.shape) < 0.3, np.nan, values)
    model = ENREnsemble(ENRRobustPCA(output=output), 2, random_state=0).fit(X)
    result, bounds = model.transform(X), model.predict_interval(X)
    assert_allclose(result, np.mean([m.transform(X) for m in model.estimators_], axis=0))
    assert covered(bounds, values, gaps) == pytest.approx(0.9, abs=0.03)
    assert covered(bounds, result, ...) == 1
    assert np.median(bounds[1] - bounds[0]) < 0.5


def test_the_mean_of_regressors_respects_their_bounds(small):
    keys, y = to_entries(small[0])
    model = ENREnsemble(ENRRegressor(3, alpha=1.0, min_value=-1), 2, random_state=0).fit(keys, y)
    assert_allclose(model.predict(keys), np.mean([m.predict(keys) for m in model.estimators_], 0))
    assert model.predict(keys).min() == model.predict_interval(keys)[0].min() == -1


def test_a_robust_ensemble_is_its_members_mean_around_a_stuck_sensor(rng):
    X = sensors.series(400, rng)
    X[100:160, 1] = X[100, 1]
    model = ENREnsemble(ENRRobustPCA(), 2, random_state=0).fit(X)
    assert_allclose(
        model.transform(X), np.mean([m.transform(X) for m in model.estimators_], axis=0)
    )


@pytest.mark.parametrize(
    "model", [ENRCompleter(3, alpha=1.0), ENREnsemble(ENRCompleter(3, alpha=1.0), 2)]
)
def test_the_input_is_read_once(model, small):
    class Counted:
        reads = 0

        def __array__(self, dtype=None, copy=None):
            Counted.reads += 1
            return small[0]

    assert model.fit_transform(Counted()).shape == small[0].shape
    assert Counted.reads == 1
