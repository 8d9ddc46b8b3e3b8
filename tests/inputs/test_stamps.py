"""Dates as they are recorded: uneven, unsorted, repeated or stray. And gaps too long to fill."""

import datetime

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter
from sklearn_enr._inputs.labels.grid import Grid, usual_step
from sklearn_enr._inputs.labels.stamps import read_stamps, seconds_between, seconds_of

HOURS = pd.date_range("2025-03-20", periods=600, freq="h", tz="Europe/Berlin")


def grid_of(index):
    stamps = read_stamps(index)
    return Grid.of(stamps, usual_step(seconds_between(stamps.times)))


def fill(X, **parameters):
    return ENRCompleter(random_state=0, **parameters).fit_transform(X)


@pytest.fixture
def frame(rng):
    values = np.sin(np.arange(600)[:, None] / [9, 14, 23]) + rng.normal(0, 0.01, (600, 3))
    return pd.DataFrame(np.where(rng.random(values.shape) < 0.2, np.nan, values), HOURS)


@pytest.mark.parametrize("freq", ["ms", "7min", "h", "D", "W", "MS", "QE", "YS"])
def test_absent_rows_get_their_steps(freq):
    kept = np.r_[0:20, 23:40, 41:60]
    assert_array_equal(grid_of(pd.date_range("1990", periods=60, freq=freq)[kept]).places, kept)


def test_jitter_does_not_add_up(rng):
    grid = grid_of(HOURS + pd.to_timedelta(rng.uniform(-20, 20, 600), "s"))
    assert_array_equal(grid.places, np.arange(600))
    assert grid.clock.step == pytest.approx(3600, abs=0.1)


def test_a_stray_date_builds_no_huge_grid(frame):
    stray = pd.DataFrame(0.0, [pd.Timestamp("1970", tz="Europe/Berlin")], frame.columns)
    assert len(grid_of((given := pd.concat([stray, frame])).index).clock.local) < 900
    assert abs(fill(given)[1:] - fill(frame)).mean(axis=None) < 0.003


def test_rows_come_back_in_the_callers_order(frame):
    model = ENRCompleter(random_state=0).fit(shuffled := frame.sample(frac=1, random_state=0))
    clean = ENRCompleter(random_state=0).fit(frame)
    pd.testing.assert_frame_equal(
        model.transform(shuffled), clean.transform(frame).loc[shuffled.index]
    )
    assert_allclose(
        model.reconstruct(), clean.reconstruct()[frame.index.get_indexer(shuffled.index)]
    )
    assert model.cp_.shape == frame.shape
    assert_allclose(np.linalg.norm(model.cp_.factors[0], axis=0), 1)


def test_a_repeated_hour_keeps_both_of_its_values(frame):
    given = pd.concat([frame, frame[100:101].fillna(0) + 0.02])
    pd.testing.assert_frame_equal(fill(given).where(given.notna().to_numpy()), given)


def test_uneven_stamps_beat_interpolation_by_row(rng):
    hours = np.cumsum(rng.choice([1, 2, 12], 800, p=[0.6, 0.3, 0.1]))
    truth = np.sin(hours[:, None] / [30, 47])
    X = pd.DataFrame(
        np.where(rng.random(truth.shape) < 0.2, np.nan, truth), pd.to_timedelta(hours, "h")
    )
    errors = [abs(each - truth).mean(axis=None) for each in (fill(X), fill(X, keys=None))]
    assert errors[0] < errors[1] / 4


def test_the_dates_of_a_cube(frame):
    xr = pytest.importorskip("xarray")
    kept = np.r_[0:200, 230:600]
    whole = xr.DataArray(frame.T.to_numpy(), {"time": HOURS.tz_localize(None)}, ("site", "time"))
    whole["time"] = pd.date_range("2025", periods=600, freq="h")
    model = ENRCompleter(random_state=0).fit(part := whole[:, kept[::-1]])
    assert "600 steps of 1:00:00" in model.summary()
    assert model.cp_.shape == part.shape
    truth = np.sin(kept[::-1] / np.array([[9], [14], [23]]))
    assert abs(model.transform(part) - truth).mean() < 0.02


