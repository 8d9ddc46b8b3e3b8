import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import median_abs_deviation

from sklearn_enr._backend import NUMPY
from sklearn_enr._enr.units import mean_units, median_units
from sklearn_enr._observations import Fold, Units, observe_entries, observe_tensor


def measured(X, robust):
    entries = observe_tensor(NUMPY, X).sample(Fold(0, 1))
    return (median_units if robust else mean_units)(entries, 1, X.shape[1])


def test_centres_and_spreads_match_numpy(rng):
    X = rng.standard_normal((2001, 3)) * [1e-200, 1, 1e200] + [0, 1e6, 0]
    plain, robust = measured(X, False), measured(X, True)
    assert_allclose(plain.centres, X.mean(axis=0))
    assert_allclose(plain.scales / [1e-200, 1, 1e200], (X / [1e-200, 1, 1e200]).std(axis=0), 1e-3)
    assert_allclose(robust.centres, np.median(X, axis=0))
    assert_allclose(robust.scales, median_abs_deviation(X, scale="normal"), 1e-2)


@pytest.mark.parametrize("robust", [False, True])
def test_a_variable_that_is_nearly_always_zero_is_not_inflated(robust):
    X = np.zeros((1000, 2))
    X[:5, 0] = 4
    units = measured(X, robust)
    assert 3.9 < units.scales[0] < 6
    assert units.scales[1] == 0


@pytest.mark.parametrize("mode", [None, 0, 1, 2, 3])
def test_observations_convert_to_units(mode, backend, rng):
    X = rng.standard_normal((5, 4, 3, 6))
    length = 1 if mode is None else X.shape[mode]
    units = Units(mode, rng.random(length), rng.random(length) + 0.1)
    shape = [-1 if j == mode else 1 for j in range(4)]
    expected = ((X - units.centres.reshape(shape)) / units.scales.reshape(shape)).clip(-2, 2)
    columns = [backend.send(column) for column in np.nonzero(X)]
    entries = observe_entries(backend, X.shape, columns, backend.send(X.ravel()))
    for data in (observe_tensor(backend, backend.send(X)), entries):
        converted = data.converted(units, np.dtype(float), 2.0)
        assert_allclose(converted.sample(Fold(0, 1)).values, expected.ravel())
