from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft
from scipy.stats import ortho_group

from sklearn_enr._filling.fillers.field.basis import Basis
from sklearn_enr._filling.fillers.field.conditional import drop_spikes, first_guess, solve
from sklearn_enr._filling.fillers.field.preconditioners import Chain, by_chain

pytestmark = pytest.mark.usefixtures("either_kernels")


@pytest.mark.parametrize("shape", [(6,), (3, 5, 8), (2, 300)])
def test_solve_matches_the_dense_conditional_mean(backend, shape):
    rng = np.random.default_rng(0)
    vectors = ortho_group.rvs(shape[0], random_state=0).astype(np.float32)
    variances = np.exp(rng.uniform(-5, 1, shape)).astype(np.float32)
    cosines = [fft.dct(np.eye(n), axis=0, norm="ortho") for n in shape[1:]]
    matrix = reduce(np.kron, cosines, vectors.astype(float))
    covariance = matrix.T * variances.ravel() @ matrix

    values = rng.standard_normal((4, *shape), np.float32)
    gaps = rng.random(values.shape) < np.reshape([0, 0.3, 0.8, 1], (-1,) + (1,) * len(shape))
    sent = first_guess(backend.send(np.where(gaps, np.nan, values)), 1)
    basis = Basis.of([vectors], shape, backend)
    solve([sent], backend.send(gaps), basis, backend.send(variances), 500, 1e-12)
    filled = backend.fetch(sent)

    assert_array_equal(filled[~gaps], values[~gaps])
    for found, x, gap in zip(*(a.reshape(4, -1) for a in (filled, values, gaps)), strict=True):
        weights = np.linalg.solve(covariance[~gap][:, ~gap], x[~gap])
        assert_allclose(found[gap], covariance[gap][:, ~gap] @ weights, atol=1e-3)


def test_only_lone_spikes_are_dropped():
    gap = np.nan
    given, expected = zip(
        ([1, gap, 50, 1], [1, gap, gap, 1]),
        ([-50, 1, 1, 50], [gap, 1, 1, gap]),
        ([gap, 50, gap, gap], [gap, 50, gap, gap]),
        ([0, 50, gap, 50], [0, 50, gap, 50]),
        ([1, 5, 12, 4], [1, 5, 12, 4]),
        ([0, 7, 0, 0], [0, 7, 0, 0]),
        strict=True,
    )
    series, table = np.array(given), np.array(given)
    drop_spikes(series, 0)
    drop_spikes(table, 1)
    assert_array_equal(series, expected)
    assert_array_equal(table, given)


@pytest.mark.parametrize("shape", [(3, 40), (3, 12, 9), (3, 2, 7, 5)])
def test_a_chain_solves_its_own_precision_in_the_gaps(shape):
    rng = np.random.default_rng(0)
    gaps = rng.random(shape) < 0.6
    gaps[0] = True
    residual = rng.standard_normal(shape, np.float32) * gaps
    differences = np.diff(np.eye(shape[-1]), axis=0)
    precision = 0.3 * np.eye(shape[-1]) + 5 * differences.T @ differences
    found = by_chain(Chain(np.array(0.3), np.array(5.0)), gaps)(residual)

    assert not found[~gaps].any()
    assert_allclose((found @ precision)[gaps], residual[gaps], atol=1e-4)


def test_a_field_that_is_a_chain_is_solved_in_a_few_steps():
    rng = np.random.default_rng(0)
    roughness = 4 * np.sin(np.arange(2000) * np.pi / 4000) ** 2
    variances = (1 / (0.05 + 100 * roughness)).astype(np.float32)
    basis = Basis.of([], variances.shape)
    values = basis.inverse(rng.standard_normal((1, 2000), np.float32) * np.sqrt(variances))
    gaps = rng.random(values.shape) < 0.2
    gaps[0, 500:800] = True
    quick = np.where(gaps, 0, values)
    thorough = quick.copy()

    solve([quick], gaps, basis, variances, 4)
    solve([thorough], gaps, basis, variances, 300, use_chain=False)
    assert_allclose(quick, thorough, atol=1e-3)
