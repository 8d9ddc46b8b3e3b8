"""The same data give the same backtest in every container."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from sklearn.impute import SimpleImputer

from sklearn_enr import ENRCompleter, backtest

xr = pytest.importorskip("xarray")


def run(X, method, **options):
    return pd.DataFrame(backtest(X, {"method": method}, random_state=0, **options))


def assert_same_figures(report, expected):
    columns = ["gap", "count", "mae", "rmse", "bias"]
    assert_allclose(report[columns], expected[columns], rtol=1e-5, atol=1e-7)


@pytest.fixture
def matrix(rng):
    X = rng.standard_normal((200, 3)).cumsum(0).round()
    X[(rng.random((50, 3)) < 0.15).repeat(4, axis=0)] = np.nan
    return X


def with_ones(X):
    return np.nan_to_num(np.asarray(X), nan=1)


def test_masked_arrays_and_lists(matrix):
    expected = run(matrix, with_ones)
    assert_same_figures(run(np.ma.masked_invalid(matrix), lambda X: X.filled(1)), expected)
    assert_same_figures(run(matrix.tolist(), lambda X: with_ones(X).tolist()), expected)


def test_a_method_gets_and_returns_the_arrays_of_a_backend(matrix, backend):
    given = backend.send(matrix.copy())

    def in_place(X):
        assert type(X) is type(given)
        X[backend.xp.isnan(X)] = 1
        return X

    assert_same_figures(run(given, in_place), run(matrix, with_ones))
    assert_array_equal(backend.fetch(given), matrix)


@pytest.mark.parametrize("kind", ["coo_array", "csr_matrix", "csc_array", "COO", "GCXS"])
def test_hidden_entries_are_dropped_from_a_sparse_array_and_zeros_stay(matrix, kind):
    stored = np.nonzero(~np.isnan(matrix))
    given = scipy.sparse.coo_array((matrix[stored], stored), matrix.shape)
    if kind.islower():
        given = getattr(scipy.sparse, kind)(given)
    else:
        given = pytest.importorskip("sparse").COO(stored, matrix[stored], matrix.shape)
        given = given.asformat(kind.lower())

    def densify(X):
        assert type(X) is type(given)
        X = X.asformat("coo")
        filled = np.ones(X.shape)
        filled[(X.row, X.col) if kind.islower() else tuple(X.coords)] = X.data
        return filled

    assert (matrix == 0).any()
    assert_same_figures(run(given, densify), run(matrix, with_ones))
    assert_same_figures(run(given, SimpleImputer()), run(matrix, SimpleImputer()))


def test_dask_is_refused(matrix):
    with pytest.raises(ValueError, match=r"Call compute\(\)"):
        run(pytest.importorskip("dask.array").from_array(matrix), with_ones)


def test_dates_along_the_columns_make_each_row_a_variable(matrix):
    coords = {"station": ["x", "y", "z"], "time": pd.date_range("2024", periods=200)}
    report = run(xr.DataArray(matrix.T, coords), lambda X: X.fillna(1).T)
    assert set(report.variable) == {"x", "y", "z"}
    assert report.groupby("gap")["count"].sum().loc[4:].sum() > 0.8 * report["count"].sum()


@pytest.fixture
def dataset(rng):
    values = rng.standard_normal((2, 120, 3)).cumsum(1)
    values[(rng.random((2, 30, 3)) < 0.15).repeat(4, axis=1)] = np.nan
    dims = ("time", "station")
    coords = {"time": pd.date_range("2024", periods=120), "station": ["x", "y", "z"]}
    return xr.Dataset({"heat": (dims, values[0]), "rain": (dims, values[1])}, coords)


@pytest.fixture
def panel(dataset):
    """The rows are shuffled, and come with a column of text."""
    table = dataset.to_dataframe().reset_index().assign(note="text")
    return table.sample(frac=1, random_state=0, ignore_index=True)


def test_a_datasets_result_is_matched_by_name(dataset):
    report = run(dataset, lambda X: X.fillna(1))
    assert set(report.variable) == {"heat", "rain"}
    assert report.equals(run(dataset, lambda X: X.fillna(1)[["rain", "heat"]].transpose()))


@pytest.mark.parametrize(
    "method",
    [
        lambda X: X.fillna(1),
        lambda X: X.fillna(1).to_numpy(),
        lambda X: X[["rain", "heat"]].fillna(1),
        lambda X: with_ones(X[["heat", "rain"]]),
    ],
)
def test_a_shuffled_panel_is_judged_as_its_dataset_is(dataset, panel, method):
    def checked(X):
        others = ["time", "station", "note"]
        pd.testing.assert_frame_equal(X[others], panel[others])
        return method(X)

    report = run(panel, checked)
    expected = run(dataset, lambda X: X.fillna(1))
    assert_same_figures(report, expected)
    assert report.variable.equals(expected.variable)


def test_keys_may_be_the_index(panel):
    indexed = panel.set_index(["station", "time"])
    assert run(indexed, SimpleImputer()).equals(run(panel, SimpleImputer()))


def test_polars_and_arrow(panel):
    pl = pytest.importorskip("polars")
    expected = run(panel, lambda X: X.fillna(1))
    frame = pl.from_pandas(panel)
    assert run(frame, lambda X: X.fill_null(1)).equals(expected)
    assert run(frame.to_arrow(), lambda X: pl.from_arrow(X).fill_null(1)).equals(expected)
    with pytest.raises(ValueError, match="in another order"):
        run(frame, lambda X: X.sort("station", "time").fill_null(1))


def test_a_key_names_the_variables_if_its_labels_have_their_own_units(panel):
    long = panel.assign(rain=1000 * panel.rain).melt(["time", "station"], ["heat", "rain"], "what")
    assert set(run(long, SimpleImputer()).variable) == {"heat", "rain"}
    assert set(run(panel[["time", "station", "heat"]], SimpleImputer()).variable) == {"heat"}


@pytest.mark.parametrize("unit", [4, 1000])
def test_an_imputer_gets_a_column_for_each_variable_of_a_long_table(panel, unit):
    panel = panel.assign(rain=unit * panel.rain)
    long = panel.melt(["time", "station"], ["heat", "rain"], "what")

    def own_mean(X):
        return X.fillna({"value": X.groupby("what").value.transform("mean")})

    report = run(long, SimpleImputer())
    assert set(report.variable) == {"heat", "rain"}
    assert_allclose(report.mae, run(long, own_mean).mae)


class WithOnes(ENRCompleter):
    """This estimator names keys, and spares the test a fit."""

    def fit_transform(self, X):
        return X.fillna(1)

    def predict_interval(self, X, coverage):
        return X.fillna(0), X.fillna(2)


def test_in_a_mostly_empty_panel_a_gap_ends_with_its_series(rng):
    # Each of 1,500 patients is seen on three days in a row, somewhere in six years.
    starts = rng.integers(2000, size=1500).repeat(3)
    days = np.datetime64("2020-01-01") + starts + np.tile(np.arange(3), 1500)
    values = np.where(rng.random(4500) < 0.1, np.nan, rng.standard_normal(4500))
    table = pd.DataFrame({"patient": np.arange(1500).repeat(3), "day": days, "x": values})
    report = run(table, WithOnes(keys=["patient", "day"]), n_repeats=1)
    assert set(report.gap) <= {1, 2, 4}
    assert report["count"].sum() == pytest.approx(405, rel=0.2)


def test_maps_are_one_variable_whose_land_is_no_gap(rng):
    maps = gaussian_filter(rng.standard_normal((12, 40, 40)), (1, 4, 4))
    clouds = gaussian_filter(rng.standard_normal(maps.shape), (0, 2, 2)) > 0.15
    maps[clouds] = np.nan
    maps[:, :6, :6] = np.nan
    coords = {"time": pd.date_range("2024", periods=12)}
    sea = xr.DataArray(maps, coords, ("time", "y", "x"), name="heat")

    def mean_over_time(X):
        hidden = X.isnull() & sea.notnull()
        assert (hidden & hidden.shift(x=1, fill_value=False)).sum() > 0.5 * hidden.sum()
        return X.fillna(X.mean("time"))

    assert set(run(sea, mean_over_time).variable) == {"heat"}


@pytest.mark.filterwarnings("ignore:A typical missing cell")
@pytest.mark.parametrize("seed", range(3))
def test_no_place_on_a_few_cloudy_maps_becomes_land(seed):
    rng = np.random.default_rng(seed)
    maps = gaussian_filter(rng.standard_normal((4, 40, 40)), (1, 4, 4))
    maps[gaussian_filter(rng.standard_normal(maps.shape), (0, 3, 3)) > 0] = np.nan

    def spy(X):
        assert (np.isnan(X).all(axis=0) == np.isnan(maps).all(axis=0)).all()
        return np.nan_to_num(X)

    assert run(maps, spy)["count"].sum() > 100


def test_a_single_map_can_be_judged(rng):
    maps = gaussian_filter(rng.standard_normal((1, 40, 40)), (0, 4, 4))
    assert run(maps, np.nan_to_num, n_repeats=10)["count"].sum() == maps.size
