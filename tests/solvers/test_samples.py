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
