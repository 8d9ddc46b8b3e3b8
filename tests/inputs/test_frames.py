"""Tables as people hold them: keys, values, and columns that are carried along."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from tensorly import cp_to_tensor

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRobustPCA, plotting

SITES, DAYS, VALUES = (
    [f"site {k:02}" for k in range(12)],
    pd.date_range("2025", periods=90),
    [*"abc"],
)


def completer(**parameters):
    return ENRCompleter(random_state=0, **parameters)


@pytest.fixture(scope="module")
def cubes():
    rng = np.random.default_rng(0)
    waves = np.sin(np.arange(90)[:, None] / [4, 11])
    truth = cp_to_tensor((None, [rng.normal(size=(12, 2)), waves, rng.normal(size=(3, 2))]))
    noisy = truth + rng.normal(0, 0.02, truth.shape)
    return np.where(rng.random(truth.shape) < 0.3, np.nan, noisy), truth


@pytest.fixture
def panel(cubes):
    index = pd.MultiIndex.from_product([SITES, DAYS], names=["site", "day"])
    return pd.DataFrame(cubes[0].reshape(-1, 3), index, VALUES).reset_index()


@pytest.fixture(scope="module")
def expected(cubes):
    return completer(smooth_modes=(1,)).fit_transform(cubes[0]).reshape(-1, 3)


def error(result, cubes):
    return abs(result[VALUES] - cubes[1].reshape(-1, 3)[result.index]).mean(axis=None)


FORMS = {
    "columns": lambda t: t,
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "categories": lambda t: t.astype({"site": "category"}),
    "text dates": lambda t: pd.read_csv(io.StringIO(t.to_csv(index=False))),
    "day first": lambda t: t.assign(day=t.day.dt.strftime("%d/%m/%Y")),
    "date objects": lambda t: t.assign(day=t.day.dt.date),
    "periods": lambda t: t.assign(day=t.day.dt.to_period("D")),
    "jitter": lambda t: t.assign(day=t.day + pd.to_timedelta(t.index * 7 % 50, "s")),
    "identifiers": lambda t: t.assign(site=2**60 + t.index // 90),
    "a note": lambda t: t.assign(
        note=np.where(t.index % 3, "ok", None), code=t.index.astype(str) + "x"
    ),
    "nullable": lambda t: t.convert_dtypes(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_panel_is_filled_as_its_cube(form, panel, expected):
    given = FORMS[form](panel)
    before, result = given.copy(), completer().fit_transform(given)
    assert_frame_equal(given, before)
    assert_frame_equal(result.drop(columns=VALUES), given.drop(columns=VALUES))
    assert_allclose(result.sort_index()[VALUES], expected, atol=1e-3)


@pytest.mark.parametrize("levels", [["site", "day"], ["day", "site"], ["day"], ["site"]])
def test_keys_in_the_index(levels, panel, expected):
    model = completer().fit(given := panel.set_index(levels))
    result = model.transform(given)
    assert result.index.equals(given.index) and result.columns.equals(given.columns)
    assert_allclose(result[VALUES], expected, atol=1e-3)
    assert_allclose(
        clone(model).set_params(**model.chosen_params_).fit_transform(given)[VALUES],
        expected,
        atol=0.05,
    )


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries(library, panel, expected):
    module = pytest.importorskip(library)
    given = (module.from_pandas if library == "polars" else module.table)(panel.assign(n=3))
    model = completer(keys=["site", "day"]).fit(given)
    assert type(result := model.transform(given)) is type(given)
    assert result["day"].equals(given["day"]) and result["n"].equals(given["n"])
    assert abs(result.to_pandas()[VALUES] - expected).mean(axis=None) < 0.02
    assert completer().fit(given).chosen_params_["keys"] == ["site", "day"]
    assert model.set_output(transform="pandas").transform(given).day.dtype.kind == "M"


def test_the_model_keeps_the_tables_shape(panel):
    model = completer(output="low_rank").fit(given := panel.sample(frac=0.8, random_state=0))
    low_rank = model.transform(given)[VALUES]
    assert_allclose(cp_to_tensor(model.cp_), low_rank, atol=0.02)
    assert_allclose(model.reconstruct([[5, 2]]), model.reconstruct()[5, 2])
    assert_frame_equal(pickle.loads(pickle.dumps(model)).transform(given)[VALUES], low_rank)
    scores = model.set_params(output="scores").transform(given)
    assert_allclose(model.inverse_transform(scores), low_rank, atol=1e-6)
    assert len(plotting.plot_factors(model)) == 3


@pytest.mark.parametrize("columns", [VALUES, ["site", "day", *VALUES]])
def test_attrs_come_back(columns, panel):
    table = panel[columns][:180].dropna(thresh=len(columns) - 1)
    table.attrs = {"units": {"a": "m"}}
    model = completer().fit(table)
    results = [model.transform(table), *model.predict_interval(table)]
    results += [
        *model.sample_fills(table, 1),
        model.set_output(transform="pandas").transform(table),
    ]
    for result in results:
        assert result.attrs == table.attrs
        assert result.attrs["units"] is not table.attrs["units"]


def test_summary_names_each_columns_role(panel):
    lines = completer().fit(panel.assign(note="ok")).summary().splitlines()
    assert lines[0].endswith("12 x 90 x 3 tensor")
    assert [" ".join(line.split()) for line in lines[1:6]] == [
        "Read as: a series along day for each site; keys=[...] or keys=None overrules that",
        "Keys: site, day",
        "Values: a, b, c",
        "Carried: note",
        "Time: 90 steps of 1 day",
    ]


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: ENREnsemble(m, 2, random_state=0)])
def test_new_places_or_a_later_period(wrap, panel, cubes):
    old_site, early = panel.site < "site 09", panel.day < "2025-03-01"
    model = wrap(completer()).fit(panel[old_site & early])
    for rows in (~old_site & early, old_site & ~early, ~early, old_site, ~old_site & ~early):
        assert error(model.transform(panel[rows]), cubes) < 0.04
        lower, upper = model.predict_interval(panel[rows])
        assert (lower[VALUES] <= upper[VALUES]).all(axis=None)


def test_a_warm_start_on_a_longer_period(panel, cubes):
    model = completer(warm_start=True).fit(panel[panel.day < "2025-03-01"])
    assert error(model.fit_transform(panel), cubes) < 0.03


def test_one_column_of_values_under_three_keys(panel, cubes):
    long = panel.melt(["site", "day"])
    model = completer().fit(long)
    assert abs(model.transform(long).value - cubes[1].reshape(-1, 3).T.ravel()).mean() < 0.03
    other = long.replace({"a": "z"}).assign(day=long.day + pd.Timedelta("1D"))
    assert abs(model.transform(other).value - model.transform(long).value).mean() < 0.01


def test_a_mostly_empty_panel_takes_the_memory_of_its_rows(rng):
    keys = np.unique(rng.integers(0, 400, (6000, 3)), axis=0)
    truth = rng.normal(size=(len(keys), 1)) * 0.01 + [1, 2]
    values = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    table = pd.DataFrame(keys, columns=[*"ijk"]).assign(x=values[:, 0], y=values[:, 1])
    completer(keys=[*"ijk"]).fit_transform(table)
    tracemalloc.start()
    result = completer(keys=[*"ijk"]).fit_transform(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400**3 * 2
    assert abs(result[["x", "y"]] - truth).mean(axis=None) < 0.02


def test_duplicate_keys_are_never_merged(panel):
    twice = pd.concat([panel, panel[5:6]])
    with pytest.raises(ValueError, match=r"duplicate keys.*site 00.*Drop or average"):
        completer(keys=["site", "day"]).fit(twice)
    twice.iloc[-1, 2:] = 7.0
    with pytest.warns(UserWarning, match=r"duplicate keys.*site 00.*a step of its own"):
        assert_frame_equal(completer().fit_transform(twice).where(twice.notna().to_numpy()), twice)
    with pytest.warns(UserWarning, match="flat table.*duplicate keys"):
        assert completer().fit(twice.set_index(["site", "day"])).cp_.shape == (1081, 3)
    with pytest.warns(UserWarning, match=r"keys=\['station', 'day'\]"):
        completer().fit(panel.drop(columns="site").sort_values("day"))


def test_numbered_modes_and_a_numeric_alpha_keep_a_multiindex_flat(panel):
    for parameters in ({"standardize": 1}, {"alpha": 0.1}, {"keys": None}):
        model = completer(**parameters).fit(panel.set_index(["site", "day"]))
        assert "1080 x 3 tensor" in model.summary()


def test_what_had_nothing_to_fill_keeps_its_type(panel):
    given = panel[:90].assign(
        count=np.arange(90, dtype="int16"), id=2**62 + np.arange(90), flag=True
    )
    given = given.astype({"a": "float32"}).assign(kind=pd.Categorical(["x", None, "y"] * 30))
    result = completer().fit_transform(given)
    assert_frame_equal(result.drop(columns=VALUES), given.drop(columns=VALUES))
    assert result.a.dtype == "float32" and result[VALUES].notna().all(axis=None)
    numeric = given[[*VALUES, "id"]]
    assert_array_equal(completer().fit_transform(numeric).id, numeric.id)


def test_scores_flags_and_plots_have_the_tables_labels(panel):
    given = panel.fillna({"a": 0.0}).where(panel.notna())
    given.loc[400, "a"] = 30
    model = ENRRobustPCA(output="cleaned", random_state=0).fit(given := given[::-1])
    for result in (model.outlier_scores(given), *model.decompose(given), model.transform(given)):
        assert_frame_equal(result[["site", "day"]], given[["site", "day"]])
    assert model.outlier_scores(given).a.idxmax() == 400
    assert plotting.plot_series(model, given[given.site == "site 04"], "a").get_ylabel() == "a"


def test_in_a_column_transformer(panel, expected):
    steps = ColumnTransformer([("fill", completer(), list(panel))], verbose_feature_names_out=False)
    result = steps.set_output(transform="pandas").fit_transform(panel.assign(other=1))
    assert list(result) == list(steps.get_feature_names_out()) == list(panel)
    assert_allclose(result[VALUES], expected, atol=1e-3)


@pytest.mark.parametrize("stray", ["n/a", "1,5"])
def test_numbers_that_became_text_are_named(stray, panel):
    text = panel.b.round(2).astype(str).where(panel.b.notna(), stray)
    with pytest.warns(UserWarning, match=rf"\['b'\].*look like numbers.*{stray}"):
        assert completer().fit_transform(panel.assign(b=text)).b.equals(text)


@pytest.mark.parametrize(
    "change, parameters, message",
    [
        (
            lambda t: t[t.day.dt.day < 12].assign(day=t.day.dt.strftime("%d/%m/%Y")),
            {"keys": ["site", "day"]},
            "ambiguous.*to_datetime",
        ),
        (
            lambda t: t.assign(day=t.day.mask(t.index == 7)),
            {"keys": ["site", "day"]},
            "NaT in row 7",
        ),
        (lambda t: t[["site", "day"]], {}, "no column of numbers"),
        (lambda t: t, {"keys": ["place"]}, "'place', which is no column"),
        (lambda t: t[VALUES].to_numpy(), {"keys": ["site"]}, "Give a DataFrame"),
    ],
)
def test_refusals(change, parameters, message, panel):
    with pytest.raises(ValueError, match=message):
        completer(**parameters).fit(change(panel))


def test_a_likely_code_for_missing_is_named(panel):
    with pytest.warns(UserWarning, match=r"\['b'\].* -999\.9\..*missing_values=-999\.9"):
        completer().fit(panel.fillna({"b": -999.9}))


@pytest.mark.parametrize("columns", [[*VALUES, "n"], [*VALUES, "n", "site", "day"]])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_code_is_matched_in_each_columns_own_precision(columns, library, panel):
    given = panel.fillna(-999.9).astype(dict.fromkeys(VALUES, "float32")).assign(n=1)[columns]
    given = given if library == "pandas" else pytest.importorskip("polars").from_pandas(given)
    result = completer(missing_values=-999.9).fit_transform(given)
    assert np.asarray(result)[:, :3].min() > -20


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
def test_a_column_that_was_empty_does_not_disturb_the_others(kind, cubes):
    X = cubes[0].transpose(1, 0, 2).reshape(90, -1)
    asleep, woken = np.c_[X, np.full(90, np.nan)], np.c_[X, 1e5 + np.arange(90)]
    with pytest.warns(UserWarning, match="Nothing is observed"):
        model = kind(random_state=0).fit(asleep)
    with pytest.warns(
        UserWarning, match=r"positions \[36\] of mode 1, which had no observation in fit"
    ):
        assert_allclose(model.transform(woken)[:, :-1], model.transform(asleep)[:, :-1], atol=1e-3)


@pytest.mark.parametrize("spelling", ["Site 00", "site 00 ", "site 00.", "site \uff10\uff10"])
def test_a_place_that_is_spelled_in_two_ways_is_named(spelling, panel):
    with pytest.warns(UserWarning, match=r"'site'.*spell them alike"):
        completer().fit(panel.assign(site=panel.site.mask(panel.index == 3, spelling)))


@pytest.mark.parametrize("separator", [";", "\t"])
def test_the_wrong_separator_is_named(separator, panel):
    with pytest.raises(ValueError, match="sep="):
        completer().fit(pd.read_csv(io.StringIO(panel.to_csv(sep=separator, index=False))))


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("names", [["site", "day"], [None, None]])
def test_a_few_long_series_draw_on_each_other(kind, names, rng):
    fronts = rng.normal(size=(2, 800)).cumsum(1) + rng.normal(size=(2, 800))
    truth = rng.uniform(0.5, 1.5, (4, 1, 2)) * fronts.T + rng.normal(0, 0.1, (4, 800, 2))
    index = pd.MultiIndex.from_product([SITES[:4], pd.date_range("2020", periods=800)], names=names)
    truth = pd.DataFrame(truth.reshape(-1, 2), index)
    X = truth.mask(rng.random(truth.shape) < 0.1)
    old, early = np.arange(3200) < 2400, np.arange(3200) % 800 < 600
    model = kind(output="completed" if kind is ENRCompleter else "cleaned", random_state=0)
    assert "600 x 3 x 2 tensor" in model.fit(X[old & early]).summary()
    for rows in (old & ~early, early, ~early):
        assert (
            abs(model.transform(X[rows]) - truth[rows]).where(X[rows].isna()).mean(axis=None) < 0.5
        )


@pytest.mark.parametrize("sites", [1, 12])
def test_modes_have_the_callers_names_and_labels(sites, panel):
    given = panel[: 90 * sites].query("day != '2025-01-03'")[::-1]
    model = completer(max_rank=1, local=False).fit(given)
    source = model._apply(given).source
    for modes in (source.modes(), model._fitted.schema.modes(source.shape)):
        days, values = modes[-2:]
        assert days.name == "day" and values.labels.tolist() == VALUES
        assert_array_equal(DAYS[days.places], days.labels)
