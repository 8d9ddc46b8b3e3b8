"""Smooth modes, non-negative factors and ensembles."""

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr._backend import NUMPY
from sklearn_enr._observations import model_tensor, observe_tensor
from sklearn_enr._validation.gaps import fibre_gaps
from sklearn_enr.metrics import relative_error


@pytest.fixture
def waves(rng):
    """A tensor that is smooth along mode 2 only."""
    time = np.linspace(0, 1, 150)[:, None]
    return model_tensor(
        [rng.standard_normal((12, 3)), rng.standard_normal((10, 3)), np.sin(time * [3, 7, 11] + 1)]
    )


def measure(truth, missing_rate, noise, rng):
    return np.where(
        rng.random(truth.shape) < missing_rate,
        np.nan,
        truth + noise * rng.standard_normal(truth.shape),
    )


def test_smoothness_is_chosen_where_it_helps(waves, rng):
    X = measure(waves, 0.88, 0.3, rng)
    plain, smooth = (
        ENRCompleter(smooth_modes=modes, random_state=0).fit(X) for modes in (None, (0, 2))
    )
    assert relative_error(waves, smooth.reconstruct()) < 0.75 * relative_error(
        waves, plain.reconstruct()
    )
    assert smooth.smoothness_[2] > 10 * smooth.smoothness_[0]


@pytest.mark.parametrize("solver", ["als", "lbfgs"])
def test_smooth_objective(solver, waves, rng):
    X = measure(waves, 0.5, 0.1, rng)
    model = ENRCompleter(
        4, alpha=2.0, p=0.5, smooth_modes={-1: 30.0}, solver=solver, random_state=0
    ).fit(X)
    sizes = model.cp_.weights * np.sqrt(
        1 + 30 * np.sum(np.diff(model.cp_.factors[2], axis=0) ** 2, axis=0)
    )
    expected = np.nansum((X - model.reconstruct()) ** 2) / 2 + 2 * np.sum(sizes**0.5)
    assert model.objective_history_[-1] == pytest.approx(expected, rel=1e-4)
    assert model.smoothness_ == {2: 30.0}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("mode", [0, 2])
def test_missing_slices_of_a_smooth_mode_are_interpolated(kind, mode, waves, rng):
    X = measure(waves, 0.3, 0.02, rng)
    X[..., 70:74] = np.nan
    filled = kind(smooth_modes=(mode,), random_state=0).fit_transform(np.moveaxis(X, 2, mode))
    assert relative_error(waves[..., 70:74], np.moveaxis(filled, mode, 2)[..., 70:74]) < 0.03


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("smooth_modes", [None, (1,)])
def test_nonnegative_factors_with_many_zeros(kind, smooth_modes, rng):
    truth = model_tensor([np.maximum(rng.standard_normal((n, 3)), 0) for n in (30, 20, 16)])
    X = measure(truth, 0.4, 0, rng)
    if kind is ENRRobustPCA:
        X += 5 * (rng.random(X.shape) < 0.03)
    model = kind(nonnegative=True, smooth_modes=smooth_modes, output="scores", random_state=0).fit(
        X
    )
    assert (truth == 0).mean() > 0.5
    assert min(factor.min() for factor in model.cp_.factors) >= 0
    assert model.transform(-X).min() >= 0
    assert relative_error(truth, model.inverse_transform(model.transform(X))) < 0.02


@pytest.mark.parametrize(
    "fibres, entries, expected", [(0.3, 0, 1), (0, 0.3, 0), (0, 0.9, 0), (0.2, 0.25, 0.4)]
)
def test_gaps_that_are_fibres_are_recognized(fibres, entries, expected, rng):
    X = measure(np.ones((40, 30, 12)), entries, 0, rng)
    X[rng.random((40, 30)) < fibres] = np.nan
    along, share = fibre_gaps(observe_tensor(NUMPY, X), 0)
    assert share == pytest.approx(expected, abs=0.1)
    assert along == (2,) or not fibres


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
    model = ENREnsemble(ENRCompleter(), 4, n_jobs=2, random_state=0).fit(X)
    bounds = model.predict_interval(X)
    # Nothing can predict a missing fibre's own level, but nothing more should be lost.
    assert (model.transform(X) - values)[fibres].std() < 1.2 * own_level.std()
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
