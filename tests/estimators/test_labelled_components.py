"""`components_to_xarray`: the labelled components multiply out to the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, datasets

xr = pytest.importorskip("xarray")


@pytest.fixture(scope="module")
def cube():
    """Of rank 2 with no noise. Its labels are not sorted, and one day is absent."""
    factors = [np.random.default_rng(k).uniform(1, 3, (n, 2)) for k, n in enumerate((6, 13, 3))]
    labels = {"site": list("fbdace"), "day": pd.date_range("2024", periods=13), "gas": list("yxz")}
    return xr.DataArray(np.einsum("ir,jr,kr->ijk", *factors), labels, list(labels)).drop_isel(day=4)


def multiplied_out(components):
    return xr.dot(*components.data_vars.values(), dim="component")


def panel(cube):
    return cube.to_dataset("gas").to_dataframe().reset_index().sample(frac=1, random_state=0)


FORMS = {
    "DataArray": (lambda cube: cube, "gas"),
    "Dataset": (lambda cube: cube.to_dataset("gas"), "variable"),
    "panel": (panel, "variable"),
    "panel by index": (lambda cube: panel(cube).set_index(["day", "site"]), "variable"),
    "Polars": (lambda cube: pytest.importorskip("polars").from_pandas(panel(cube)), "variable"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
def test_the_components_of_a_cube_in_any_form(kind, form, cube):
    pack, last = FORMS[form]
    components = kind(random_state=0).fit(pack(cube)).components_to_xarray()
    assert set(components) == {"weights", "site_factor", "day_factor", f"{last}_factor"}
    model = multiplied_out(components).rename({last: "gas"})
    assert model.sizes == cube.sizes
    assert_allclose(model.reindex_like(cube).transpose(*cube.dims), cube, rtol=0.05)


def test_the_components_of_a_long_table(cube):
    long = cube.to_series().sample(frac=1, random_state=0)
    keys = long.index.to_frame(index=False)
    model = ENRRegressor(random_state=0).fit(keys, long.to_numpy())
    components = model.components_to_xarray()
    assert list(components) == ["weights", "site_factor", "day_factor", "gas_factor"]
    at_keys = multiplied_out(components).to_series().reorder_levels(cube.dims)[long.index]
    assert_allclose(at_keys, model.predict(keys), rtol=1e-6)


def test_years_stay_integers(cube):
    table = panel(cube).assign(day=lambda table: 2000 + table.day.dt.day)
    years = ENRCompleter(random_state=0).fit(table).components_to_xarray().day
    assert years.dtype.kind == "i"
    assert years.values.tolist() == sorted(set(table.day))


def test_a_series_has_its_dates_in_the_callers_order(cube):
    table = cube.isel(site=0).to_pandas()[::-1]
    model = ENRCompleter(output="low_rank", random_state=0).fit(table)
    result = multiplied_out(model.components_to_xarray()).to_pandas()
    assert result.index.equals(table.index)
    assert_allclose(result[table.columns], model.reconstruct())


def test_unlabelled_modes_are_numbered_and_the_result_is_a_copy():
    X = datasets.make_completion((10, 8, 6), 2, missing_rate=0.2, random_state=0)[0]
    model = ENRCompleter(random_state=0).fit(X)
    components = model.components_to_xarray()
    expected = model.reconstruct()
    assert_allclose(multiplied_out(components), expected)
    assert components.mode_2_factor.dims == ("mode_2", "component")
    for array in components.data_vars.values():
        array[...] = 0
    assert_allclose(model.reconstruct(), expected)


@pytest.mark.parametrize("dims", [("component", "weights", "gas"), ("a", "a_factor", "gas")])
def test_a_mode_may_have_a_name_that_the_result_uses(dims, cube):
    model = ENRCompleter(random_state=0).fit(xr.DataArray(cube.values, dims=dims))
    assert_allclose(multiplied_out(model.components_to_xarray()), model.reconstruct())
