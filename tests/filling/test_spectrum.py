import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_enr._filling.fillers.field.spectrum import fit_profile, fit_spectrum, table_edges


def fitted(truth, n_samples):
    power = truth * np.random.default_rng(0).chisquare(n_samples, truth.shape)
    edges = table_edges(truth.shape, n_samples * truth.size)
    return fit_spectrum(power, np.full(truth.shape, float(n_samples)), edges)


def two_time_scales():
    return 0.05 + 1 / (1 + (np.arange(600) / np.array([[10], [150]])) ** 2)


@pytest.mark.parametrize("shape", [(2,), (7, 17400), (3, 256, 256), (400, 2), (2, 2, 2, 2, 2)])
@pytest.mark.parametrize("n_observed", [1, 100, 10**4, 10**8])
def test_edges_cover_each_axis(shape, n_observed):
    for n, edges in zip(shape, table_edges(shape, n_observed), strict=True):
        assert (edges[0], edges[-1]) == (0, n)
        assert (np.diff(edges) > 0).all()


def test_a_profile_keeps_a_line_and_smooths_the_noise():
    power = np.random.default_rng(0).chisquare(5, 1000)
    power[333] = 500
    profile = fit_profile(power, np.full(1000, 5.0))
    assert profile[333] > 50
    assert np.median(abs(profile - 1)) < 0.1
    assert len(np.unique(profile)) < 20


def test_a_spectrum_need_not_be_separable():
    truth = two_time_scales()
    assert abs(np.log(fitted(truth, 20).variances(truth.shape) / truth)).mean() < 0.12


@pytest.mark.parametrize("length", [1, 7, 200, 601, 1800])
def test_another_length_gets_the_mean_over_each_band(length):
    spectrum = fitted(two_time_scales(), 20)
    fine = np.repeat(spectrum.variances((2, 600)).astype(float), length, 1)
    assert_allclose(spectrum.variances((2, length)), fine.reshape(2, length, 600).mean(2), 1e-5)