def test_dates_beside_a_plain_table_do_no_harm(rng):
    truth = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 6)) + rng.normal(0, 0.2, (400, 6))
    X = pd.DataFrame(np.where(rng.random(truth.shape) < 0.2, np.nan, truth))
    dated = X.set_axis(pd.Timestamp("2020") + pd.to_timedelta(rng.permutation(900)[:400], "D"))
    errors = [abs(fill(each).to_numpy() - truth).mean() for each in (dated, X)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize(
    "limit", [6, "6h", "360 minutes", datetime.timedelta(hours=6), pd.Timedelta("6h")]
)
def test_a_longer_gap_is_left_whole(limit, frame):
    X = frame.interpolate(limit_direction="both")
    X.iloc[:7, 0] = X.iloc[100:106, 0] = X.iloc[200:207, 1] = X.iloc[300:303, 2] = np.nan
    X = X.drop(X.index[303:307])  # These absent rows make the last gap seven hours long.
    model = ENRCompleter(max_gap=limit, random_state=0).fit(X)
    expected = X.isna()
    expected.iloc[100:106, 0] = False
    for result in (model.transform(X), *model.predict_interval(X), *model.sample_fills(X, 2)):
        assert_array_equal(result.isna(), expected)


def test_a_series_that_was_never_observed_stays_empty(backend, rng):
    cube = np.sin(np.arange(40) / 5)[:, None, None] + rng.normal(0, 0.1, (40, 5, 4))
    cube[:, 1, 2] = cube[7, 0, 0] = np.nan
    result = backend.fetch(fill(backend.send(cube), max_gap=100, smooth_modes=(0,)))
    assert np.isnan(result).sum() == np.isnan(result[:, 1, 2]).sum() == 40


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"max_gap": 3}, "needs an ordered mode"),
        ({"max_gap": "6h", "smooth_modes": (0,)}, "no dates along mode 0"),
        ({"max_gap": -1}, "max_gap must be"),
        ({"max_gap": "1m"}, "max_gap must be"),
        ({"max_gap": 2.5}, "max_gap must be"),
    ],
)
def test_max_gap_refusals(parameters, message, small):
    with pytest.raises(ValueError, match=message):
        ENRCompleter(**parameters, random_state=0).fit(small[0])


@pytest.mark.parametrize(
    "text", ["1h30min", "0 days 06:00:00", "30s", "1.5h", "90min", "2 days", "3D", "1W", "250ms"]
)
def test_durations_against_pandas(text):
    assert seconds_of(text) == pd.Timedelta(text).total_seconds()


@pytest.mark.parametrize(
    ("form", "freq"),
    [
        ("%y-%m-%d", "D"),
        ("%y/%m/%d %H:%M", "7h"),
        ("%YM%m", "MS"),
        ("%Y-M%m", "MS"),
        ("%d/%m/%y", "B"),
    ],
)
@pytest.mark.parametrize("count", [20, 400])
def test_more_forms_of_text(form, freq, count):
    dates = pd.date_range("2020-03-01", periods=count, freq=freq)
    assert_array_equal(read_stamps(dates.strftime(form)).times, dates)


def test_a_short_year_at_the_end_is_not_in_doubt():
    assert not read_stamps(pd.date_range("2024", periods=31).strftime("%d/%m/%y")).other_form


@pytest.mark.parametrize(
    ("text", "in_utc"),
    [
        ("2024-06-01 12:00:00 GMT+0200", "10:00"),
        ("2024-06-01 12:00 UTC-05:30", "17:30"),
        ("01-JUN-2024 12:00 PM GMT+2", "10:00"),
        ("Sat Jun 01 2024 12:00:00 GMT+0200 (Central European Summer Time)", "10:00"),
    ],
)
def test_an_offset_after_a_zones_name_keeps_its_sign(text, in_utc):
    assert read_stamps(pd.Series([text])).times[0] == np.datetime64(f"2024-06-01T{in_utc}")


@pytest.mark.parametrize("name", ["CEST", "CET", "UTC"])
def test_a_fixed_offset_is_found_again_whatever_its_name(name):
    polars = pytest.importorskip("polars")
    fitted = read_stamps(HOURS.tz_convert(datetime.timezone(datetime.timedelta(hours=2), name)))
    for later in (HOURS, nw.from_native(polars.from_pandas(HOURS), series_only=True)):
        assert_array_equal(read_stamps(later, zone=fitted.zone).local, fitted.local)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_column_of_durations_can_order_the_rows(library):
    steps = np.random.default_rng(0).permutation(100)
    columns = {"elapsed": steps.astype("m8[h]").astype("m8[us]"), "level": np.sin(steps / 9)}
    table = nw.from_dict(columns, backend=pytest.importorskip(library)).to_native()
    assert ENRCompleter(random_state=0).fit(table).chosen_params_["keys"] == ["elapsed"]


def test_rows_stamped_1970_are_filled_alike_in_a_column_an_index_and_a_dimension():
    truth = np.sin(np.arange(200) / 15)
    is_reset = np.arange(200) % 40 == 20
    times = np.where(is_reset, np.arange(200), 1_700_000_000 + 300 * np.arange(200))
    table = pd.DataFrame({"time": times.astype("M8[s]"), "x": np.where(is_reset, np.nan, truth)})
    for given in (table, table.set_index("time"), table.set_index("time").to_xarray()):
        assert_allclose(ENRCompleter(random_state=0).fit_transform(given).x, truth, atol=0.05)


@pytest.mark.parametrize("day", ["31/12", "01/01"])
def test_one_date_a_year_is_not_read_as_the_days_of_a_month(day):
    stamps = read_stamps(pd.Series([f"{day}/{year:02}" for year in range(5, 24)]))
    assert stamps.times.astype("M8[Y]").astype(int).tolist() == list(range(35, 54))
    assert not stamps.other_form
