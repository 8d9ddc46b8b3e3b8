import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr._filling.fillers.interpolation import distance_to_observed, interpolate

pytestmark = pytest.mark.usefixtures("either_kernels")


def holed(dtype=float):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((5, 9, 4)).astype(dtype)
    values[rng.random(values.shape) < 0.5] = np.nan
    values[:, 0, 0] = values[1, :, 1] = values[2, 2] = np.nan
    return np.asfortranarray(values)


def plain_interpolation(fibre):
    seen = np.flatnonzero(~np.isnan(fibre))
    return np.interp(np.arange(len(fibre)), seen, fibre[seen]) if len(seen) else fibre


def plain_distances(gaps):
    steps = abs(np.arange(len(gaps))[:, None] - np.flatnonzero(~gaps))
    return steps.astype(float).min(1, initial=np.inf)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mode", [0, 1, 2, -1])
def test_interpolation_matches_numpy(mode, dtype):
    values = holed(dtype)
    filled = interpolate(values, mode)
    assert filled.dtype == dtype
    assert_allclose(filled, np.apply_along_axis(plain_interpolation, mode, values), atol=1e-6)
    assert_array_equal(np.where(np.isnan(values), np.nan, filled), holed(dtype))


@pytest.mark.parametrize("mode", [0, 1, 2, -1])
def test_distances_match_brute_force(mode):
    gaps = np.isnan(holed())
    expected = np.apply_along_axis(plain_distances, mode, gaps)
    assert_array_equal(distance_to_observed(gaps, mode), expected)
