import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRobustPCA, to_entries


def completer(**parameters):
    return ENRCompleter(3, alpha=1.0, random_state=0, **parameters)


@pytest.fixture
def panel(small):
    index = pd.MultiIndex.from_product(
        [pd.date_range("2024", periods=30), list("abcdefghijkl")], names=["day", "site"]
    )
    return pd.DataFrame(small[0].reshape(360, 10), index).add_prefix("v")


def stacked(dataset):
    return dataset.to_dataarray().transpose("day", "site", "variable").values


def test_a_panel_goes_in_and_comes_back(panel, small):
    X = panel.to_xarray().assign_attrs(source="survey").assign_coords(height=("site", range(12)))
    X.v1.attrs["units"] = "K"
    before, result = X.copy(deep=True), completer().fit_transform(X)
    assert_array_equal(stacked(result), completer().fit_transform(small[0]))
    xr.testing.assert_identical(result.where(X.notnull()), before)
    xr.testing.assert_identical(X, before)
    assert result.to_dataframe().index.equals(panel.index)
    assert_array_equal(to_entries(X)[1], to_entries(small[0])[1])


@pytest.mark.parametrize("lazy", [False, True])
def test_each_variable_keeps_its_type_and_its_dimensions(panel, small, lazy):
    X = panel.to_xarray()
    X["v1"], X["v2"] = X.v1.T, X.v2.astype(np.float32).fillna(-9.9)
    X["v3"] = ("day", "site"), small[1][..., 3].round().astype(int)
    result = completer(missing_values=-9.9).fit_transform(X.chunk(day=16) if lazy else X)
    assert isinstance(result.v0.data, da.Array) == lazy
    result = result.compute()
    assert result.v1.dims == ("site", "day")
    assert (result.v2.dtype, result.v3.dtype) == (np.float32, float)
    assert ((result == X) | X.isnull() | (X == -9.9)).to_dataarray().all()
    assert abs(stacked(result) - small[1]).max() < 1


def test_nullable_columns(panel):
    result = completer().fit_transform(panel.astype("Float64").to_xarray())
    xr.testing.assert_identical(result, completer().fit_transform(panel.to_xarray()))


def test_the_advice_on_other_variables_works(panel):
    X = panel.to_xarray()
    for extra, message in [
        (xr.full_like(X.v0, "north", object), "not numbers"),
        (X.day.broadcast_like(X.v0), "not numbers"),
        (X.v0.mean("day"), "dimensions"),
    ]:
        with pytest.raises(ValueError, match=rf"{message}.*set_coords\(\['extra'\]\)"):
            completer().fit(given := X.assign(extra=extra))
        result = completer().fit_transform(given.set_coords(["extra"]))
        assert_array_equal(result.extra, extra)


def test_another_arrangement_is_refused(panel):
    model = completer().fit(X := panel.to_xarray())
    for given, message in [
        (X[list(X)[::-1]], "Select them as in fit"),
        (X.rename(v0="other"), "Select them as in fit"),
        (X.isel(site=slice(None, None, -1)), "another order"),
        (X.transpose(), "must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.transform(given)
    square = X.isel(day=slice(12))
    with pytest.raises(ValueError, match=r"Transpose it to \['day', 'site'\]"):
        model.transform(square.transpose())


def test_every_method_takes_a_dataset(panel, small):
    X, robust = panel.to_xarray(), ENRRobustPCA(3, alpha=1.0, outlier_alpha=1.0).fit(small[0])
    ensemble = ENREnsemble(completer(), 2, random_state=0).fit(X)
    for method in (robust.decompose, ensemble.predict_interval):
        for part, expected in zip(method(X), method(small[0]), strict=True):
            assert_allclose(stacked(part), expected)
    assert ensemble.score(X) == ensemble.score(small[0])
    scores = completer(output="scores").fit_transform(X)
    assert (scores.dims, scores.indexes["day"].equals(X.indexes["day"])) == (
        ("day", "component"),
        True,
    )


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("convert", [lambda X: X, lambda X: X.to_dataarray().T.chunk()])
def test_scores_under_set_output(panel, library, convert):
    X = convert(panel.to_xarray()).transpose("day", "site", ...)
    model = completer(output="scores").fit(X)
    expected, scores = model.transform(X), model.set_output(transform=library).transform(X)
    assert type(scores).__module__.startswith(library)
    assert list(scores.columns) == list(model.get_feature_names_out())
    assert_allclose(scores.to_numpy(), expected)
    assert library == "polars" or scores.index.equals(X.indexes["day"])


def test_a_dataset_of_series_is_a_matrix(panel):
    frame = panel.xs("a", level="site")
    result = completer().fit_transform(frame.to_xarray()).to_dataframe()
    assert_allclose(result, completer().fit_transform(frame))


def test_labels_are_never_matched_by_position_silently(small):
    def labelled(sites):
        return xr.DataArray(small[0], {"site": list(sites)}, ("day", "site", "band"))

    model = ENRCompleter(3, alpha=1.0).fit(labelled("abcdefghijkl"))
    with pytest.raises(ValueError, match=r"has 'b' where fit had 'a'\. Reindex"):
        model.transform(labelled("bcdefghijklm"))
    with pytest.warns(UserWarning, match="has 'z' where fit had 'l'"):
        renamed = model.transform(labelled("abcdefghijkz"))
    assert np.array_equal(renamed, model.transform(labelled("abcdefghijkl")))


@pytest.fixture
def hourly(rng):
    """Sites by hours, of which one is absent."""
    hours = pd.date_range("2025", periods=61, freq="h").delete(20)
    values = rng.uniform(1, 2, (6, 1)) * np.sin(np.arange(60) / 5) + rng.normal(0, 0.01, (6, 60))
    values[rng.random(values.shape) < 0.1] = np.nan
    values[0, 30:40] = np.nan
    return xr.DataArray(values, {"time": hours}, ("site", "time"))


@pytest.mark.parametrize("dims, chunks", [(("site", "time"), 3), (("time", "site"), -1)])
def test_chunks_with_an_absent_date_are_filled_as_in_memory(dims, chunks, hourly):
    given = hourly.transpose(*dims)
    model = ENRCompleter(random_state=0).fit(given)
    chunked = given.chunk(site=chunks)
    xr.testing.assert_allclose(model.transform(chunked), model.transform(given), atol=1e-3)
    lower = model.predict_interval(chunked)[0]
    xr.testing.assert_allclose(lower, model.predict_interval(given)[0], atol=1e-2)


@pytest.mark.filterwarnings("ignore:X differs from fit")
def test_later_dates_along_another_mode_keep_their_clock(hourly):
    model = ENRCompleter(max_gap="6h", random_state=0).fit(hourly)
    later = hourly.assign_coords(time=pd.date_range("2026", periods=60, freq="h"))
    left = model.transform(later).isnull()
    assert left[0, 30:40].all() and not left[1:].any()
