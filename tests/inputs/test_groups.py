"""Groups, traits, identifiers, and times in words or in parts: how each is read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENRRobustPCA
from sklearn_enr._inputs.labels.words import order_of_words

MARKS = ["a", "b", "c"]
VISITS = ["Baseline", "Week 2", "Week 12", "Month 6", "Follow-up"]


def read(X, **parameters):
    """The tensor that a fit would get, which takes no fit to see."""
    return ENRCompleter(**parameters)._config().read(X)


def pupils(rng):
    school = np.arange(20).repeat(10)
    marks = rng.normal(size=(20, 3))[school] + rng.normal(0, 0.6, (200, 3))
    table = pd.DataFrame(marks, columns=MARKS).mask(rng.random(marks.shape) < 0.2)
    size = rng.integers(100, 900, 20) + 0.5
    return table.assign(school=100 + rng.permutation(20)[school], size=size[school])


FORMS = {
    "numbers": lambda table: table,
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "text": lambda table: table.assign(school=table.school.map("s{}".format)),
    "a categorical": lambda table: table.astype({"school": "category"}),
    "the index": lambda table: table.set_index("school"),
    "Polars": lambda table: pytest.importorskip("polars").from_pandas(table),
}


@pytest.mark.parametrize("keys", ["auto", ["school"]])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_groups_are_found_in_any_form(form, keys, rng):
    table = form(pupils(rng))
    source = read(table, keys=keys)
    assert source.roles.grouping.names == ["school"]
    assert [table.columns[k] for k in source.roles.grouping.traits] == ["size"]
    assert np.bincount(source.groups().codes).tolist() == [10] * 20
    assert source.shape == (200, 4)
    assert source.mode_orders()[0] == "none"


@pytest.mark.parametrize("form", ["numbers", "shuffled"])
def test_a_trait_shows_groups_even_if_the_order_of_the_rows_says_as_much(form, rng):
    school = np.arange(20).repeat(30)
    table = pd.DataFrame({"school": school, "size": rng.random(20)[school]})
    table = table.assign(desk=np.sin(np.arange(600) / 3), mark=rng.normal(size=600))
    table["size"] = table["size"].mask(rng.random(600) < 0.2)
    grouping = read(FORMS[form](table)).roles.grouping
    assert (grouping.names, grouping.traits) == (["school"], [1])


@pytest.mark.parametrize("seed", range(5))
def test_labels_that_say_nothing_and_whole_measurements_are_no_groups(seed):
    rng = np.random.default_rng(seed)
    age = rng.integers(20, 70, 400)
    table = pd.DataFrame({"age": age, "ward": rng.integers(0, 30, 400), "x": rng.normal(size=400)})
    table["y"] = ((age - 45) / 10) ** 2 + rng.normal(0, 0.5, 400)
    table["town"] = rng.choice(list("abcdefghijkl"), 400)
    source = read(table)
    assert source.groups() is None
    assert source.shape == (400, 4)


def test_a_numeric_alpha_and_a_robust_fit_keep_traits_as_values(rng):
    table = trial(rng).assign(visit=list(range(5)) * 40)
    keys = ["patient", "visit"]
    assert read(table, keys=keys).shape == (40, 5, 1)
    assert read(table, keys=keys, alpha=1.0).shape == (40, 5, 2)
    assert ENRRobustPCA(keys=keys)._config().read(table).shape == (40, 5, 2)


def trial(rng):
    scores = rng.normal(size=(40, 5)).cumsum(axis=1) + rng.normal(0, 2, (40, 1))
    table = pd.DataFrame({"patient": np.arange(40).repeat(5), "visit": VISITS * 40})
    return table.assign(height=rng.normal(170, 9, 40).repeat(5), score=scores.ravel())


def in_other_words(table):
    other = dict(zip(VISITS, ["eins", "zwei", "drei", "vier", "Ende"], strict=True))
    return table.assign(visit=table.visit.map(other))


def declared(table):
    table = in_other_words(table)
    visits = pd.Categorical(table.visit, table.visit[:5], ordered=True)
    return table.assign(visit=visits).sample(frac=1, random_state=0)


WORDS = {
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "sorted by the alphabet": lambda table: table.sort_values("visit"),
    "patients as text": lambda table: table.assign(patient=table.patient.map("p{:02}".format)),
    "in the index": lambda table: table.set_index(["visit", "patient"]),
    "unknown words in their order": in_other_words,
    "unknown words in a declared order": declared,
}


@pytest.mark.parametrize("keys", ["auto", ["patient", "visit"]])
@pytest.mark.parametrize("form", WORDS.values(), ids=WORDS)
def test_visits_in_words_are_put_in_order(form, keys, rng):
    table = trial(rng)
    source = read(form(table), keys=keys)
    assert_allclose(source.dense().ravel(), table.score)
    assert source.mode_orders()[:2] == ["none", "time"]


@pytest.mark.parametrize(
    "words",
    [
        ["Screening", "Baseline", "Day 3", "Week 2", "wk 10", "3 months", "Year 1", "End of study"],
        ["pre", "post", "follow-up 1", "follow-up 2"],
        ["V1", "V2", "V10"],
        ["Screening", "Day -14", "Day -1", "Baseline", "Day 1", "Day-7"],
        ["30 min", "2 h", "1 day"],
        ["January", "Feb", "MAR", "December"],
        ["Monday", "Thursday", "Sunday"],
    ],
)
def test_words_that_spell_their_order(words):
    labels = sorted(words)
    assert [labels[k] for k in order_of_words(labels)] == words


@pytest.mark.parametrize("words", [["site 1", "site 2"], ["red", "blue"], ["Week 1", "other"]])
def test_words_that_spell_no_order(words):
    assert order_of_words(words) is None


@pytest.mark.parametrize("keys", ["auto", ["patient", "day"]])
def test_days_of_their_own_are_lined_up_by_visit_and_still_inform(keys, rng):
    table = trial(rng).drop(columns="visit")
    table["day"] = rng.integers(1, 300, (40, 5)).cumsum(axis=1).ravel()
    source = read(table.sample(frac=1, random_state=0), keys=keys)
    assert_allclose(source.dense().reshape(200, 2), table[["score", "day"]])
    assert source.mode_orders()[1] == "time"


HOURS = pd.date_range("2023-12-29", periods=100, freq="h")
DAYS = pd.date_range("2024-01-20", periods=100)
MONTHS = pd.date_range("2000", periods=100, freq="MS")
QUARTERS = pd.date_range("2000", periods=100, freq="QS")
PARTS = {
    "Year+Month+Day": (DAYS, [DAYS.year, DAYS.month, DAYS.day]),
    "year+month": (MONTHS, [MONTHS.year, MONTHS.month_name()]),
    "yr+quarter": (QUARTERS, [QUARTERS.year, QUARTERS.quarter]),
    "YEAR+DOY+HR": (HOURS, [HOURS.year, HOURS.day_of_year, HOURS.hour]),
    "Date+Time": (HOURS, [HOURS.strftime("%Y-%m-%d"), HOURS.strftime("%H:%M")]),
    "date+hour": (HOURS, [HOURS.normalize(), HOURS.hour]),
}


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("n_sites", [1, 3])
@pytest.mark.parametrize("name", PARTS)
def test_a_date_in_parts_is_read_as_one_column_would_be(name, n_sites, library, rng):
    dates, parts = PARTS[name]
    table = pd.DataFrame(dict(zip(name.split("+"), parts, strict=True))).assign(when=dates)
    table = table.merge(pd.DataFrame({"site": list("abc")[:n_sites]}), how="cross")
    table = table.assign(x=rng.normal(size=len(table))).sample(frac=0.9, random_state=0)
    expected = read(table[["when", "site", "x"]])
    table = table.drop(columns="when")
    if library == "polars":
        table = pytest.importorskip("polars").from_pandas(table)
    source = read(table)
    assert name in source.roles.keys
    assert_allclose(source.dense(), expected.dense())
    assert_allclose(read(table, keys=source.roles.keys).dense(), expected.dense())


def test_parts_that_make_no_date_are_named():
    table = pd.DataFrame({"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day, "x": 1.5})
    table.loc[20, "Day"] = 31
    with pytest.warns(UserWarning, match="no date in 1 of its rows.* in row 20"):
        read(table)


def test_a_year_and_month_of_birth_stay_numbers(rng):
    table = pd.DataFrame({"year": rng.integers(1990, 1995, 300), "month": rng.integers(1, 13, 300)})
    assert read(table.assign(x=rng.normal(size=300))).shape == (300, 3)


@pytest.mark.parametrize(
    "name, numbers, is_carried",
    [
        ("X", np.arange(100), True),
        ("X", np.arange(100) ** 2, True),
        ("record_no", np.arange(100) * 7919 % 1000, True),
        ("patientID", np.arange(100) % 70, True),
        ("income", np.arange(100) * 7919 % 1000, False),
        ("number", np.arange(100) % 7, False),
        ("fluid", np.arange(100) % 70, False),
    ],
)
def test_identifiers_are_carried(name, numbers, is_carried, rng):
    table = pd.DataFrame(rng.normal(size=(100, 3)), columns=MARKS).assign(**{name: numbers})
    assert (name in read(table).roles.carried) == is_carried
    assert read(table, alpha=1.0).shape == (100, 4)


@pytest.mark.parametrize("name, is_carried", [("patid", True), ("paid", False)])
def test_a_name_that_ends_in_id_needs_unrelated_numbers(name, is_carried, rng):
    numbers = rng.permutation(10_000)[:100]
    table = pd.DataFrame(rng.normal(size=(100, 3)), columns=MARKS).assign(**{name: numbers})
    if name == "paid":
        table["a"] += numbers / 1000
    assert (name in read(table).roles.carried) == is_carried


def test_a_group_is_known_again_among_other_labels(rng):
    table = pupils(rng)
    table["school"] /= 2
    model = ENRCompleter(keys=["school"], random_state=0).fit(table)
    row = table[table.school == 50][:1]
    assert model.transform(row.assign(size=np.nan))["size"].item() == row["size"].item()


def test_a_counter_that_drives_another_column_stays_a_value(rng):
    table = pd.DataFrame({"dose": np.arange(50), "response": np.arange(50) + rng.normal(size=50)})
    assert read(table).shape == (50, 2)


def test_bookings_that_share_dates_are_no_series_but_a_log_with_coarse_stamps_is(rng):
    dates = DAYS[:30].repeat(rng.integers(5, 15, 30))
    bookings = pd.DataFrame(rng.normal(size=(len(dates), 3)), columns=MARKS).assign(date=dates)
    bookings = bookings.sort_values(["date", "a"])
    for keys in ("auto", ["date"]):
        source = read(bookings, keys=keys)
        assert source.layout is None
        assert source.roles.grouping.names == ["date"]

    log = bookings.assign(**pd.DataFrame(rng.normal(size=(len(dates), 3)), columns=MARKS).cumsum())
    with pytest.warns(UserWarning, match="steps of one series"):
        assert read(log.sort_index()).layout is not None


def test_a_label_for_every_pupil_leaves_the_schools_as_groups(rng):
    table = pupils(rng).assign(pupil=rng.choice(5000, 200, replace=False))
    keys = ["school", "pupil"]
    for source in (read(table, keys=keys), read(table.set_index(keys))):
        assert source.roles.grouping.names == ["school"]
        assert source.shape == (200, 4)


@pytest.mark.parametrize("on_a_grid", [False, True])
def test_stations_may_have_coordinates_and_no_name(on_a_grid, rng):
    places = pd.DataFrame(rng.random((12, 2)), columns=["lat", "lon"])
    if on_a_grid:
        places = places[["lat"]][:3].merge(places[["lon"]][:4], how="cross")
    table = places.merge(pd.DataFrame({"date": DAYS[:30]}), how="cross")
    source = read(table.assign(x=rng.normal(size=360).round(1)))
    assert source.shape[-2:] == (30, 1)
    assert_allclose(np.unique(source.groups().traits, axis=0), np.unique(places, axis=0))


def test_two_numbered_visits_make_a_panel(rng):
    scores = rng.normal(size=(100, 1)) + rng.normal([0, 1], 0.3, (100, 2))
    table = pd.DataFrame({"id": np.arange(100).repeat(2), "k": [1, 2] * 100, "x": scores.ravel()})
    assert_allclose(read(table).dense()[:, :, 0], scores)
