import numpy as np
import pytest
from sklearn.datasets import load_sample_image

from sklearn_enr import datasets
from sklearn_enr._observations import model_tensor
from sklearn_enr._outliers.background import Background, find_background


def background_of(X):
    return find_background(X, np.ones(1), [True] * X.ndim)


@pytest.mark.parametrize("shape, mode", [((9, 7), 1), ((6, 7, 5), 1), ((6, 7, 5, 3), 0)])
def test_the_cp_form_is_the_same_tensor(shape, mode, rng):
    steps = np.linalg.qr(rng.standard_normal((shape[mode], 2)))[0]
    frames = rng.standard_normal((np.prod(shape) // shape[mode], 2))
    tensor = model_tensor(Background(mode, steps, frames, 0.0).factors(shape))
    assert np.allclose(np.moveaxis(tensor, mode, 0).reshape(shape[mode], -1), steps @ frames.T)


def test_clumps_cover_an_object_and_its_rim_but_no_lone_outlier():
    values = np.zeros((5, 12, 12))
    values[2, 4:7, 4:7] = values[0, 10, 10] = 9
    found = Background(0, np.zeros((5, 1)), np.zeros((144, 1)), 1.0).clumps(values)
    assert found[2, 3:8, 4:7].all()
    assert found[2, 4:7, 3:8].all()
    assert found.sum() == 21


def test_scattered_outliers_are_no_clumps(rng):
    frames = rng.random((30, 40)) + 0.01 * rng.standard_normal((50, 30, 40))
    assert background_of(frames + (rng.random(frames.shape) < 0.2)) is None


def test_pictures_and_plain_tensors_have_no_background():
    for name in ("china.jpg", "flower.jpg"):
        assert background_of(load_sample_image(name)[::2, ::2] / 255) is None
    assert background_of(datasets.make_corrupted((30, 30, 30), 2, random_state=0)[0]) is None


def test_a_narrow_peak_in_every_spectrum_is_no_clump(rng):
    grid = np.linspace(0, 1, 300)
    peak = np.exp(-(((grid - 0.5) / 0.01) ** 2))
    spectra = rng.uniform(1, 2, (80, 1)) * grid + rng.uniform(0, 3, (80, 1)) * peak
    assert background_of(spectra + 0.01 * rng.standard_normal(spectra.shape)) is None


def test_one_long_series_has_no_background(rng):
    values = rng.normal(size=(23_000, 1)).cumsum(0)
    assert find_background(values, np.ones(1), [True, False]) is None
