"""The same data get the same answer, however a table is arranged or spelled."""

import io
import uuid
import warnings

import numpy as np
import pandas as pd
import pytest
import sensors
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENRRegressor

VALUES = ["x", "y"]


def completer(**parameters):
    return ENRCompleter(random_state=0, **parameters)


def read(X, **parameters):
    """The tensor that a fit would get, which takes no fit to see."""
    return completer(**parameters)._config().read(X)


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def states():
    """Twelve states in fifteen years, with and without gaps."""
    rng = np.random.default_rng(0)
    values = rng.normal(0, 3, (12, 1, 2)) + sensors.drift((15, 12, 2), 0.97, rng).swapaxes(0, 1)
    index = pd.MultiIndex.from_product([list("ABCDEFGHIJKL"), range(2000, 2015)])
    truth = pd.DataFrame(values.reshape(-1, 2), index, VALUES).rename_axis(["state", "year"])
    return truth.reset_index(), truth.mask(rng.random(truth.shape) < 0.2).reset_index()


TRUTH, TABLE = states()
CUBE = TABLE[VALUES].to_numpy().reshape(12, 15, 2)


def interpolated(table):
    by_state = table.groupby("state")[VALUES]
    return by_state.transform(lambda series: series.interpolate(limit_direction="both"))


def error(filled, truth=TRUTH, relative=False):
    errors = abs(filled[VALUES][: len(truth)] - truth[VALUES])
    if relative:
        errors /= abs(truth[VALUES])
    return errors.to_numpy()[TABLE[VALUES].isna()].mean()


@pytest.fixture(scope="module")
def model():
    return completer().fit(TABLE)


def test_a_panel_by_year_is_filled_as_well_as_by_interpolating_each_state(model):
    assert error(model.transform(TABLE)) < 1.1 * error(interpolated(TABLE))


ARRANGEMENTS = {
    "by year": lambda table: table.sort_values("year"),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "keys last": lambda table: table[[*VALUES, "year", "state"]],
    "states as numbers": lambda table: table.assign(state=table.state.map(ord)),
    "years as floats": lambda table: table.astype({"year": float}),
    "years as text": lambda table: table.astype({"year": str}),
    "years in the index": lambda table: table.set_index("year"),
    "both in the index": lambda table: table.set_index(["state", "year"]),
    "both in the index, years first": lambda table: table.set_index(["year", "state"]),
    "Polars": lambda table: pytest.importorskip("polars").from_pandas(table),
    "Arrow": lambda table: pytest.importorskip("pyarrow").table(table),
}


@pytest.mark.parametrize("arrange", ARRANGEMENTS.values(), ids=ARRANGEMENTS)
def test_every_arrangement_gives_the_same_tensor(arrange):
    source = read(arrange(TABLE))
    assert_allclose(source.dense(), CUBE)
    assert source.mode_orders()[:2] == ["none", "time"]


def test_naming_the_keys_gives_the_same_fills(model):
    named = completer(keys=["state", "year"]).fit(TABLE)
    assert_allclose(named.transform(TABLE)[VALUES], model.transform(TABLE)[VALUES])


def test_a_named_key_of_numbers_is_no_time_if_its_order_says_nothing():
    codes = dict(zip(range(2000, 2015), np.random.default_rng(0).permutation(15), strict=True))
    source = read(TABLE.assign(year=TABLE.year.map(codes)), keys=["state", "year"])
    assert "time" not in source.mode_orders()


HOURS = pd.date_range("2024-01-13", periods=15, freq="h")
DAYS = pd.date_range("2024-01-25", periods=15)
SPELLINGS = {
    "a zone's name": HOURS.strftime("%Y-%m-%d %H:%M:%S UTC"),
    "an offset": HOURS.strftime("%Y-%m-%dT%H:%M:%S+02:00"),
    "fractions": HOURS.strftime("%Y/%m/%d %H:%M:%S.%f"),
    "digits": HOURS.strftime("%Y%m%d%H%M"),
    "days in digits": DAYS.strftime("%Y%m%d"),
    "day first": DAYS.strftime("%d.%m.%Y"),
    "month first": DAYS.strftime("%m/%d/%y"),
    "named months": DAYS.strftime("%d %b %Y"),
    "quarters": pd.period_range("1990Q1", periods=15, freq="Q").astype(str),
    "a spreadsheet's days": 45_000 + np.arange(15),
    "a spreadsheet's hours": np.round(45_000 + np.arange(15) / 24, 5),
}


