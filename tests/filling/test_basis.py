import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft
from scipy.stats import ortho_group

from sklearn_enr._filling.fillers.field.basis import (
    Basis,
    from_samples,
    modes_with_basis,
    padded,
    to_samples,
)


@pytest.mark.parametrize(
    "shape, ordered, n_observed, expected",
    [
        ((150, 4), (False, False), 500, [1]),
        ((150, 4), (True, False), 500, [1, 0]),
        ((10, 40), (False, False), 400, []),
        ((10**5, 500), (False, False), 10**7, []),
        ((4, 300, 20, 3), (False, True, True, False), 10**4, [3, 2, 1]),
        ((1, 50, 1), (True, True, False), 50, [1]),
    ],
)
def test_modes_with_basis(shape, ordered, n_observed, expected):
    assert modes_with_basis(shape, ordered, n_observed) == expected


def test_samples_round_trip_through_padding():
    values = np.random.default_rng(0).random((3, 131, 2, 5), np.float32)
    samples = padded(to_samples(values, [3, 1]), 1)
    assert samples.shape == (6, 5, 135)
    assert np.isnan(samples[..., 131:]).all()
    assert_array_equal(samples[3, :, :131], values[1, :, 1].T)
    assert_array_equal(from_samples(samples, [3, 1], values.shape), values)


@pytest.mark.parametrize("shape", [(3, 7, 10), (3, 7, 400), (3, 300, 320)])
def test_transforms_match_scipy(backend, shape):
    samples = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    vectors = ortho_group.rvs(3, random_state=0).astype(np.float32)
    expected = np.einsum("ab,sbij->saij", vectors, fft.dctn(samples, axes=(2, 3), norm="ortho"))
    basis = Basis.of([vectors], shape, backend)
    coefficients = backend.send(expected.astype(np.float32))
    assert_allclose(backend.fetch(basis.forward(backend.send(samples))), expected, atol=1e-5)
    assert_allclose(backend.fetch(basis.inverse(coefficients)), samples, atol=1e-5)
