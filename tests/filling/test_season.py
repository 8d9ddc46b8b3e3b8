"""Cycles: the fold, the proposals, and fills that follow the phase."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sklearn_enr import ENRCompleter, ENRRobustPCA
from sklearn_enr._filling.fillers.season import Cycle, fold, unfold
from sklearn_enr._search.blend.periods import autocorrelation, propose_periods

PROFILE = np.random.default_rng(1).normal(size=(24, 2)) * 3


def cyclic(hours, rng):
    """A rough daily shape, which no interpolation could guess, on a slow drift."""
    drift = rng.normal(0, 0.03, (len(hours), 2)).cumsum(0)
    return PROFILE[np.asarray(hours) % 24] + drift + rng.normal(0, 0.2, (len(hours), 2))


def with_outages(truth, length=20, every=170):
    steps = np.arange(len(truth))[:, None] + [0, 60]
    return np.where(steps % every >= every - length, np.nan, truth)


def error(filled, X, truth):
    return abs(np.asarray(filled) - truth)[np.isnan(np.asarray(X))].mean()


@pytest.fixture(scope="module")
def dated():
    index = pd.date_range("2025-01-01", periods=1507, freq="h", tz="Europe/Oslo")
    truth = cyclic(index.hour, np.random.default_rng(0))
    X = pd.DataFrame(with_outages(truth), index)
    return ENRCompleter(random_state=0).fit(X), X, truth


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_folding_is_a_padded_reshape(mode, rng):
    values = rng.normal(size=(7, 7, 7))
    folded, places = fold(values, mode, 2 + np.arange(7), 5)
    padded = np.pad(np.moveaxis(values, mode, 0), [(2, 1), (0, 0), (0, 0)], constant_values=np.nan)
    assert_array_equal(np.moveaxis(folded, (mode, mode + 1), (0, 1)), padded.reshape(2, 5, 7, 7))
    assert_array_equal(unfold(folded, mode, places), values)


def test_a_shared_slot_keeps_its_observation_and_empty_cycles_take_no_room():
    folded, _ = fold(np.array([1.0, np.nan, 2]), 0, np.array([0, 0, 10**9 + 1]), 2)
    assert_array_equal(folded, [[1, np.nan], [np.nan, 2]])


def test_the_seasonal_baseline_joins_the_same_phase():
    values = np.array([1.0, 10, np.nan, 20, 5, np.nan])
    assert_array_equal(Cycle(0, 2).between_cycles(values, None), [1, 10, 3, 20, 5, 20])


def test_autocorrelation_against_brute_force(rng):
    series = np.where(rng.random((3, 40)) < 0.3, np.nan, rng.normal(size=(3, 40)).cumsum(1))
    standard = (series.T - np.nanmean(series, 1)) / np.nanstd(series, 1)
    squares = [(standard[lag:] - standard[:-lag]) ** 2 for lag in range(1, 21)]
    found, pairs = autocorrelation(series)
    assert_allclose(found[1:], [1 - np.nanmean(each) / 2 for each in squares], atol=1e-9)
    assert_allclose(pairs[1:], [np.isfinite(each).sum() for each in squares])


@pytest.mark.parametrize("period", [7, 24, 50, 365])
def test_a_cycle_is_proposed_through_gaps_and_a_trend(period, rng):
    steps = np.arange(12 * period + 100)
    values = (
        np.sin(2 * np.pi * steps / period) + steps / len(steps) + rng.normal(0, 0.1, len(steps))
    )
    values[rng.random(len(steps)) < 0.3] = np.nan
    assert propose_periods(values[:, None], 0, None)[0] == pytest.approx(period, rel=0.005)


def test_a_week_is_proposed_beside_its_days(rng):
    hours = np.arange(24 * 7 * 12)
    values = np.sin(hours * np.pi / 12) * np.where(hours // 24 % 7 < 5, 1, 0.3)
    assert propose_periods((values + rng.normal(0, 0.1, len(hours)))[:, None], 0, None) == [24, 168]


def test_a_season_fills_long_gaps(dated):
    model, X, truth = dated
    assert model.period_ == {0: 24}
    assert model.cp_.shape == X.shape
    assert "seasonal interpolation" in model.summary()
    assert error(model.transform(X), X, truth) < 0.25
    twin = clone(model).set_params(**model.chosen_params_).fit(X)
    assert twin.period_ == {0: 24}
    assert error(twin.transform(X), X, truth) < 0.25
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(X), model.transform(X))


@pytest.mark.parametrize("start", ["2025-03-29 05:00", "2025-07-01 13:00", "2025-10-25 07:00"])
def test_a_short_later_block_follows_the_local_clock(start, dated, rng):
    index = pd.date_range(start, periods=36, freq="h", tz="Europe/Oslo")
    truth = cyclic(index.hour, rng)
    X = pd.DataFrame(truth.copy(), index)
    X.iloc[12:] = np.nan
    assert error(dated[0].transform(X), X, truth) < 1  # An hour off would give 3.


def test_without_dates_the_values_give_the_phase(dated, rng):
    truth = cyclic(np.arange(11, 35), rng) + 1
    X = np.where(np.arange(24)[:, None] < 14, truth, np.nan)
    model = ENRCompleter(smooth_modes=(0,), random_state=0).fit(dated[1].to_numpy())
    assert error(model.transform(X), X, truth) < 0.8


def test_the_time_mode_of_a_cube(rng):
    truth = np.array([cyclic(np.arange(500), rng) for _ in range(5)])
    X = np.array([with_outages(each, every=150 + 9 * k) for k, each in enumerate(truth)])
    model = ENRCompleter(period={1: 24}, random_state=0).fit(X)
    assert model.period_ == {1: 24}
    assert error(model.transform(X), X, truth) < 0.3
    assert_allclose(model.transform(X[2:3]), model.transform(X)[2:3], atol=1e-3)


def test_a_random_walk_has_no_period(rng):
    X = with_outages(rng.normal(size=(2000, 2)).cumsum(0))
    assert ENRCompleter(random_state=0).fit(X).period_ == {}


def test_a_numeric_alpha_switches_off_only_what_is_auto(dated):
    X = dated[1].to_numpy()
    assert ENRCompleter(alpha=1.0, smooth_modes=(0,), random_state=0).fit(X).period_ == {}
    assert ENRCompleter(alpha=1.0, period={0: 24}, random_state=0).fit(X).period_ == {0: 24}


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"period": 1}, "above 1"),
        ({"period": {3: 4}}, "modes from 0 to 2"),
        ({"period": "day"}, "period must be"),
        ({"period": 4}, r"Name the mode, as in period=\{0: 4\}"),
        ({"period": {1: 7}}, "two cycles"),
        ({"period": {0: 4}, "local": False}, "local='auto'"),
        ({"power_transform": "yes"}, "power_transform"),
    ],
)
def test_bad_parameters(parameters, message, small):
    with pytest.raises(ValueError, match=message):
        ENRCompleter(**parameters, random_state=0).fit(small[0])


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("scale, dtype", [(1e200, float), (1e-200, float), (1, np.float16)])
def test_any_size_and_precision(kind, scale, dtype, rng):
    X = (scale * with_outages(cyclic(np.arange(500), rng))).astype(dtype)
    model = kind(smooth_modes=(0,), random_state=0).fit(X)
    assert model.period_ == {0: 24}
    assert np.isfinite(model.transform(X)).all()
