"""A model that is kept running: its remembered rows, and sensors that come and go."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import sensors
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENRRobustPCA
from sklearn_enr._fitted.stream import DatedStream, recent

# Days of history, and the steps that are remembered here, so that a few more days cause a refit.
HISTORY = 12
REMEMBERED = 24 * HISTORY
NAMES = list("abcde")


@pytest.fixture(autouse=True, scope="module")
def short_memory():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recent, "_STEPS", REMEMBERED)
        patch.setattr(recent, "_ROWS", 200)
        yield


def network():
    """Sixty days of five sensors, which share their weather and each drift slowly."""
    rng = np.random.default_rng(0)
    shared = sensors.drift((1440, 1), 0.8, rng) * [1, 1.2, 0.8, -1, 1]
    own = 0.2 * sensors.drift((1440, 5), 0.995, rng) + rng.normal(0, 0.05, (1440, 5))
    hours = pd.date_range("2025-01-01", periods=1440, freq="h", name="time")
    return pd.DataFrame(shared + own + [10, 20, 30, 40, 50], hours, NAMES)


TRUTH = network()


def days(first, count=1):
    return TRUTH[24 * first : 24 * (first + count)].copy()


def without(table, name):
    return table.assign(**{name: np.nan})


def error(filled, name):
    return abs(filled[name] - TRUTH[name][filled.index]).mean(skipna=False)


def to_long(wide):
    return wide.reset_index().melt("time", var_name="sensor")


def from_long(long):
    return long.pivot(index="time", columns="sensor", values="value")


def to_polars(table):
    return pytest.importorskip("polars").from_pandas(table)


def to_array(wide):
    return pytest.importorskip("xarray").DataArray(wide, dims=("time", "sensor"))


# From a wide pandas table, and back.
FORMS = {
    "wide": (lambda wide: wide, lambda wide: wide),
    "long": (to_long, from_long),
    "long by index": (
        lambda wide: to_long(wide).set_index(["sensor", "time"]),
        lambda long: from_long(long.reset_index()),
    ),
    "Polars": (
        lambda wide: to_polars(wide.reset_index()),
        lambda table: table.to_pandas().set_index("time"),
    ),
    "DataArray": (to_array, lambda array: array.to_pandas()),
    "sensors first": (lambda wide: to_array(wide).T, lambda array: array.T.to_pandas()),
    "Dataset": (lambda wide: to_array(wide).to_dataset("sensor"), lambda data: data.to_pandas()),
}


@pytest.fixture(scope="module")
def started():
    return ENRCompleter(random_state=0).partial_fit(days(0, HISTORY))


@pytest.fixture
def model(started):
    return copy.deepcopy(started)


@pytest.fixture(scope="module")
def started_detector():
    return ENRRobustPCA(random_state=0).partial_fit(days(0, HISTORY))


@pytest.fixture
def detector(started_detector):
    return copy.deepcopy(started_detector)


def next_morning(model, day=HISTORY):
    """The fills of a sensor that is dead for three hours, which rest on the evening before."""
    return model.transform(without(days(day)[:3], "a"))["a"].to_numpy()


def test_the_first_call_is_a_fit(started):
    fitted = ENRCompleter(random_state=0).fit(days(0, HISTORY))
    assert_array_equal(started.reconstruct(), fitted.reconstruct())
    # Only partial_fit keeps rows.
    reading = TRUTH.iloc[100, 2].tobytes()
    assert reading in pickle.dumps(started)
    assert reading not in pickle.dumps(fitted)
    assert reading not in pickle.dumps(copy.deepcopy(started).fit(days(0, HISTORY)))


def test_a_batch_is_filled_as_if_the_remembered_rows_came_with_it(started):
    day = without(days(HISTORY), "a")
    together = pd.concat([days(0, HISTORY), day])
    fitted = ENRCompleter(random_state=0).fit(days(0, HISTORY))
    assert_allclose(started.transform(day), fitted.transform(together)[-24:], atol=1e-6)
    bands = zip(started.predict_interval(day), fitted.predict_interval(together), strict=True)
    for ours, expected in bands:
        assert_allclose(ours, expected[-24:], atol=1e-6)
    assert error(started.transform(day), "a") < error(fitted.transform(day), "a")


def test_no_other_method_changes_the_context(model, detector):
    batch = without(days(HISTORY - 1, 2), "a").drop(columns="b").assign(new=lambda t: t.c + 1)
    for estimator, methods in [
        (model, ["transform", "predict_interval", "sample_fills", "score"]),
        (detector, ["transform", "outlier_scores", "outlier_events", "decompose", "score"]),
    ]:
        before = next_morning(estimator)
        for method in methods:
            getattr(estimator, method)(batch)
            assert_array_equal(next_morning(estimator), before)


def test_draws_keep_the_readings_and_scatter_about_the_fill(model):
    day = without(days(HISTORY), "a")
    draws = np.array(model.sample_fills(day, 40, random_state=0))
    assert (draws[..., 1:] == day.to_numpy()[:, 1:]).all()
    spread = draws[..., 0].std(axis=0)
    assert (abs(draws[..., 0].mean(axis=0) - model.transform(day).a) < spread).all()


@pytest.mark.parametrize("form", FORMS)
def test_sensors_come_and_go(form):
    pack, unpack = FORMS[form]
    model = ENRCompleter(period=None, power_transform=False, random_state=0)
    model.partial_fit(pack(days(0, HISTORY).drop(columns="e")))

    def fill(wide):
        result = model.transform(pack(wide))
        assert type(result) is type(pack(wide))
        result = unpack(result)
        assert sorted(result) == sorted(wide)
        assert_array_equal(result[wide.columns].where(wide.notna()), wide)
        return result

    # The others are filled as they were before the new one came, and in any order.
    day = without(days(HISTORY), "a")
    expected = fill(day.drop(columns="e")).a
    assert_allclose(fill(day[NAMES[::-1]]).a, expected)
    # A sensor that is absent is one that has no readings.
    assert_allclose(fill(day[["a", "c", "d"]]).a, fill(without(day, "b")).a)

    # The new one is learned, first beside the main fit and then as a part of it. One day of
    # readings leaves much to chance: over seeds, the share of the mean's error is 0.1 to 0.8.
    for first, count, share in [(HISTORY, 1, 0.75), (HISTORY + 1, 7, 0.4)]:
        model.partial_fit(pack(days(first, count).drop(columns="b")))
        day = days(first + count).drop(columns="b")
        its_mean = day.assign(e=days(HISTORY, first + count - HISTORY).e.mean())
        assert error(fill(without(day, "e")), "e") < share * error(its_mean, "e")
    components = model.components_to_xarray()
    assert set(components["sensor" if "sensor" in components else "variable"].values) == set(NAMES)
    assert "ENRCompleter on a" in model.summary()


def test_a_sensor_that_was_listed_before_it_began_is_learned_too():
    with pytest.warns(UserWarning, match="Nothing is observed"):
        model = ENRCompleter(random_state=0).partial_fit(without(days(0, HISTORY), "e"))
    model.partial_fit(days(HISTORY, 2))
    assert error(model.transform(without(days(HISTORY + 2), "e")), "e") < 0.3


def test_columns_with_no_names_keep_their_places_when_a_sensor_dies():
    def unnamed(table):
        return pd.DataFrame(table.to_numpy(), table.index)

    model = ENRCompleter(random_state=0).partial_fit(unnamed(days(0, HISTORY)))
    model.partial_fit(unnamed(without(days(HISTORY, HISTORY), "b")))
    with pytest.warns(UserWarning, match=r"series \[1\]"):
        filled = model.transform(unnamed(without(without(days(2 * HISTORY), "b"), "c")))
    assert error(filled.set_axis(NAMES, axis=1), "c") < 0.3


def test_a_new_sensor_with_no_readings_yet_is_left_empty(model):
    day = without(days(HISTORY), "a")
    expected = model.transform(day)
    with pytest.warns(UserWarning, match="'new'"):
        filled = model.transform(without(day, "new"))
    assert_allclose(filled, without(expected, "new"))


def test_rows_that_are_sent_twice_late_or_corrected_replace_the_remembered_ones(started):
    def after(*batches):
        model = copy.deepcopy(started)
        for batch in batches:
            model.partial_fit(batch)
        return next_morning(model, HISTORY + 2)

    first = days(HISTORY)
    second = days(HISTORY + 1)
    expected = after(first, second)
    assert_array_equal(after(first, second, second, first), expected)
    assert_array_equal(after(second, first), expected)
    assert_array_equal(after(first, second[::-1]), expected)
    assert_array_equal(after(first, second + 3, second), expected)
    assert_array_equal(after(first, second[["a"]], second.drop(columns="a")), expected)
    assert not np.allclose(after(first, second, second[["a"]] + 3), expected, atol=0.5)


def test_rows_from_before_the_remembered_ones_change_nothing(model):
    expected = next_morning(model)
    model.partial_fit(days(20, 6).shift(-365, "D"))
    assert_array_equal(next_morning(model), expected)


def test_a_pause_of_weeks_does_no_harm_with_or_without_empty_rows(model):
    with_rows = copy.deepcopy(model).partial_fit(days(HISTORY, 45 - HISTORY) * np.nan)
    # The third day brings a refit, with the pause in its data.
    day = without(days(48), "a")
    filled = model.partial_fit(days(45, 3)).transform(day)
    assert error(filled, "a") < 0.3
    assert_array_equal(with_rows.partial_fit(days(45, 3)).transform(day), filled)


def test_a_row_with_no_date_is_not_remembered(model):
    day = days(HISTORY)
    expected = next_morning(copy.deepcopy(model).partial_fit(day), HISTORY + 3)
    with pytest.warns(UserWarning, match="no date in 1 of its rows"):
        model.partial_fit(pd.concat([day, day.sum().to_frame(pd.NaT).T.rename_axis("time")]))
    assert_array_equal(next_morning(model, HISTORY + 3), expected)


def test_a_day_with_no_rows_changes_nothing(model):
    expected = next_morning(model)
    with pytest.raises(ValueError, match="0 sample"):
        model.partial_fit(days(HISTORY)[:0])
    assert_array_equal(next_morning(model), expected)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda day: day.assign(a=np.inf), "infinity"),
        (lambda day: day.reset_index(drop=True), "no dates"),
        (lambda day: day.set_axis(list("aabcd"), axis=1), "repeats a label"),
        (lambda day: day.assign(a="broken"), "text"),
    ],
)
def test_a_bad_batch_leaves_the_model_as_it_was(model, spoil, message):
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(spoil(days(HISTORY, 4)))
    assert pickle.dumps(model) == before


def test_an_interrupted_refit_leaves_the_model_as_it_was(model, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    # The main fit has been replaced by the time that the new sensor's is begun.
    monkeypatch.setattr(DatedStream, "_with_newcomers", interrupt)
    before = pickle.dumps(model)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(days(HISTORY, 4).assign(new=lambda table: table.a + 1))
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("which", ["model", "detector"])
def test_a_model_that_is_pickled_between_calls_goes_on_alike(which, request):
    kept = request.getfixturevalue(which)
    stored = copy.deepcopy(kept)
    first_fit = kept.reconstruct()
    for first in (HISTORY, HISTORY + 2):
        batch = days(first, 2).assign(new=lambda table: table.a + table.b)
        kept.partial_fit(batch)
        stored = pickle.loads(pickle.dumps(stored.partial_fit(batch)))
        day = without(days(first + 2), "a").assign(new=lambda table: table.b + 10)
        assert_array_equal(stored.transform(day), kept.transform(day))
    assert not np.array_equal(kept.reconstruct(), first_fit)


def test_it_goes_on_after_fit():
    model = ENRCompleter(random_state=0).fit(days(0, HISTORY))
    fitted = model.reconstruct()
    model.partial_fit(days(HISTORY))
    # One day is context, and too little to replace the fit.
    assert_array_equal(model.reconstruct(), fitted)
    day = without(days(HISTORY + 1), "a")
    together = ENRCompleter(random_state=0).fit(days(0, HISTORY))
    expected = together.transform(pd.concat([days(HISTORY), day]))[-24:]
    assert_allclose(model.transform(day), expected, atol=1e-6)


def test_it_follows_a_change_in_constant_memory(model, started):
    def changed(first, count):
        return days(first, count).assign(a=lambda table: 40 - table.b)

    sizes = []
    for first in range(HISTORY, 4 * HISTORY, HISTORY):
        sizes.append(len(pickle.dumps(model.partial_fit(changed(first, HISTORY)))))
    assert max(sizes) < 1.3 * len(pickle.dumps(started))
    day = changed(4 * HISTORY, 1)
    followed, stale = (each.transform(without(day, "a")).a for each in (model, started))
    assert abs(followed - day.a).mean() < 0.05 * abs(stale - day.a).mean()


def test_unordered_rows_only_update_the_model(rng):
    def rows(count, slope):
        return rng.normal(size=(count, 1)) * [slope, 1, 2, -1] + rng.normal(0, 0.05, (count, 4))

    model = ENRCompleter(random_state=0).partial_fit(rows(200, 1))
    probe = np.array([[np.nan, 1, 2, -1]])
    before = model.transform(probe)
    assert before[0, 0] == pytest.approx(1, abs=0.1)
    assert_array_equal(model.partial_fit(rows(10, -1)).transform(probe), before)
    assert model.partial_fit(rows(200, -1)).transform(probe)[0, 0] == pytest.approx(-1, abs=0.1)
    with pytest.raises(ValueError, match="3 features"):
        model.partial_fit(np.ones((5, 3)))


def test_unordered_rows_teach_the_categories_too(rng):
    def rows(count, levels):
        table = pd.DataFrame(rng.normal(size=(count, 1)) + rng.normal(0, 0.1, (count, 3)))
        return table.add_prefix("x").assign(kind=np.where(table[0] > 0, *levels))

    model = ENRCompleter(fill_categories=True, random_state=0).partial_fit(rows(200, "pq"))
    probe = pd.DataFrame({"x0": [2.0, -2], "x1": [2.0, -2], "x2": [2.0, -2], "kind": None})
    assert model.transform(probe).kind.tolist() == ["p", "q"]
    assert model.partial_fit(rows(200, "qp")).transform(probe).kind.tolist() == ["q", "p"]


def test_categories_are_filled_when_sensors_come_and_go():
    def with_state(table):
        return table.assign(state=np.where(table.a > table.c - 20, "on", "off"))

    model = ENRCompleter(fill_categories=True, random_state=0)
    model.partial_fit(with_state(days(0, HISTORY)))
    day = with_state(days(HISTORY))
    day.loc[day.index[::3], "state"] = None
    expected = model.transform(day).state
    assert expected.notna().all()
    assert model.transform(day.iloc[:, ::-1].assign(new=day.a)).state.equals(expected)
    assert model.transform(day.drop(columns="d")).state.notna().all()
    assert model.transform(day.drop(columns="state")).shape == (24, 5)


@pytest.mark.parametrize("size", [3, 8])
def test_a_fault_that_goes_on_is_one_event_and_is_not_learned(size, detector):
    onset = days(HISTORY).index[6]
    for number in range(HISTORY, HISTORY + 8):
        day = days(number)
        day.loc[onset:, "c"] += size
        events = pd.DataFrame(detector.partial_fit(day).outlier_events(day))
        own = events[events.series == "c"]
        assert own.start.tolist() == [onset]
        assert own.end.tolist() == [day.index[-1]]
        others = detector.outlier_scores(day).drop(columns="c")
        assert (abs(others) > 4).mean(axis=None) < 0.05


def test_a_replaced_sensor_is_accepted_under_a_new_name(detector):
    def replaced(first, count):
        return days(first, count).assign(c=lambda table: table.c + 8).rename(columns={"c": "c2"})

    detector.partial_fit(replaced(HISTORY, 4))
    day = replaced(HISTORY + 4, 1)
    day.loc[day.index[12], "c2"] += 6
    events = pd.DataFrame(detector.outlier_events(day))
    assert events[events.series == "c2"].start.tolist() == [day.index[12]]


@pytest.mark.parametrize("keys", ["auto", ["place", "year"]])
def test_a_panel_by_year_runs_too(keys, rng):
    levels = rng.normal(0, 5, (12, 1)) + sensors.drift((30, 12), 0.98, rng).T
    index = pd.MultiIndex.from_product([list("ABCDEFGHIJKL"), range(1990, 2020)])
    table = pd.DataFrame({"value": levels.ravel()}, index).rename_axis(["place", "year"])
    table = table.reset_index()
    model = ENRCompleter(keys=keys, random_state=0).partial_fit(table[table.year < 2010])
    for year in range(2010, 2019):
        model.partial_fit(table[table.year == year])
    last = table[table.year == 2019]
    filled = model.transform(last.assign(value=last.value.mask(last.place < "D")))
    assert abs(filled.value - last.value).max() < 1


@pytest.mark.parametrize("kind", ["zone", "durations", "360_day"])
def test_events_have_the_callers_kind_of_time(kind):
    table = days(0, 5)
    if kind == "zone":
        table = table.tz_localize("Asia/Tokyo")
    elif kind == "durations":
        table.index -= table.index[0]
    else:
        pytest.importorskip("cftime")
        date_range = pytest.importorskip("xarray").date_range
        table.index = date_range("2025-02-26", periods=120, freq="h", calendar=kind)
    table.iloc[110, 1] += 8
    detector = ENRRobustPCA(random_state=0).partial_fit(table[:96])
    events = pd.DataFrame(detector.outlier_events(table[96:]))
    largest = events.loc[events.score.argmax()]
    assert table.index[96] < largest.start <= table.index[110] <= largest.end <= table.index[-1]


def test_times_in_another_zone_are_the_same_times():
    model = ENRCompleter(random_state=0).partial_fit(days(0, HISTORY).tz_localize("Europe/Paris"))
    day = without(days(HISTORY), "a").tz_localize("Europe/Paris")
    assert_allclose(model.transform(day.tz_convert("Asia/Tokyo")), model.transform(day))
    with pytest.raises(ValueError, match="time zone"):
        model.partial_fit(day.tz_localize(None))
