"""Categories inform the numbers, and are filled in their own type."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sensors
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesClassifier

from sklearn_enr import ENRCompleter, ENREnsemble
from sklearn_enr._filling.categories import Timeline
from sklearn_enr._filling.categories.neighbours import likelihoods, persistence
from sklearn_enr._filling.trees import Forests

LEVELS = ["kind", "size", "flag"]


def people(n=300, seed=0):
    """The table with gaps, and without."""
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=n)
    x = rng.normal(size=n)
    truth = pd.DataFrame(
        {
            "name": [f"person {k}" for k in range(n)],
            "kind": np.array(["ant", "bee", "cat"])[group],
            "size": pd.cut(x, [-np.inf, 0, np.inf]),
            "flag": pd.array(x > 0.5, "boolean"),
            "code": 10 * (group + 1.0),
            "x": x,
            "y": np.array([0, 8, 4])[group] + rng.normal(0, 0.3, n),
            "z": x + rng.normal(0, 0.1, n),
        }
    )
    return truth.mask(rng.random(truth.shape) < 0.15), truth


@pytest.fixture(scope="module")
def model():
    return ENRCompleter(fill_categories=True, random_state=0).fit(people()[0])


def test_stored_trees_vote_as_scikit_learns_do(rng):
    features = rng.normal(size=(200, 4)).astype(np.float32)
    levels = 2 * (features[:, 0] + rng.normal(size=200) > 0)
    forest = ExtraTreesClassifier(5, min_samples_leaf=2, max_features=0.6, random_state=3)
    for_level_2 = sum(tree.predict(features) for tree in forest.fit(features, levels).estimators_)
    votes = Forests.for_levels(features, levels, 5, 3).votes(features, 3)
    assert_array_equal(votes, np.c_[5 - for_level_2, np.zeros(200), for_level_2])


def test_neighbours_weigh_levels_as_a_markov_chain_does():
    frequencies = np.array([0.2, 0.3, 0.5])
    step = 0.8 * np.eye(3) + 0.2 * frequencies
    expected = np.linalg.matrix_power(step, 2)[0] * np.linalg.matrix_power(step, 3)[:, 1]
    timeline = Timeline(np.array([0, 0, 0, 1]), np.array([5, 2, 0, 1]))
    codes = np.array([1, -1, 0, 2])
    found = frequencies * likelihoods(codes, np.array([1]), frequencies, 0.8, timeline)[0]
    assert_allclose(found / found.sum(), expected / expected.sum())


def test_persistence_is_the_chance_of_keeping_a_level(rng):
    codes = pd.Series(rng.integers(2, size=20_000)).where(rng.random(20_000) < 0.1).ffill()
    timeline = Timeline(np.zeros(20_000, int), np.arange(20_000))
    found = persistence(codes.fillna(-1).to_numpy(int), np.full(2, 0.5), timeline)
    assert found == pytest.approx(0.9, abs=0.01)


def test_by_default_categories_inform_the_numbers_and_stay_as_they_were():
    X, truth = people()
    X = X[["kind", "x", "y"]]
    filled = ENRCompleter(random_state=0).fit_transform(X)
    assert filled.kind.equals(X.kind)
    assert abs(filled.y - truth.y)[X.y.isna() & X.kind.notna()].mean() < 0.5


def test_levels_are_filled_in_their_own_type_and_identifiers_are_not(model):
    X, truth = people(seed=1)
    before = X.copy()
    filled = pickle.loads(pickle.dumps(model)).transform(X)
    pd.testing.assert_frame_equal(X, before)
    pd.testing.assert_series_equal(filled.dtypes, X.dtypes)
    assert filled["name"].equals(X["name"])
    for name in LEVELS:
        assert (filled[name] == truth[name])[X[name].notna()].all()
        assert (filled[name] == truth[name])[X[name].isna()].mean() > 0.85
    assert "the commonest level" in model.summary()


def test_an_unseen_level_is_kept_and_an_empty_column_is_filled(model):
    X = people(seed=1)[0][:20]
    assert set(model.transform(X.assign(kind="dog")).kind) == {"dog"}
    emptied = model.transform(X.assign(kind=np.nan, flag=np.nan))
    assert set(emptied.kind) <= {"ant", "bee", "cat"}
    assert set(emptied.flag) <= {False, True}


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_libraries_get_the_same_levels(library):
    module = pytest.importorskip(library)
    X = people()[0].drop(columns="size").astype({"kind": "category"})
    table = module.from_pandas(X) if library == "polars" else module.Table.from_pandas(X)
    filled = ENRCompleter(fill_categories=True, random_state=0).fit_transform(table)
    expected = ENRCompleter(fill_categories=True, random_state=0).fit_transform(X)
    assert type(filled) is type(table)
    for name in ("kind", "flag"):
        assert filled.to_pandas()[name].tolist() == expected[name].tolist()
    assert filled.to_pandas().kind.dtype == "category"


def test_only_named_columns_are_filled_and_they_may_hold_numbers():
    X, truth = people()
    ensemble = ENREnsemble(ENRCompleter(fill_categories=["code"]), 2, random_state=0)
    filled = ensemble.fit_transform(X)
    assert filled.kind.equals(X.kind)
    assert set(filled.code) == {10, 20, 30}
    assert (filled.code == truth.code).mean() > 0.98


def test_draws_vary_where_the_level_is_uncertain(model):
    X = people(seed=1)[0].assign(kind=None, code=np.nan, y=np.nan)[:50]
    first, second = model.sample_fills(X, 2, random_state=0)
    assert 0.3 < (first.kind != second.kind).mean() < 0.9
    # The level goes with the numbers that were drawn.
    assert (abs(first.y - first.kind.map({"ant": 0, "bee": 8, "cat": 4})) < 2).mean() > 0.8


def test_in_a_panel_a_level_comes_from_its_neighbours_in_time(rng):
    hours = pd.date_range("2024", periods=200, freq="h")
    table = pd.DataFrame({"site": np.repeat([*"abc"], 200), "time": np.tile(hours, 3)})
    table["value"] = sensors.drift((600,), 0.9, rng)
    state = pd.Series(rng.choice(["on", "off", "idle"], 30).repeat(20))
    table["state"] = state.mask(rng.random(600) < 0.3)
    shuffled = table.sample(frac=1, random_state=0)
    filled = ENRCompleter(fill_categories=True, random_state=0).fit_transform(shuffled)
    assert (filled.state.sort_index() == state)[table.state.isna()].mean() > 0.88


@pytest.mark.parametrize(
    "given, X, message",
    [
        ("kind", people()[0], "a list of column names"),
        (["colour"], people()[0], "no column of X"),
        ([0], np.ones((5, 3)), "Give a DataFrame"),
    ],
)
def test_refusals_name_their_cause(given, X, message):
    with pytest.raises(ValueError, match=message):
        ENRCompleter(fill_categories=given).fit(X)


@pytest.mark.filterwarnings("error:Nothing is observed")
def test_a_row_with_only_categories_is_filled_from_them_without_a_warning(rng):
    kind = rng.choice(["small", "large"], 200)
    X = pd.DataFrame(5.0 * (kind == "large")[:, None] + rng.normal(size=(200, 2)), columns=[*"ab"])
    X[:10] = np.nan
    X["kind"] = kind
    filled = ENRCompleter(random_state=0).fit(X).transform(X)
    assert abs(filled.a - 5 * (kind == "large"))[:10].max() < 1
