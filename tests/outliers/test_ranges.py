"""A value that is absurd for its variable is always flagged, and a long tail is not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sensors import drift

from sklearn_enr import ENRRobustPCA
from sklearn_enr._observations import Entries
from sklearn_enr._outliers.ranges import Ranges


def ranges_of(X):
    seen = ~np.isnan(X)
    return Ranges.of(Entries(np.argwhere(seen), X[seen], np.ones(seen.sum())), 1, X.shape[1])


def columns(rng, n_rows=400):
    """Normal, skewed, nearly always zero, a rare flag, and codes."""
    showers = rng.exponential(2, n_rows).round(1) * (rng.random(n_rows) < 0.15)
    flags = np.arange(n_rows) == 7
    codes = rng.choice([1, 2, 3, 90], n_rows, p=[0.5, 0.3, 0.18, 0.02])
    return np.c_[rng.normal(50, 5, n_rows), rng.gamma(0.7, 9, n_rows), showers, flags, codes]


@pytest.mark.parametrize("seed", range(5))
def test_what_lies_two_ranges_out_is_absurd_and_nothing_else(seed):
    rng = np.random.default_rng(seed)
    X = columns(rng)
    bad = rng.random(X.shape) < 0.01
    bad[:, 3] = False
    distances = np.ptp(X, axis=0) * rng.uniform(2, 10, X.shape)
    wrong = np.where(rng.random(X.shape) < 0.5, X.max(0) + distances, X.min(0) - distances)
    bad[:, 4] &= np.cumsum(bad[:, 4]) < 4  # Many more would make the codes a measurement.
    X = np.where(bad, wrong, X)
    ranges = ranges_of(X)
    assert_array_equal(ranges.absurd(X), bad)
    assert_array_equal(np.sign(ranges.excess(X)), bad * np.sign(X - np.median(X, axis=0)))
    assert ranges.holds_codes.tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("n_rows", [1, 2, 3, 5, 8, 12])
def test_a_few_sound_values_are_seldom_absurd(n_rows, rng):
    X = rng.normal(size=(n_rows, 1000))
    assert ranges_of(X).absurd(X).mean() < 0.002


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_what_is_absurd_for_a_constant_does_not_depend_on_its_unit(unit):
    ranges = ranges_of(np.full((100, 1), 2 * unit))
    later = unit * np.array([[0], [2], [3], [900]])
    assert ranges.absurd(later).ravel().tolist() == [False, False, False, True]


def test_a_series_may_move_on_but_not_leap(rng):
    ranges = ranges_of(rng.normal(10, 1, (300, 4)))
    later = rng.normal(10, 1, (300, 4))
    later[100:200, 0] += 100 * np.hanning(100)  # A flood
    later[:, 1] += 30  # Another season
    later[100:200, 2] += 100
    later[:, 3] *= 1000
    absurd = ranges.following(later, (True, False)).absurd(later)
    assert absurd.sum(axis=0).tolist() == [0, 0, 100, 300]


@pytest.fixture(scope="module")
def sensors():
    rng = np.random.default_rng(0)
    X = 10 + drift((800, 1), 0.9, rng) + rng.normal(0, 0.2, (800, 3))
    return X, ENRRobustPCA(output="cleaned", random_state=0).fit(X)


@pytest.fixture(scope="module")
def waves():
    """Three sensors that move little beside their level, which the model does not subtract."""
    noise = np.random.default_rng(0).normal(0, 0.1, (400, 3))
    X = 10 + np.sin(np.arange(400) / 9)[:, None] + noise
    model = ENRRobustPCA(output="cleaned", standardize=None, random_state=0)
    return X, model.fit(X)


@pytest.mark.parametrize("length", [1, 2, 3, 4, 7, 40, 300])
def test_an_absurd_burst_of_any_length_is_flagged_and_replaced(length, sensors, rng):
    truth, model = sensors
    X = truth.copy()
    X[200 : 200 + length, 1] = rng.uniform(500, 2000, length)
    assert (model.outlier_scores(X)[200 : 200 + length, 1] > 4).all()
    assert abs(model.transform(X) - truth).max() < 2


@pytest.mark.parametrize("n_steps", [1, 5])
@pytest.mark.parametrize("reading", [np.nan, 13, -999])
def test_a_dead_sensor_in_a_short_batch_spoils_no_other(reading, n_steps, waves):
    truth, model = waves
    truth = truth[100 : 100 + n_steps]
    X = truth.copy()
    X[:, 1] = reading
    cleaned = model.transform(X)
    assert_array_equal(cleaned[:, [0, 2]], truth[:, [0, 2]])
    assert abs(cleaned - truth).max() < 0.5


def test_a_large_country_is_real(rng):
    sizes = np.r_[rng.uniform(1, 10, 59), 50]
    values = sizes[:, None] * np.exp(0.05 * drift((40, 60), 0.9, rng).T)
    years = pd.date_range("1980", periods=40, freq="YS")
    table = pd.DataFrame(values, pd.Index([f"c{k}" for k in range(60)], name="country"), years)
    long = table.rename_axis(columns="year").stack().rename("people").reset_index()
    model = ENRRobustPCA(keys=["country", "year"], random_state=0).fit(long)
    assert (abs(model.outlier_scores(long).people[long.country == "c59"]) > 4).mean() < 0.2