@pytest.mark.parametrize("stamps", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_of_time_gives_the_same_tensor(stamps):
    table = through_csv(TABLE.assign(year=np.tile(stamps, 12)))
    assert_allclose(read(table).dense(), CUBE)


@pytest.mark.parametrize(
    "stamps",
    [*SPELLINGS.values(), pd.date_range("2024-01-25", periods=15).strftime("%A, %d %B %Y")],
)
def test_the_regressor_puts_every_spelling_in_order_too(stamps):
    keys = TRUTH[["state"]].assign(time=np.tile(stamps, 12))[::-1]
    model = ENRRegressor(1, alpha=0.1, smooth_modes=(1,)).fit(keys, TRUTH.x[::-1])
    assert model.categories_[1].tolist() == stamps.tolist()


@pytest.mark.parametrize(
    "state, year", [("Total", None), (None, "Total"), ("Total", "Total"), (None, None)]
)
@pytest.mark.parametrize("spelling", ["years", "dates", "digits", "states as numbers"])
def test_a_row_of_totals_is_named_and_set_apart(state, year, spelling):
    table = TABLE
    if spelling == "states as numbers":
        table = table.assign(state=table.state.map(ord))
    elif spelling != "years":
        table = table.assign(
            year=np.tile(DAYS.strftime("%F" if spelling == "dates" else "%Y%m%d"), 12)
        )
    totals = pd.DataFrame([{"state": state, "year": year, **table[VALUES].sum()}])
    with pytest.warns(
        UserWarning, match=f"no date in 1 of its rows: .*{year or 'nan'}.* in row 180"
    ):
        source = read(through_csv(pd.concat([table.astype(object), totals])))
    dense = source.dense()
    own = ~np.isnan(dense[:, :15]).all(axis=(1, 2))
    assert_allclose(dense[own, :15], CUBE)


def test_a_row_with_no_year_is_filled_and_the_others_are_as_good(model):
    row = TABLE.x.isna().idxmax()
    with pytest.warns(UserWarning, match=f"'n/a' in row {row}"):
        filled = completer().fit_transform(
            TABLE.assign(year=TABLE.year.astype(str).mask(TABLE.index == row, "n/a"))
        )
    assert filled.year[row] == "n/a"
    assert error(filled) < 1.15 * error(model.transform(TABLE))


def test_a_meter_with_a_gap_is_filled_and_not_taken_for_time(rng):
    table = pd.DataFrame({"meter": np.cumsum(rng.integers(1, 9, 200)).astype(float)})
    table["x"] = np.sin(table.meter / 15)
    table.loc[50, "meter"] = np.nan
    assert read(table).shape == (200, 2)


def test_nat_in_the_index_keeps_the_other_dates():
    kept = [0, 1, 2, 5, 6, 7, 8, 11, 12, 13, 14]
    table = pd.DataFrame({"x": np.arange(15.0)}, DAYS).iloc[kept]
    with pytest.warns(UserWarning, match="no date in 1 of its rows: NaT in row 10"):
        source = read(table.set_axis([*table.index[:-1], pd.NaT]))
    assert_allclose(source.dense()[kept[:-1], 0], kept[:-1])


def test_the_hour_that_comes_twice_keeps_both_readings():
    hours = pd.date_range("2023-10-28 20:00", periods=15, freq="h", tz="Europe/Berlin")
    with pytest.warns(UserWarning, match="twice in autumn"):
        source = read(TABLE.assign(year=np.tile(hours.tz_localize(None), 12)))
    assert_allclose(source.dense(), CUBE)


@pytest.mark.parametrize("sign", [1, -1])
def test_places_of_very_different_sizes_are_each_filled_in_their_own_scale(sign):
    sizes = np.repeat(10.0 ** np.arange(12) * sign ** np.arange(12), 15)[:, None]
    truth, table = (t.assign(**sizes * np.exp(0.1 * t[VALUES])) for t in (TRUTH, TABLE))
    ours = error(completer().fit_transform(table), truth, relative=True)
    assert ours < 1.25 * error(interpolated(table), truth, relative=True)


def people(rng):
    values = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 5)) + rng.normal(0, 0.3, (300, 5))
    return pd.DataFrame(values).add_prefix("x").mask(rng.random(values.shape) < 0.15)


