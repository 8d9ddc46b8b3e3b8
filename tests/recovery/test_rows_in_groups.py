"""Patients, schools and stations, from the table to its fills, bands and draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter

MARKS = ["a", "b", "c"]


def fit(X, **parameters):
    return pickle.loads(pickle.dumps(ENRCompleter(random_state=0, **parameters).fit(X)))


def error(filled, truth, given, columns=MARKS):
    return (
        abs(filled[columns] - truth.loc[given.index, columns])[given[columns].isna()].stack().mean()
    )


@pytest.fixture(scope="module")
def schools():
    """The truth, the table with gaps, and a fit. School 0 has no traits at all."""
    rng = np.random.default_rng(0)
    school = np.arange(60).repeat(10)
    size = rng.integers(100, 900, 60)
    levels = rng.normal(size=(60, 3)) + size[:, None] / 200
    marks = levels[school] + rng.normal(0, 0.4, (600, 1)) + rng.normal(0, 0.4, (600, 3))
    truth = pd.DataFrame(marks, columns=MARKS).assign(school=school, size=size[school])
    truth["kind"] = rng.choice(["state", "private"], 60)[school]
    hidden = rng.random(truth.shape) < [0.2, 0.2, 0.2, 0, 0.5, 0.5]
    hidden[::10, 4:] = False
    hidden[:10, 4:] = True
    table = truth.mask(hidden).sample(frac=1, random_state=0)
    return truth, table, fit(table, fill_categories=True)


def test_pupils_are_filled_better_than_by_their_schools_mean(schools):
    truth, table, model = schools
    means = table.groupby("school")[MARKS].transform("mean")
    assert error(model.transform(table), truth, table) < 0.92 * error(means, truth, table)
    lines = ["rows in groups by school", "Traits:     size, kind", "Values:     a, b, c"]
    assert [line for line in lines if line not in model.summary()] == []
    assert model.chosen_params_["keys"] == ["school"]


def test_traits_are_copied_and_an_unknown_one_has_one_value(schools):
    truth, table, model = schools
    traits = ["size", "kind"]
    lower, upper = (bound.sort_index() for bound in model.predict_interval(table))
    copies = [model.transform(table), *model.sample_fills(table, 5, random_state=0)]
    for copy in copies:
        assert (copy.sort_index()[traits][10:] == truth[traits][10:]).all(axis=None)
        assert copy[copy.school == 0][traits].nunique().tolist() == [1, 1]
    assert len({copy["size"][0] for copy in copies}) > 3
    assert lower["size"][0] < truth["size"][0] < upper["size"][0]
    assert_allclose(lower["size"][10:], upper["size"][10:])


def test_a_lone_row_of_a_known_school_gets_its_level_and_its_traits(schools):
    truth, _, model = schools
    rows = truth[15::10].assign(a=np.nan, size=np.nan)
    filled = model.transform(rows)
    assert_allclose(filled["size"], truth["size"][15::10])
    as_new = model.transform(rows.assign(school=rows.school + 1000, size=filled["size"]))
    assert error(filled, truth, rows) < 0.7 * error(as_new, truth, rows)


def test_a_row_of_a_new_school_keeps_the_fill_of_a_sorted_column():
    rng = np.random.default_rng(0)
    school = rng.permutation(np.arange(120).repeat(5))
    marks = 2 * rng.normal(size=(120, 3))[school] + rng.normal(0, 0.5, (600, 3))
    truth = pd.DataFrame(marks, columns=MARKS).assign(fee=np.sort(rng.normal(100, 20, 600)))
    table = truth.mask(rng.random(truth.shape) < 0.15).assign(school=school)
    filled = fit(table).transform(table.assign(school=1000 + np.arange(600)))
    assert abs(filled.fee - truth.fee)[table.fee.isna()].mean() < 1


def test_a_row_of_a_new_school_is_filled_as_well_as_with_no_keys():
    rng = np.random.default_rng(0)
    school = np.arange(200).repeat(5)
    marks = 2 * rng.normal(size=(200, 3))[school] + rng.normal(size=(1000, 3))
    marks[:, 2] += 1.5 * abs(marks[:, 0])
    truth = pd.DataFrame(marks, columns=MARKS)
    table = truth.mask(rng.random(marks.shape) < 0.2).assign(school=school)
    table = table.sample(frac=1, random_state=0)
    known = table[table.school < 100]
    new = table[table.school >= 100].assign(school=1000 + np.arange(500))
    ours = error(fit(known).transform(new), truth, new)
    assert ours < 1.04 * error(fit(known[MARKS]).transform(new[MARKS]), truth, new)


@pytest.mark.parametrize("school", [np.nan, "other", 7.0])
def test_groups_refuse_no_later_label(school, schools):
    _, table, model = schools
    rows = table[:4].assign(school=school, a=np.nan)
    for result in (
        model.transform(rows),
        *model.predict_interval(rows),
        *model.sample_fills(rows, 1),
    ):
        assert result[[*MARKS, "size"]].notna().all(axis=None)


def test_draws_of_a_trial_with_dropout_keep_the_effect():
    rng = np.random.default_rng(0)
    arm = rng.integers(0, 2, 600)
    scores = rng.normal(size=(600, 1)) + 0.5 * rng.normal(size=(600, 4)).cumsum(axis=1)
    scores -= 0.4 * np.arange(4) * arm[:, None]
    has_left = np.c_[np.zeros(600), scores[:, :3] > 0.8].cumsum(axis=1) > 0
    table = pd.DataFrame({"patient": np.arange(600).repeat(4), "arm": arm.repeat(4)})
    table["visit"] = ["Baseline", "Week 2", "Week 10", "End"] * 600
    table["score"] = np.where(has_left, np.nan, scores).ravel()
    model = fit(table)

    def effect(values):
        return np.polyfit(arm, values[:, 3] - values[:, 0], 1)[0]

    copies = model.sample_fills(table, 10, random_state=0)
    effects = [effect(copy.score.to_numpy().reshape(600, 4)) for copy in copies]
    assert np.mean(effects) == pytest.approx(effect(scores), abs=0.08)
    assert model.components_to_xarray().visit.values.tolist() == table.visit[:4].tolist()

    with pytest.warns(UserWarning, match="'Week 3' in row 1"):
        later = table[:40].replace("Week 2", "Week 3")
        assert model.predict_interval(later)[0].score.notna().all()


@pytest.fixture(scope="module")
def herd():
    """Eighty pigs by eleven weeks, with gaps, and a fit of the first sixty up to week 9."""
    rng = np.random.default_rng(0)
    pig, week = np.indices((80, 11)).reshape(2, -1)
    weight = rng.normal(25, 4, 80)[pig] + rng.normal(6, 0.6, 80)[pig] * week
    truth = pd.DataFrame({"pig": pig, "week": week, "weight": rng.normal(weight, 0.7)})
    truth["girth"] = rng.normal(weight, 6)
    table = truth.mask(rng.random(truth.shape) < [0, 0, 0.25, 0.1])
    return truth, table, fit(table.query("pig < 60 and week < 10"))


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize(
    ("pigs", "weeks", "most"),
    [("pig < 60", range(10), 0.35), ("pig >= 60", range(10), 1), ("pig < 60", [10], 0.6)],
    ids=["known pigs", "new pigs", "a new week"],
)
def test_one_wave_of_a_panel_beats_its_mean_and_has_honest_bands(pigs, weeks, most, herd):
    truth, table, model = herd
    waves = [table.query(f"{pigs} and week == {week}") for week in weeks]
    given = pd.concat(waves)
    filled = pd.concat(map(model.transform, waves))
    means = truth.groupby("week").transform("mean").loc[given.index]
    assert error(filled, truth, given, ["weight"]) < most * error(means, truth, given, ["weight"])

    lower, upper = map(pd.concat, zip(*map(model.predict_interval, waves), strict=True))
    is_held = truth.weight[given.index].between(lower.weight, upper.weight)
    assert is_held[given.weight.isna()].mean() > 0.75


@pytest.mark.filterwarnings("error")
def test_a_single_row_of_a_panel_is_filled_nearly_as_well_as_in_the_whole_table(herd):
    truth, table, model = herd
    table = table.query("pig < 60 and week < 10")
    rows = table[table.weight.isna()][:30]
    alone = pd.concat(model.transform(rows.loc[[label]]) for label in rows.index)
    together = model.transform(table).loc[rows.index]
    assert error(alone, truth, rows, ["weight"]) < 1.4 * error(together, truth, rows, ["weight"])


def test_one_day_of_many_long_series_keeps_their_levels():
    rng = np.random.default_rng(0)
    site, day = np.indices((40, 40)).reshape(2, -1)
    walks = rng.normal(0, 5, (40, 1)) + rng.normal(0, 0.3, (40, 40)).cumsum(axis=1)
    truth = pd.DataFrame({"site": site, "date": pd.date_range("2024", periods=40)[day]})
    truth["a"] = walks.ravel()
    table = truth.mask(rng.random(truth.shape) < [0, 0, 0.3])
    model = fit(table)
    wave = table[day == 20]
    assert error(model.transform(wave), truth, wave, ["a"]) < 0.6
    (draw,) = model.sample_fills(wave, 1, random_state=0)
    assert error(draw, truth, wave, ["a"]) < 1


@pytest.fixture(scope="module")
def network():
    """Forty stations by sixty days, and their positions. The first five have no reading."""
    rng = np.random.default_rng(0)
    positions = rng.random((40, 2)) * [10, 3000]
    places = positions / [10, 3000]
    covariance = np.exp(-((places[:, None] - places) ** 2).sum(axis=2) / 0.15) + 0.01 * np.eye(40)
    weather = rng.normal(size=(40, 1)) + rng.normal(0, 0.5, (40, 60))
    truth = 20 + rng.normal(size=60) + np.linalg.cholesky(covariance) @ weather
    readings = np.where(rng.random(truth.shape) < 0.1, np.nan, truth)
    readings[:5] = np.nan
    return truth, readings, positions, pd.date_range("2024", periods=60)


def as_table(readings, positions, days):
    index = pd.MultiIndex.from_product([range(40), days], names=["station", "date"])
    table = index.to_frame(index=False).assign(reading=readings.ravel())
    return table.assign(east=positions[:, 0].repeat(60), north=positions[:, 1].repeat(60))


def over_the_daily_mean(filled, network):
    truth, readings, _, _ = network
    errors = [abs(each - truth)[:5].mean() for each in (filled, np.nanmean(readings, axis=0))]
    return errors[0] / errors[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first_in_fit", [0, 5])
def test_a_station_with_no_reading_borrows_from_those_near_it(first_in_fit, network):
    truth = network[0]
    table = as_table(*network[1:])
    model = fit(table[table.station >= first_in_fit])

    def by_station(result):
        return result.reading.to_numpy().reshape(40, 60)

    assert over_the_daily_mean(by_station(model.transform(table)), network) < 0.45
    lower, upper = map(by_station, model.predict_interval(table))
    assert ((lower < truth) & (truth < upper))[:5].mean() > 0.75

    # A station's errors last, so its mean is far less certain than independent ones would make it.
    draws = np.array(
        [by_station(copy)[:5] for copy in model.sample_fills(table, 20, random_state=0)]
    )
    assert draws.mean(axis=2).std(axis=0).mean() > 0.5 * draws.std(axis=0).mean()


@pytest.mark.parametrize("dims", [("station", "time"), ("time", "station")])
def test_the_coordinates_of_an_xarray_object_are_positions(dims, network):
    xr = pytest.importorskip("xarray")
    _, readings, positions, days = network
    coords = {
        "time": days,
        "east": ("station", positions[:, 0]),
        "north": ("station", positions[:, 1]),
    }
    array = xr.DataArray(readings, coords, ("station", "time")).transpose(*dims)
    model = fit(array)
    assert (
        over_the_daily_mean(model.transform(array).transpose("station", ...).values, network) < 0.45
    )
    assert "Traits:     east, north" in model.summary()
    without_one = array.drop_vars("east")
    assert np.isfinite(model.predict_interval(without_one)[0]).all()


def test_stations_whose_steps_are_said_to_have_no_order_still_borrow(network):
    xr = pytest.importorskip("xarray")
    _, readings, positions, days = network
    coords = {"east": ("station", positions[:, 0]), "north": ("station", positions[:, 1])}
    array = xr.DataArray(readings, {"time": days, **coords}, ("station", "time"))
    filled = fit(array, smooth_modes=None).transform(array)
    assert over_the_daily_mean(filled.values, network) < 0.45
