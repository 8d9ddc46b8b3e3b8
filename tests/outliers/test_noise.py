import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.stats import norm

from sklearn_enr._enr.robust.noise import NoiseSpread, outlier_boundary
from sklearn_enr._observations import Entries, Units
from sklearn_enr._outliers.stuck_runs import StuckRuns


@pytest.mark.parametrize("share, width", [(0.02, 30), (0.1, 10), (0.5, 10), (0.3, 100)])
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_boundary_is_where_the_true_densities_cross(share, width, unit, rng):
    residuals = rng.standard_normal(20_000) * np.where(rng.random(20_000) < share, width, 1)
    crossing = brentq(lambda r: (1 - share) * norm.pdf(r) - share * norm.pdf(r, 0, width), 0, 9)
    assert outlier_boundary(unit * residuals) / unit == pytest.approx(crossing, rel=0.15)


def test_plain_noise_lies_within_the_boundary(rng):
    residuals = rng.standard_normal(20_000)
    assert np.mean(abs(residuals) > outlier_boundary(residuals)) < 1e-3


def test_exact_residuals_have_a_boundary_of_zero():
    assert outlier_boundary(np.array([0.0, 0, 0, 5])) == 0


def test_the_spread_of_additive_and_proportional_noise(rng):
    fitted = rng.uniform(0, 10, (5000, 2))
    spread = np.hypot([0.2, 0.1], [0, 0.04] * fitted)
    values = fitted + spread * rng.standard_normal(fitted.shape)
    values += 20 * (rng.random(fitted.shape) < 0.1)
    entries = Entries(np.argwhere(np.ones(fitted.shape)), values.ravel(), np.ones(values.size))
    found = NoiseSpread.of(entries, fitted.ravel(), Units(1, np.zeros(2), np.ones(2)))
    assert_allclose(found.at(fitted), np.maximum(spread, 0.7 * np.median(spread)), rtol=0.15)


@pytest.mark.parametrize("time", [0, 1])
def test_stuck_runs_but_not_dry_spells_or_blackouts(time, rng):
    values = rng.standard_normal((3000, 2, 4))
    values[..., 0] *= (rng.random((100, 2)) < 0.3).repeat(30, axis=0)
    values[100:140, 0, 2], values[500:540], values[700:760, 1, 3] = 1.5, 2.5, np.nan
    expected = np.zeros(values.shape, bool)
    expected[100:140, 0, 2] = True
    values, expected = np.moveaxis(values, 0, time), np.moveaxis(expected, 0, time)
    assert_array_equal(StuckRuns.of(values, time, 2).find(values), expected)
