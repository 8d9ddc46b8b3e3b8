"""A series, drawn with its fills, its band and its outliers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, to_entries
from sklearn_enr.plotting import plot_series

DAYS = pd.date_range("2025-01-01", periods=30, name="day")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    return {line.get_label(): (line.get_xdata(), line.get_ydata()) for line in ax.lines}


def test_the_picture_holds_the_data_the_fills_and_the_band(small):
    X, index = small[0], np.s_[4, :, -1]
    model, gaps = ENRCompleter(3, random_state=0).fit(X), np.isnan(X[index])
    ax = plot_series(model, X, index, coverage=0.8)
    assert_array_equal(drawn(ax)["observed"], [np.flatnonzero(~gaps), X[index][~gaps]])
    assert_allclose(drawn(ax)["filled"][1], model.transform(X)[index][gaps])
    bounds = [bound[index] for bound in model.predict_interval(X, 0.8)]
    assert_allclose(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), np.unique(bounds))
    assert not plot_series(model, X, index, coverage=None).collections


def test_labels_pick_the_series_and_name_the_axes(small):
    coords = {"day": DAYS, "site": 100 + np.arange(12), "gas": list("abcdefghij")}
    array = xr.DataArray(small[0], coords, name="ppm")
    expected = small[0][:, 2, 1][~np.isnan(small[0][:, 2, 1])]
    for X, index, quantity, title in [
        (array, {"site": 102, "gas": "b"}, "ppm", "site: 102, gas: b"),
        (array.chunk(day=15), np.s_[:, 2, "b"], "ppm", "site: 102, gas: b"),
        (array.to_dataset("gas"), {"site": 102, "variable": "b"}, "b", "site: 102"),
        (array.sel(site=102).to_pandas(), "b", "b", ""),
    ]:
        model = ENRCompleter(3, alpha=1.0).fit(X.compute() if hasattr(X, "compute") else X)
        ax = plot_series(model, X, index, coverage=None)
        assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("day", quantity, title)
        assert_array_equal(drawn(ax)["observed"][1], expected)
        assert set(pd.DatetimeIndex(drawn(ax)["observed"][0])) < set(DAYS)
    model = ENRCompleter(3, alpha=1.0).fit(array)
    ax = plot_series(model, array, {"day": "2025-01-03", "site": 100}, coverage=None)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == coords["gas"]


def test_outliers_are_flagged(corrupted):
    X, model = corrupted[0], ENRRobustPCA(3, random_state=0).fit(corrupted[0])
    expected = np.flatnonzero(model.decompose(X)[1][:, 0, 0])
    assert len(expected)
    assert_array_equal(drawn(plot_series(model, X))["outlier"][0], expected)
    assert_array_equal(
        drawn(plot_series(model, X, outliers=X > 1))["outlier"][1], X[:, 0, 0][X[:, 0, 0] > 1]
    )


def test_the_expected_curve_and_its_band_pass_under_a_fault(rng):
    truth = np.sin(np.arange(500) / 9)[:, None] + rng.normal(0, 0.1, (500, 3))
    X = truth.copy()
    X[200:260, 1] += 3
    ax = plot_series(ENRRobustPCA(random_state=0).fit(X), X, np.s_[:, 1], coverage=0.9)
    assert abs(drawn(ax)["expected"][1] - truth[:, 1]).max() < 0.5
    assert [(patch.get_x(), patch.get_width()) for patch in ax.patches] == [(200, 59)]
    band = ax.collections[0].get_paths()[0]
    assert 0.8 < band.contains_points(np.c_[np.arange(500), truth[:, 1]]).mean() < 0.98


@pytest.mark.parametrize(
    "index, message",
    [
        (np.s_[:, :, 0], "all but one"),
        (np.s_[:, 0], "all but one"),
        (np.s_[:, 12, 0], "outside mode 1"),
        (np.s_[:, "Oslo", 0], "no labels"),
        ({"site": 0}, "no mode named 'site'"),
    ],
)
def test_a_bad_index_is_explained(index, message, small):
    with pytest.raises(ValueError, match=message):
        plot_series(ENRCompleter(3, alpha=1.0).fit(small[0]), small[0], index, coverage=None)


def test_a_regressor_is_refused(small):
    with pytest.raises(ValueError, match="model of a tensor"):
        plot_series(ENRRegressor(3, alpha=1.0).fit(*to_entries(small[0])), small[0])
