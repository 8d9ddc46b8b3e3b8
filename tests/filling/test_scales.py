"""Angles, running totals, amounts and scales that change."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.base import clone

from sklearn_enr import ENRCompleter, ENREnsemble
from sklearn_enr._filling.scales.changing import line_errors
from sklearn_enr._filling.scales.series import SeriesGaps
from sklearn_enr._observations import Entries
from sklearn_enr._search.scales.amounts import total_factor
from sklearn_enr._search.scales.angles import find_dials


def wander(rng, shape, memory=0.95):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape), axis=0)


def with_gaps(truth, share=0.2):
    hidden = np.random.default_rng(1).random(truth.shape) < share
    if isinstance(truth, pd.DataFrame):
        return truth.mask(hidden)
    return np.where(hidden, np.nan, truth)


def arc(first, second, turn=360):
    return abs((first - second + turn / 2) % turn - turn / 2)


def station(steps, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "heat": 10 + wander(rng, steps) + rng.normal(0, 0.2, steps),
        "wind": (50 * wander(rng, steps) + rng.normal(0, 5, steps)) % 360,
        "meter": 1e4 + (rng.gamma(1, 2, steps) * (rng.random(steps) < 0.5)).cumsum(),
        "pressure": (2 + 0.05 * wander(rng, steps)) * np.repeat([1, 100], steps // 2),
    }
    return pd.DataFrame(columns, pd.date_range("2024", periods=steps, freq="h"))


@pytest.fixture(scope="module")
def fitted():
    truth = station(800)
    X = with_gaps(truth)
    return ENRCompleter(random_state=0).fit(X), X, truth


def test_each_variable_gets_its_scale(fitted):
    model, X, _ = fitted
    for line in ("an angle: wind", "a running total: meter", "a scale that changes: pressure"):
        assert line in model.summary()
    assert model.chosen_params_["power_transform"] == ["angle", "changing", "total"]
    twin = clone(model).set_params(**model.chosen_params_).fit(X)
    assert twin.chosen_params_["power_transform"] == ["angle", "changing", "total"]
    assert pickle.loads(pickle.dumps(model)).transform(X).equals(model.transform(X))


@pytest.mark.parametrize("asked", [False, ["total"]])
def test_scales_can_be_switched_off(fitted, asked):
    model = ENRCompleter(power_transform=asked, random_state=0).fit(fitted[1])
    assert model.chosen_params_["power_transform"] == asked


@pytest.mark.parametrize("asked", ["angle", ["angles"], [["root"]], 1, None])
def test_an_unknown_scale_is_refused(fitted, asked):
    with pytest.raises(ValueError, match="power_transform"):
        ENRCompleter(power_transform=asked).fit(fitted[1])


@pytest.mark.parametrize("in_ensemble", [False, True])
def test_a_later_batch_keeps_the_scales(fitted, in_ensemble):
    model, fitted_on, _ = fitted
    if in_ensemble:
        model = ENREnsemble(ENRCompleter(), 2, random_state=0).fit(fitted_on)
    truth = station(1000, seed=5).shift(800, freq="h")
    truth["meter"] += 800
    X = with_gaps(truth)
    gaps = X.isna()
    fills = model.transform(X)
    lower, upper = model.predict_interval(X)
    draws = model.sample_fills(X, 4, random_state=0)
    assert fills[~gaps].equals(X)
    assert ((lower <= fills) & (fills <= upper)).all(axis=None)
    for table in (fills, *draws):
        assert table.wind.between(0, 360).all()
    for table in (fills, lower, upper, *draws):
        assert table.meter.is_monotonic_increasing

    last_seen = X.ffill().bfill()
    assert arc(fills.wind, truth.wind).mean() < 0.9 * arc(last_seen.wind, truth.wind).mean()
    assert arc(draws[0].wind, truth.wind)[gaps.wind].mean() < 20
    assert lower.wind.min() < 0 and upper.wind.max() > 360
    covered = (lower <= truth) & (truth <= upper)
    covered["wind"] = (truth.wind - lower.wind) % 360 <= upper.wind - lower.wind
    assert covered[gaps].astype(float).mean()[["wind", "meter", "pressure"]].min() > 0.8
    for table in (fills, draws[0]):
        assert abs(table.pressure / truth.pressure - 1)[:490].max() < 0.1


def test_a_meter_may_be_reset_within_a_gap(fitted):
    model, X, truth = fitted
    meter = truth.meter.to_numpy().copy()
    meter[400:] -= meter[400]
    later = X.assign(meter=np.where(X.meter.isna(), np.nan, meter))
    later.iloc[397:404, 2] = np.nan
    for table in (model.transform(later), *model.sample_fills(later, 2, random_state=0)):
        assert (table.meter.diff() < 0).sum() == 1
        assert not table.meter.between(1000, 9000).any()
    lower, upper = model.predict_interval(later)
    assert ((lower.meter <= meter) & (meter <= upper.meter + 20))[397:404].all()


def test_dated_rows_may_come_in_any_order(fitted):
    model, X, _ = fitted
    for rows in (X[::-1], X.sample(frac=1, random_state=0)):
        assert model.transform(rows).sort_index().meter.is_monotonic_increasing


def test_undated_rows_out_of_order_are_not_held_between_their_neighbours():
    rng = np.random.default_rng(0)
    meter = rng.gamma(2, 1, 400).cumsum()
    truth = np.c_[meter, meter / 1000 + rng.normal(0, 0.002, 400), wander(rng, 400)]
    X = with_gaps(truth, 0.1)
    model = ENRCompleter(random_state=0).fit(X)
    assert "running total: position 0" in model.summary()
    order = rng.permutation(400)
    errors = abs(model.transform(X[order]) - truth[order])[np.isnan(X[order, 0]), 0]
    assert np.median(errors) < 20


@pytest.mark.parametrize(("n_falls", "is_total"), [(3, True), (30, False)])
def test_a_series_that_often_falls_is_no_total(n_falls, is_total):
    rng = np.random.default_rng(0)
    steps = rng.gamma(1, 1, 400)
    steps[rng.choice(400, n_falls, replace=False)] = -5
    X = with_gaps(np.c_[100 + steps.cumsum(), wander(rng, 400)], 0.1)
    assert ("running total" in ENRCompleter(random_state=0).fit(X).summary()) == is_total


def test_a_panel_has_scales_at_new_sites_too():
    truth = pd.concat({site: station(200, site) for site in range(5)}, names=["site", "time"])
    X = with_gaps(truth.drop(columns="pressure"))
    fills = ENRCompleter(random_state=0).fit(X.loc[:2]).transform(X.loc[2:])
    assert (fills.meter.groupby("site").diff().dropna() >= 0).all()
    assert arc(fills.wind, truth.wind.loc[2:])[X.wind.loc[2:].isna()].mean() < 16


def test_an_array_has_scales_along_its_mode_of_variables():
    truth = np.stack([station(200, site).to_numpy().T[:3] for site in range(4)])
    X = with_gaps(truth)
    fills = ENRCompleter(random_state=0).fit_transform(X)
    assert (np.diff(fills[:, 2]) >= 0).all()
    assert arc(fills, truth)[:, 1][np.isnan(X[:, 1])].mean() < 16


@pytest.mark.parametrize("is_angle", [True, False])
def test_a_table_of_rows_takes_an_angle_only_if_it_goes_round(is_angle):
    rng = np.random.default_rng(0)
    cause = rng.uniform(-1, 1, 500)
    noisy = cause + rng.normal(0, 0.1, 500)
    column = (np.pi * noisy) % (2 * np.pi) if is_angle else np.pi * (1 + np.sin(noisy * np.pi / 2))
    # Across this cause's middle the angle wraps, and with some noise nothing says on which side.
    truth = np.c_[cause**3 + rng.normal(0, 0.03, 500), column, rng.normal(size=500)]
    X = truth.copy()
    X[::4, 1] = np.nan
    model = ENRCompleter(random_state=0).fit(X)
    assert ("an angle: position 1" in model.summary()) == is_angle
    for table in (model.transform(X), *model.sample_fills(X, 2, random_state=0)):
        assert np.median(arc(table, truth, 2 * np.pi)[::4, 1]) < 0.7
        assert not is_angle or ((table[:, 1] >= 0) & (table[:, 1] <= 2 * np.pi)).all()


@pytest.mark.parametrize(
    ("values", "dial"),
    [
        (np.linspace(0, 360, 200), (0, 360)),
        (np.arange(200) % 8 * 45.0, (0, 360)),
        (np.linspace(-180, 180, 200), (-180, 360)),
        (np.linspace(0, 6.2832, 200), (0, 2 * np.pi)),
        (np.linspace(-3.14, 3.14, 200), (-np.pi, 2 * np.pi)),
        (np.linspace(0, 365, 200), (0, 0)),
        (np.linspace(0, 310, 200), (0, 0)),
        (np.linspace(50, 360, 200), (0, 0)),
        (np.linspace(0, 500, 200).clip(0, 360), (0, 0)),
        (np.arange(200) % 7.0, (0, 0)),
    ],
)
def test_only_values_that_fill_a_dial_propose_it(values, dial):
    entries = Entries(np.zeros((200, 2), int), values, np.ones(200))
    assert_allclose(np.ravel(find_dials(entries, None, 1)), dial)


def test_fills_of_rain_add_up_and_its_draws_are_not_raised():
    rng = np.random.default_rng(0)
    truth = (rng.normal(size=(2000, 1)) + rng.normal(0, 0.6, (2000, 6))).clip(0) ** 3
    X = with_gaps(truth)
    gaps = np.isnan(X)
    model = ENRCompleter(power_transform=True, random_state=0).fit(X)
    fills = model.transform(X)
    assert "an amount that adds up" in model.summary()
    assert fills[gaps].sum() / truth[gaps].sum() == pytest.approx(1, abs=0.12)
    assert np.median(fills[gaps & (truth == 0)]) < 0.01
    drawn = np.mean(model.sample_fills(X, 5, random_state=0), axis=0)
    assert drawn[gaps].sum() / truth[gaps].sum() == pytest.approx(1, abs=0.15)
    lower, upper = model.predict_interval(X, coverage=0.2)
    assert ((lower <= fills) & (fills <= upper)).all()


def test_a_factor_is_trusted_as_far_as_its_error_allows(rng):
    truth = rng.gamma(1, 1, 10_000)
    groups = np.arange(10_000)
    assert total_factor(truth, np.full(10_000, 0.5), groups) == pytest.approx(2, rel=0.03)
    assert total_factor(truth, np.full(10_000, 0.01), groups) == 3
    assert total_factor(truth, np.zeros(10_000), groups) == 1
    assert total_factor(np.array([0, 0, 5.0]), np.ones(3), groups[:3]) == 1


def test_running_maxima_agree_with_a_loop(rng):
    values = np.where(rng.random((5, 40)) < 0.7, np.nan, 0)
    noise = rng.normal(size=values.shape)
    expected = noise.copy()
    for row, step in np.argwhere(np.isnan(values[:, 1:]) & np.isnan(values[:, :-1])):
        expected[row, step + 1] = max(expected[row, step], noise[row, step + 1])
    series = SeriesGaps(values, 1)
    assert_array_equal(series.with_gaps(noise, series.running_max(series.at_gaps(noise))), expected)


def test_two_quiet_nights_say_nothing_of_the_day_between_them(rng):
    by_day = np.arange(300) % 60 >= 20
    values = rng.normal(size=(300, 1)) * np.where(by_day, 100, 0.1)[:, None]
    values[138:182] = np.nan
    values[250] = np.nan
    errors = line_errors(values, 0)
    assert errors[160] > 100
    assert errors[250] < 1


def test_a_long_gap_may_hide_a_meters_daily_reset(rng):
    hours = np.arange(24 * 30)
    sun = np.sin((hours % 24 - 6) / 12 * np.pi).clip(0).round(6)
    truth = (sun.reshape(-1, 24) * rng.uniform(9, 10, (30, 1))).cumsum(axis=1).reshape(-1, 1)
    truth = pd.DataFrame(truth, pd.date_range("2025", periods=720, freq="h"), ["meter"])
    truth["sun"] = 100 * sun + rng.normal(size=720)
    model = ENRCompleter(random_state=0).fit(truth.mask(rng.random(truth.shape) < 0.08))
    assert "running total" in model.summary()
    given = truth.copy()
    given.iloc[83:109, 0] = np.nan
    assert abs(model.transform(given) - truth).iloc[83:109, 0].mean() < 8


@pytest.mark.parametrize("kind", ["pump", "switch", "north", "compass"])
def test_an_on_off_load_is_no_angle_but_a_steady_direction_is(kind, rng):
    is_on = rng.random(500) < 0.5
    values = {
        "pump": np.where(is_on, rng.normal(340, 4, 500), abs(rng.normal(0, 2, 500))),
        "switch": 340.0 * is_on,
        "north": rng.normal(-10, 15, 500) % 360,
        "compass": rng.choice([315.0, 0, 45], 500),
    }[kind]
    entries = Entries(np.zeros((500, 2), int), values, np.ones(500))
    assert find_dials(entries, None, 1)[1] == [360 * (kind in ("north", "compass"))]


@pytest.mark.parametrize("n_series", [1, 2])
def test_a_direction_needs_no_other_variable_beside_it(n_series, rng):
    truth = 15 * wander(rng, (1000, n_series)) % 360
    X = with_gaps(truth)
    filled = ENRCompleter(random_state=0).fit_transform(X)
    # A step has a deviation of under 5 degrees. A line across north would err by about 180.
    assert arc(filled, truth)[np.isnan(X)].mean() < 5
