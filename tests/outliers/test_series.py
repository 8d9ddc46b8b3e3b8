"""Series: each entry is scored against a fill that did not see it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sklearn_enr import ENREnsemble, ENRRobustPCA, plotting
from sklearn_enr._filling.fillers.field import Field
from sklearn_enr._outliers import windows
from sklearn_enr._outliers.stuck_runs import StuckRuns


def weather(rng, steps=2400):
    """Five sensors that share fronts, and whose roughness comes and goes."""
    storms = np.exp(np.sin(np.arange(steps) / 60))[:, None]
    shocks = storms * (rng.normal(size=(steps, 1)) + 0.4 * rng.normal(size=(steps, 5)))
    return lfilter([1], [1, -0.95], shocks, axis=0)


@pytest.fixture(scope="module")
def model():
    return ENRRobustPCA(output="cleaned", random_state=0).fit(weather(np.random.default_rng(1)))


def flags(model, X):
    return np.asarray(model.decompose(X)[1]) != 0


def test_window_statistics_against_pandas(rng):
    values = np.where(rng.random((2, 40, 3)) < 0.2, np.nan, rng.normal(size=(2, 40, 3)))
    frame, whole = pd.DataFrame(values[1]), np.nan_to_num(values)
    before, after = windows.neighbours(values)
    assert_array_equal(before[1], frame.ffill().shift(1))
    assert_array_equal(after[1], frame.bfill().shift(-1))
    medians = pd.DataFrame(whole[1]).rolling(5, center=True).median()
    assert_allclose(windows.rolling_median(whole, 5)[1, 2:-2], medians[2:-2])
    assert_allclose(
        windows.quantile(values, 0.3)[0, 0], np.nanquantile(values, 0.3, (0, 1), method="nearest")
    )
    around = windows.mean_around(abs(whole), np.ones(whole.shape), 2)
    assert around[0, 10, 1] == pytest.approx((abs(whole[0, [8, 9, 11, 12], 1]).sum() + 1) / 5)


def test_leave_one_out_against_hiding_the_entry(rng):
    values = weather(rng, 120)[None] / 4
    field = Field.learn(values, (False, True, False), rng)
    found = field.leave_one_out(values)
    for cell in [(0, 30, 0), (0, 61, 4), (0, 90, 2)]:
        rest = values.copy()
        rest[cell] = np.nan
        assert found[cell] == pytest.approx(field.fill(rest)[cell], abs=0.02)


def test_clean_data_are_left_alone(model, rng):
    assert flags(model, weather(rng)).mean() < 0.002
    assert "rolling median" in model.summary() and "Flagged" in model.summary()


def test_faults_in_a_new_batch_are_flagged_and_replaced(model, rng):
    X, bad = (truth := weather(rng)).copy(), np.zeros((2400, 5), bool)
    bad[np.arange(50, 2400, 97), np.arange(25) % 5] = bad[700:740, 2] = bad[1500:1520, 4] = True
    X[bad] += 2.5 * truth.std()
    X[900:910, 1] = np.nan
    flagged, scores, cleaned = flags(model, X), model.outlier_scores(X), model.transform(X)
    assert flagged[bad].mean() > 0.95 and flagged[~bad].mean() < 0.005
    assert_array_equal(flagged, abs(scores) > 4)
    assert_array_equal(np.isnan(scores), np.isnan(X))
    assert_allclose((X - model.decompose(X)[1])[~np.isnan(X)], cleaned[~np.isnan(X)])
    assert abs(cleaned - truth)[bad & flagged].mean() < 0.3 * truth.std()
    assert_array_equal(pickle.loads(pickle.dumps(model)).outlier_scores(X), scores)
    ax = plotting.plot_series(model, X, np.s_[:, 2])
    assert [(p.get_x(), p.get_width()) for p in ax.patches] == [(700, 39)]


def test_a_cleaned_entry_does_not_depend_on_its_own_value(model, rng):
    first, second = (truth := weather(rng, 600)).copy(), truth.copy()
    first[300, 1], second[300, 1] = 1e3, -1e30
    assert model.transform(first)[300, 1] == pytest.approx(
        model.transform(second)[300, 1], abs=0.02
    )


@pytest.mark.parametrize("size", [15, 100])
@pytest.mark.parametrize("n_steps", [1, 3, 11, 12])
def test_a_batch_of_any_length_blames_the_faulty_series_alone(n_steps, size, model, rng):
    X = weather(rng)[280 : 280 + n_steps]
    X[0, 3] += size
    assert np.argwhere(flags(model, X)).tolist() == [[0, 3]]


def test_a_limit_is_not_stuck_but_a_frozen_or_dead_sensor_is(rng):
    X = weather(rng) + 100
    X[:, 0] = X[:, 0].clip(max=np.quantile(X[:, 0], 0.75))  # A tank that is often full
    X[1000:1060, 1], X[1500:1560, 2] = X[1000, 1], 0
    stuck = StuckRuns.of(X, 0, 1).find(X)
    assert stuck.sum(0).tolist() == [0, 60, 60, 0, 0]
    flagged = flags(ENRRobustPCA(random_state=0).fit(X), X)
    assert flagged[stuck].all() and flagged[:, 0].mean() < 0.02


@pytest.mark.parametrize("panels", [1, 4])
def test_nights_are_not_flagged(panels, rng):
    hours = np.arange(15 * 288) / 12
    sun = np.sin((hours - 6) * np.pi / 12).clip(0) * rng.uniform(0.5, 1, 15).repeat(288)
    X = sun[:, None] * rng.uniform(2, 8, panels) * rng.normal(1, 0.02, (len(sun), panels))
    assert flags(ENRRobustPCA(random_state=0).fit(X), X).mean() < 0.005


def test_a_season_shows_an_offset_in_a_lone_series(rng):
    days = np.sin(np.arange(3000) * np.pi / 12) * 3 + np.tile(rng.normal(size=24), 125)
    X = (days + rng.normal(0, 0.1, 3000))[:, None]
    X[1000:1030] += 2
    model = ENRRobustPCA(period={0: 24}, random_state=0).fit(X)
    assert model.period_ == {0: 24}
    assert flags(model, X)[1000:1030].mean() > 0.9
    with pytest.raises(ValueError, match="period=None"):
        ENRRobustPCA(period={0: 24}, outlier_alpha=1.0).fit(X)


@pytest.mark.parametrize("width", [12, 500])
def test_an_ensemble_has_bands_where_a_background_is_found(width, rng):
    X = rng.uniform(1, 9, width) + rng.normal(0, 0.05, (200, width))
    X[50:70, : width // 6] += 5
    ensemble = ENREnsemble(ENRRobustPCA(), 2, random_state=0).fit(X)
    assert ("a still background" in ensemble.estimators_[0].summary()) == (width == 500)
    lower, upper = ensemble.predict_interval(X)
    assert ((lower <= X) & (upper >= X))[100:].mean() > 0.8


def test_a_dead_column_is_cleaned_to_the_level_of_the_others(rng):
    X = np.c_[weather(rng, 400) + 1000, np.full(400, np.nan)]
    with pytest.warns(UserWarning):
        cleaned = ENRRobustPCA(output="cleaned", random_state=0).fit_transform(X)
    assert cleaned[:, -1].mean() == pytest.approx(1000, abs=10)


def test_a_warm_start_from_a_few_steps_learns_the_detectors_later(rng):
    X = pd.DataFrame(weather(rng, 600), pd.date_range("2025", periods=600, freq="h"))
    X.iloc[300:360, 1] = X.iloc[300, 1]
    model = ENRRobustPCA(warm_start=True, random_state=0).fit(X[:8]).fit(X)
    assert "stuck" in model.outlier_events(X)["kind"]


def test_a_series_with_a_trend_raises_no_alarm_in_short_batches(rng):
    X = pd.DataFrame(weather(rng, 600), pd.date_range("2025", periods=600, freq="h"))
    X[0] += np.arange(600) * 0.05
    model = ENRRobustPCA(random_state=0).fit(X[:400])
    batches = [X[start : start + 10] for start in range(500, 600, 10)]
    assert np.mean([abs(model.outlier_scores(batch)[0]) > 4 for batch in batches]) < 0.02
