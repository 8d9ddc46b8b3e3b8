import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose

from sklearn_enr._backend import NUMPY
from sklearn_enr._observations import SQUARED, Dense
from sklearn_enr.solvers._samples import solve_samples


@pytest.mark.parametrize("rank", [5, 40])
def test_each_sample_gets_its_own_ridge_regression(rank, rng):
    others = [rng.standard_normal((n, rank)) for n in (12, 9)]
    ridge = rng.uniform(0.1, 2, rank)
    shares = np.reshape([0, 0.2, 0.8, 1], (-1, 1, 1))
    X = np.where(rng.random((4, 12, 9)) < shares, np.nan, rng.standard_normal((4, 12, 9)))
    start = [np.zeros((4, rank)), *others]

    found = solve_samples(Dense(NUMPY, X), start, ridge, SQUARED, 0.0, False, 1.0, tol=1e-10)

    design = tl.tenalg.khatri_rao(others)
    for row, sample in zip(found, X.reshape(4, -1), strict=True):
        seen = ~np.isnan(sample)
        stacked = np.vstack([design[seen], np.diag(np.sqrt(ridge))])
        expected = np.linalg.lstsq(stacked, np.r_[sample[seen], np.zeros(rank)], rcond=None)[0]
        assert_allclose(row, expected, atol=1e-6)


@pytest.mark.parametrize("rank", [1, 5, 20])
@pytest.mark.parametrize("n_steps", [1, 2, 30])
def test_the_scores_of_a_series_solve_one_ridge_regression(rank, n_steps, rng):
    others = [rng.standard_normal((n, rank)) for n in (4, 3)]
    ridge = rng.uniform(0.1, 1, rank)
    X = np.where(rng.random((n_steps, 4, 3)) < 0.4, np.nan, rng.standard_normal((n_steps, 4, 3)))
    X[10:20] = np.nan
    start = [np.zeros((n_steps, rank)), *others]

    found = solve_samples(Dense(NUMPY, X), start, ridge, SQUARED, 9.0, False, 1.0, tol=1e-10)

    seen = ~np.isnan(X).ravel()
    steps = np.eye(n_steps)
    design = np.kron(steps, tl.tenalg.khatri_rao(others))[seen]
    penalty = np.kron(np.vstack([steps, 3 * np.diff(steps, axis=0)]), np.diag(np.sqrt(ridge)))
    targets = np.r_[X.ravel()[seen], np.zeros(len(penalty))]
    expected = np.linalg.lstsq(np.vstack([design, penalty]), targets, rcond=None)[0]
    assert_allclose(found.ravel(), expected, atol=1e-6)
