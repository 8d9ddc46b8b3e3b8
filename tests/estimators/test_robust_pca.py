import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets
from sklearn_enr.metrics import relative_error


@pytest.mark.parametrize("size", [5, -300, 1e8, 1e200])
@pytest.mark.parametrize("missing_rate", [0, 0.5])
def test_outliers_of_any_size_or_sign(size, missing_rate, rng):
    X, truth = datasets.make_completion((30, 20, 16), 3, missing_rate=missing_rate, random_state=0)
    hit = (rng.random(X.shape) < 0.15) & ~np.isnan(X)
    X = X + size * hit
    low_rank, outliers = ENRRobustPCA(random_state=0).fit(X).decompose(X)
    assert relative_error(truth, low_rank) < 0.035
    assert_allclose(outliers[hit], size, rtol=0.25)
    assert not outliers[np.isnan(X)].any()


@pytest.mark.parametrize("stuck", [np.s_[4, 2], np.s_[4, 2:6]])
@pytest.mark.parametrize("offset", [0, 50])
def test_a_sensor_stuck_at_a_huge_value(stuck, offset):
    X, truth = datasets.make_completion((30, 20, 16), 3, missing_rate=0, random_state=0)
    X += offset
    X[stuck] = 1e6
    assert relative_error(truth, ENRRobustPCA(random_state=0).fit_transform(X) - offset) < 0.03


@pytest.mark.parametrize("shape", [(40, 30, 20), (150, 100)])
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("size", [0, 100])
def test_peaks_are_not_outliers(shape, rank, size, rng):
    bumps = [np.linspace(0, 1, length)[:, None] - rng.random(rank) for length in shape]
    truth = tl.cp_to_tensor((None, [np.exp(-((bump / 0.2) ** 2)) for bump in bumps]))
    X = truth + size * truth.std() * rng.standard_normal(shape) * (rng.random(shape) < 0.1)
    model = ENRRobustPCA(random_state=0)
    assert relative_error(truth, model.fit_transform(X)) < 0.005
    assert relative_error(5 * truth, model.transform(5 * X)) < 0.005


def test_outliers_of_every_size_at_once(rng):
    X, truth = datasets.make_completion((30, 20, 16), 3, missing_rate=0, random_state=0)
    X += (rng.random(X.shape) < 0.25) * 10 ** rng.uniform(0, 9, X.shape)
    assert relative_error(truth, ENRRobustPCA(random_state=0).fit_transform(X)) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_many_outliers_of_one_sign_leave_no_component(seed):
    X, truth = datasets.make_completion((40, 40, 40), 2, missing_rate=0.3, random_state=seed)
    X += 3 * truth.std() * (np.random.default_rng(seed + 10).random(X.shape) < 0.25)
    model = ENRRobustPCA(random_state=0)
    assert relative_error(truth, model.fit_transform(X)) < 0.015
    assert model.rank_ == 2


def test_clean_data_cost_almost_nothing(small):
    robust, plain = (
        kind(random_state=0).fit(small[0]).reconstruct() for kind in (ENRRobustPCA, ENRCompleter)
    )
    assert relative_error(small[1], robust) < 1.08 * relative_error(small[1], plain)


def test_noiseless_recovery():
    X, truth = datasets.make_corrupted((20, 20, 20), 3, density=0.2, noise=0, random_state=0)
    assert relative_error(truth, ENRRobustPCA(random_state=0).fit_transform(X)) < 1e-3


def test_outputs_on_new_samples(corrupted):
    X, truth = corrupted
    X[25, 0] = np.nan
    model, new = ENRRobustPCA(outlier_p=1, random_state=0).fit(X[:20]), X[20:]
    low_rank, outliers = model.decompose(new)
    residual = np.nan_to_num(new - low_rank)
    assert relative_error(truth[20:], low_rank) < 0.04
    assert_allclose(
        outliers, residual - residual.clip(-model.outlier_alpha_, model.outlier_alpha_), atol=1e-12
    )
    assert_array_equal(model.transform(new), low_rank)
    assert_array_equal(model.set_params(output="outliers").transform(new), outliers)
    cleaned = np.where((outliers != 0) | np.isnan(new), low_rank, new)
    assert_array_equal(model.set_params(output="cleaned").transform(new), cleaned)


def test_chosen_parameters_can_be_passed_back(corrupted):
    X, truth = corrupted
    chosen = ENRRobustPCA(random_state=0).fit(X)
    given = {
        name: getattr(chosen, name + "_") for name in ("alpha", "p", "outlier_alpha", "outlier_p")
    }
    again = ENRRobustPCA(8, **given, random_state=0).fit(X)
    assert again.outlier_alpha_ == chosen.outlier_alpha_
    assert relative_error(truth, again.reconstruct()) < 1.1 * relative_error(
        truth, chosen.reconstruct()
    )


def test_score_ignores_how_large_the_outliers_are(corrupted, rng):
    X, hit = corrupted[0], rng.random(corrupted[0].shape) < 0.05
    model = ENRRobustPCA(random_state=0).fit(X)
    assert model.score(X + 1e3 * hit) == pytest.approx(model.score(X + 1e9 * hit), abs=1e-3)


@pytest.mark.parametrize(
    "shape, dtype, missing_rate",
    [((100_000, 10), float, 0), ((100, 100, 100), np.float32, 0), ((100, 100, 100), float, 0.4)],
)
def test_peak_memory_is_a_few_inputs(shape, dtype, missing_rate, rng):
    X, _ = datasets.make_corrupted(shape, 2, random_state=0)
    X = np.where(rng.random(shape) < missing_rate, np.nan, X).astype(dtype)
    # Each thread has scratch arrays of a fixed size, and whether they overlap in time is chance.
    model = ENRRobustPCA(n_threads=1, random_state=0)
    model.fit_transform(X)  # Compiling the kernels for this shape is no part of the measure.
    tracemalloc.start()
    model.fit_transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * X.nbytes
