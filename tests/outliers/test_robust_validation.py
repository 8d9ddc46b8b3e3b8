import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_enr._backend import NUMPY
from sklearn_enr._enr.robust.validation import RobustValidationSet
from sklearn_enr._enr.units import robust_spread
from sklearn_enr._observations import Loss, observe_tensor
from sklearn_enr._validation import GapShape


def validation_of(X):
    data = observe_tensor(NUMPY, X)
    return RobustValidationSet.hold_out(data, GapShape((1,) * X.ndim), (False,) * X.ndim, 0)


@pytest.fixture
def validation(rng):
    return validation_of(rng.standard_normal((300, 200)))


def test_the_spread_is_a_normal_standard_deviation(rng):
    assert robust_spread(3 * rng.standard_normal(100_000)) == pytest.approx(3, rel=0.02)


def test_a_constant_background_does_not_make_the_spread_zero(rng):
    X = rng.standard_normal((300, 200)) * (rng.random((300, 200)) < 0.3)
    assert validation_of(X).variation == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("size", [100, 1e6])
def test_a_gain_is_the_same_among_outliers(size, validation, rng):
    noise, error = rng.standard_normal((2, len(validation.weights)))
    outliers = size * (rng.random(len(noise)) < 0.1)
    clean = validation.gain(noise, noise + error / 2)
    spoiled = validation.gain(noise + outliers, noise + outliers + error / 2)
    assert clean.mean > 5 * clean.error
    assert spoiled.mean == pytest.approx(clean.mean, rel=0.35)


def test_a_shift_towards_outliers_of_one_sign_is_a_loss(validation, rng):
    count = len(validation.weights)
    residuals = rng.standard_normal(count) + 100 * (rng.random(count) < 0.25)
    gain = validation.gain(residuals - 1, residuals)
    assert gain.mean < -5 * gain.error


def test_the_top_is_the_largest_value_below_any_gross_errors(rng):
    peaks = np.exp(2 * rng.standard_normal((300, 200)))
    assert validation_of(peaks).top > np.quantile(peaks, 0.995)
    far = rng.standard_normal((300, 200)) + 1e4 * (rng.random((300, 200)) < 0.1)
    assert 3 < validation_of(far).top < 6


def test_only_components_that_predict_are_confirmed(rng):
    left, right = rng.standard_normal((300, 5)), rng.standard_normal((200, 5))
    validation = validation_of(left[:, :2] @ right[:, :2].T + rng.standard_normal((300, 200)))
    left[:, 2:] *= 0.01
    (kept,) = validation.confirmed([[left, right]], Loss(3.0))
    assert_array_equal(kept[0], left[:, :2])