@pytest.mark.parametrize("kind", ["integers", "enrolment", "objects"])
def test_columns_that_identify_rows_by_accident_are_no_keys(kind, rng):
    table = people(rng)
    if kind == "integers":
        table["ward"], table["bed"] = np.divmod(rng.permutation(300), 15)
    elif kind == "enrolment":
        table["enrolled"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 900, 300), "D")
        table["sex"] = rng.choice(["f", "m"], 300)
    else:
        table["id"] = [uuid.UUID(int=k) for k in range(300)]
        table["tags"] = [["new"]] * 300
    source = read(table)
    assert source.layout is None
    assert_allclose(source.dense()[:, :5], table.iloc[:, :5])


def visits(rng):
    values = rng.normal(size=(60, 1, 3)) + rng.normal(0, 0.3, (60, 4, 3)).cumsum(axis=1)
    days = np.sort([rng.choice(2000, 4, replace=False) for _ in range(60)]).ravel()
    table = pd.DataFrame(values.reshape(-1, 3)).add_prefix("x")
    table["id"] = np.repeat([f"p{k:02}" for k in range(60)], 4)
    table["date"] = pd.Timestamp("2020") + pd.to_timedelta(days, "D")
    return table, values


def test_visits_on_their_own_days_are_lined_up_by_number(rng):
    table, values = visits(rng)
    assert_allclose(read(table.sample(frac=1, random_state=0)).dense(), values)


def test_partial_fit_takes_visits_as_independent_rows(rng):
    table = visits(rng)[0]
    with pytest.warns(UserWarning, match="independent ones"):
        model = completer().partial_fit(table[:200])
    filled = model.partial_fit(table[200:]).transform(table[:3].assign(x0=np.nan))
    assert filled.notna().all(axis=None)


def test_years_as_columns_are_in_order():
    wide = TABLE.pivot(index="state", columns="year", values="x")
    assert read(wide).mode_orders()[1] == "time"
    assert read(through_csv(wide.reset_index())).mode_orders()[1] == "time"


def test_uneven_depths_are_spaced_by_their_distances(rng):
    depths = np.sort(rng.choice(200, 120, replace=False))
    table = pd.DataFrame({"x": np.sin(depths / 8)}, pd.Index(depths / 2, name="depth"))
    assert_allclose(read(table).dense()[depths - depths[0]], table)


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_the_dates_of_a_climate_model_are_spaced_in_its_calendar(calendar):
    pytest.importorskip("cftime")
    xr = pytest.importorskip("xarray")
    days = xr.date_range("2000-02-20", periods=50, calendar=calendar, use_cftime=True)
    kept = np.flatnonzero(np.arange(50) % 7 != 3)
    array = xr.DataArray(np.arange(50.0)[:, None], {"time": days}, ("time", "x"))[kept]
    for X in (array, array.to_pandas()):
        dense = read(X).dense()
        assert dense.shape == (50, 1)
        assert_allclose(dense[kept, 0], kept)


ZONED_FORMS = {
    "pandas": lambda table: table,
    "text": lambda table: table.set_axis(table.index.astype(str)),
    "Polars": lambda table: pytest.importorskip("polars").from_pandas(table.reset_index()),
    "xarray": lambda table: pytest.importorskip("xarray").DataArray(table),
}


@pytest.mark.parametrize("pack", ZONED_FORMS.values(), ids=ZONED_FORMS)
def test_a_season_keeps_its_phase_in_another_zone(pack, rng):
    hours = pd.date_range("2024", periods=400, freq="h", tz="America/New_York")
    table = pd.DataFrame(
        {"x": 3 * np.sin(np.arange(400) * np.pi / 12) + rng.normal(0, 0.2, 400)}, hours
    )
    model = completer(period=24).fit(pack(table[:360].mask(sensors.outages((360, 1), 8, 0.2, rng))))
    later = table[370:].copy()
    later[2:-2] = np.nan
    expected = np.asarray(model.transform(pack(later)))[:, -1].astype(float)
    assert np.corrcoef(expected, table.x[370:])[0, 1] > 0.9
    for zone in ("Asia/Tokyo", "UTC"):
        filled = np.asarray(model.transform(pack(later.tz_convert(zone))))[:, -1]
        assert_allclose(filled.astype(float), expected)


