"""Land, and a column of its own kind with no reading, stay empty. Warnings name them by label."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_enr import ENRCompleter, _tuning
from sklearn_enr._filling.unobserved import find_land
from sklearn_enr._inputs.labels.naming import list_labels

pytestmark = pytest.mark.filterwarnings("ignore:Nothing is observed", "ignore:.*as land is")


def completer(**parameters):
    return ENRCompleter(2, random_state=0, **parameters)


def results(model, X):
    return [model.transform(X), *model.predict_interval(X), *model.sample_fills(X, 2)]


@pytest.fixture
def sea(rng):
    waves = np.sin(np.add.outer(np.arange(12) / 4, np.arange(14) / 5))
    maps = 15 + np.multiply.outer(np.linspace(1, 2, 10), waves)
    maps[rng.random(maps.shape) < 0.2] = np.nan
    maps[:, :4, :5] = np.nan
    return maps


@pytest.fixture
def people(rng):
    values = [170, 70, 85] + 9 * rng.normal(size=(80, 1)) + rng.normal(0, 3, (80, 3))
    values[::7, 1] = np.nan
    return pd.DataFrame(values, columns=["height", "weight", "waist"]).assign(glucose=np.nan)


@pytest.mark.parametrize("max_gap", [None, 100])
def test_land_stays_empty_unless_it_is_asked_for(max_gap, sea):
    with pytest.warns(UserWarning, match="12% of the positions.*fill_unobserved=True"):
        model = completer(smooth_modes=(1, 2), max_gap=max_gap).fit(sea)
    for result in results(model, sea):
        assert (np.isnan(result) == np.isnan(sea).all(axis=0)).all()
    model.set_params(fill_unobserved=True)
    assert np.isfinite(results(model, sea)).all()


@pytest.mark.parametrize("local", ["auto", False])
def test_land_in_chunks(local, sea):
    chunked = pytest.importorskip("dask.array").from_array(sea, (5, -1, -1))
    result = completer(smooth_modes=(1, 2), local=local).fit_transform(chunked).compute()
    assert (np.isnan(result) == np.isnan(sea).all(axis=0)).all()


def test_what_a_later_series_of_maps_observes_is_no_land(sea):
    model = completer(smooth_modes=(0, 1, 2)).fit(sea)
    sea[0, 0, 0] = 15
    assert np.isfinite(model.transform(sea)[:, 0, :2]).sum(axis=0).tolist() == [10, 0]


def test_a_column_of_its_own_kind_stays_empty_unless_it_is_asked_for(people):
    with pytest.warns(UserWarning, match=r"columns \['glucose'\].*fill_unobserved=True"):
        model = completer().fit(people)
    for result in results(model, people):
        assert result.isna().sum().tolist() == [0, 0, 0, 80]
    later = people.assign(glucose=np.where(people.index < 5, 5.5, np.nan))
    with pytest.warns(UserWarning, match=r"columns \['glucose'\], which had no observation"):
        assert_array_equal(model.transform(later).glucose, later.glucose)
    assert model.set_params(fill_unobserved=True).transform(people).notna().all(axis=None)


def test_a_mostly_empty_panel_leaves_the_column_empty_too(people, monkeypatch):
    monkeypatch.setattr(_tuning, "CHEAP_CELLS", 0)
    table = pd.concat([people] * 4, ignore_index=True)
    table = table.assign(a=np.arange(320) % 80, b=(np.arange(320) % 80 + np.arange(320) // 80) % 80)
    model = completer(keys=["a", "b"], standardize=-1, tol=1e-2).fit(table)
    assert model._apply(table)._applied().follows_rows
    for result in results(model, table):
        assert result.isna().sum()[:4].tolist() == [0, 0, 0, 320]


def test_a_dead_station_is_filled_even_if_stations_have_their_own_scales(rng):
    counts = np.outer(rng.gamma(2, size=80), [50, 100, 200, 400, np.nan])
    assert np.isfinite(completer(standardize=1).fit_transform(counts)).all()


@pytest.mark.parametrize("max_gap, expected", [(None, True), (5, False)])
def test_an_older_estimator_treats_land_as_it_did(max_gap, expected):
    state = ENRCompleter(max_gap=max_gap).__getstate__() | {"_format_version": 4}
    del state["fill_unobserved"]
    model = ENRCompleter.__new__(ENRCompleter)
    model.__setstate__(state)
    assert model.fill_unobserved is expected


def test_fill_unobserved_is_checked(people):
    with pytest.raises(ValueError, match="fill_unobserved must be"):
        completer(fill_unobserved="no").fit(people)


def test_empty_slices_are_named_by_their_labels(people):
    table = people.drop(columns="glucose").set_axis([f"p{k}" for k in range(80)])
    table.loc["p4"] = np.nan
    model = completer(alpha=0.1)
    for given, name in [
        (table, r"rows \['p4'\]"),
        (table.rename_axis("person"), r"person \['p4'\]"),
        (table.to_numpy(), r"positions \[4\] of mode 0"),
    ]:
        with pytest.warns(UserWarning, match=f"Nothing is observed in {name}"):
            model.fit(given)


@pytest.mark.parametrize(
    "labels, text",
    [
        (np.array([2009.0, 2.5], np.float32), "[2009, 2.5]"),
        (pd.to_datetime(["2020-03-01"]), "['2020-03-01']"),
        (np.array(["2020-03-01"], "M8[ns]"), "['2020-03-01']"),
        (pd.MultiIndex.from_tuples([("a", 2009.0)]), "[('a', 2009)]"),
        (np.arange(22), f"{list(range(20))} and 2 more"),
    ],
)
def test_labels_are_written_as_the_caller_would(labels, text):
    assert list_labels(labels) == text


@pytest.mark.parametrize("rows, is_land", [(slice(0, 3), True), (slice(4, 7), False)])
@pytest.mark.parametrize("axis", [1, 2])
def test_empty_slices_are_land_only_at_an_edge(rows, is_land, axis):
    values = np.ones((6, 12, 12))
    np.moveaxis(values, axis, 0)[rows] = np.nan
    land = find_land(values)
    assert (land == np.isnan(values[0])).all() if is_land else land is None