LATER_TABLES = {
    "new states in new years": lambda t: t.assign(state=t.state + "2", year=t.year + 20),
    "one row": lambda t: t[:1].assign(state="Z", year=2050, x=np.nan, y=1.0),
    "a row twice": lambda t: t.iloc[[0, 0, 1, 2]],
    "no states": lambda t: t[:15].assign(state=None),
    "no years": lambda t: t[:30].assign(year=np.nan),
    "years as text": lambda t: t.astype({"year": str}),
    "states as numbers": lambda t: t.assign(state=t.state.map(ord)),
}


@pytest.mark.parametrize("change", LATER_TABLES.values(), ids=LATER_TABLES)
def test_a_guess_refuses_nothing(change, model):
    table = change(TABLE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        filled = model.transform(table)
    assert filled[VALUES].notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.where(table.notna().to_numpy())[VALUES], table[VALUES])


@pytest.mark.parametrize(
    "change, message",
    [(lambda t: t.iloc[[0, 0, 1, 2]], "duplicate keys"), (lambda t: t.shift(), "missing key")],
)
def test_keys_that_are_named_stay_strict(change, message):
    with pytest.raises(ValueError, match=message):
        read(change(TABLE), keys=["state", "year"])


def test_a_detection_limit_is_not_to_be_made_a_gap(rng):
    table = np.exp(people(rng)).round(2)
    with pytest.warns(UserWarning, match="detection limits, such as '<0.5'") as caught:
        read(table.assign(x0=np.where(table.x0 < 0.5, "<0.5", table.x0.astype(str))))
    assert "coerce" not in " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("form", ["{:.1f} mm", "${:.2f}"])
def test_numbers_with_a_unit_are_named_but_a_few_doses_are_levels(form, rng):
    table = people(rng).assign(size=list(map(form.format, rng.uniform(10, 90, 300))))
    table["dose"] = rng.choice(["5 mg", "10 mg"], 300)
    with pytest.warns(UserWarning, match=r"Columns \['size'\] of X look like numbers"):
        read(table)


def test_a_level_that_is_spelled_in_two_ways_is_named(rng):
    table = people(rng).assign(sex=rng.choice(["male", "Male", "female"], 300))
    with pytest.warns(UserWarning, match="differ only by case"):
        read(table, fill_categories=True)


def test_summary_says_how_a_table_was_read_and_the_remedy_works(model):
    text = model.summary()
    assert "a series along year for each state; keys=[...] or keys=None overrules that" in text
    assert "15 of 1" in text
    assert read(TABLE, keys=None).shape == (180, 3)


def test_summary_of_independent_rows_speaks_of_rows_and_columns(rng):
    table = people(rng)
    table["ward"], table["bed"] = np.divmod(rng.permutation(300), 15)
    text = completer().fit(table).summary()
    assert "rows in the order given" in text
    assert "a series along bed for each ward" in text
    assert "not kept" in text
    assert "one Gaussian" in text
    for word in ("neighbouring", "Dask", "sparse", "index"):
        assert word not in text


@pytest.mark.parametrize("name, is_time", [("year", True), ("day", True), ("plot", False)])
def test_rising_numbers_that_are_named_as_a_time_need_not_win_a_trial(name, is_time, rng):
    table = pd.DataFrame({name: np.arange(1900, 2000), "x": rng.standard_normal(100)})
    keys = ENRCompleter(random_state=0).fit(table).chosen_params_["keys"]
    assert (keys == [name]) == is_time


@pytest.mark.parametrize("seed", range(3))
def test_a_short_quick_cycle_by_year_is_filled_as_a_series(seed):
    rng = np.random.default_rng(seed)
    truth = np.sin(np.arange(90) * 2 * np.pi / 7.3) + rng.normal(0, 0.2, 90)
    gaps = rng.random(90) < 0.35
    table = pd.DataFrame({"year": np.arange(1900, 1990), "x": np.where(gaps, np.nan, truth)})
    filled = ENRCompleter(random_state=0).fit_transform(table).x
    line = table.x.interpolate(limit_direction="both")
    assert abs(filled - truth)[gaps].mean() < 1.1 * abs(line - truth)[gaps].mean()


def test_a_year_stays_a_value_if_it_is_the_only_number():
    kinds = ["early"] * 50 + ["late"] * 50
    table = pd.DataFrame({"year": np.arange(1900, 2000), "kind": kinds})
    table.loc[[10, 90], "kind"] = None
    filled = ENRCompleter(fill_categories=True, random_state=0).fit_transform(table)
    assert filled.kind.tolist() == kinds
