"""Plots of labelled input show its names and labels."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_enr import ENRCompleter, plotting, scan_ranks

xr = pytest.importorskip("xarray")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def cube(rng):
    labels = {
        "time": pd.date_range("2024", periods=8),
        "lat": np.arange(30.0, 35),
        "lon": np.arange(-5.0, 0),
    }
    values = np.einsum("i,j,k->ijk", *(rng.uniform(1, 2, len(each)) for each in labels.values()))
    return xr.DataArray(values, labels, list(labels), "heat")


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize(
    "convert",
    [
        lambda cube: cube,
        lambda cube: cube.to_numpy(),
        lambda cube: cube.to_dataset(),
        lambda cube: cube.transpose("time", "lon", "lat"),
    ],
)
def test_a_slice_is_picked_by_label_and_drawn_with_north_up(convert, cube):
    axes = plotting.plot_slice(cube, convert(2 * cube), {"time": "2024-01-03"})
    for ax, factor in zip(axes, (1, 2), strict=True):
        assert_array_equal(ax.images[0].get_array(), factor * cube[2])
        assert (ax.get_ylabel(), ax.get_xlabel()) == ("lat", "lon")
        assert ticks(ax.yaxis) == ["30", "31", "32", "33", "34"]
        assert not ax.yaxis_inverted()
    assert axes[1].images[0].colorbar.ax.get_ylabel() == "time: 2024-01-03"


def test_a_table_has_its_rows_and_columns_on_the_axes(cube):
    table = cube.isel(lat=0).to_pandas()
    ax = plotting.plot_slice(table, table)[0]
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("time", "lon")
    assert ticks(ax.yaxis)[0] == "2024-01-01"


def test_a_slice_that_cannot_be_drawn_is_explained(cube):
    with pytest.raises(ValueError, match=r"label that the data lack.*'30'"):
        plotting.plot_slice(cube, cube, {"lat": 30.5})
    with pytest.raises(ValueError, match="must name dimensions"):
        plotting.plot_slice(cube, cube, {"depth": 0})
    long = cube.to_dataframe().reset_index()
    with pytest.raises(ValueError, match=r"\['time'\].*pivot"):
        plotting.plot_slice(long, long)


def test_the_factors_of_a_panel_are_drawn_by_its_keys(cube):
    table = cube.to_dataset("lon").rename(dict(zip(cube.lon.values, "abcde", strict=True)))
    table = table.to_dataframe().reset_index().assign(lat=lambda t: "at " + t.lat.astype(str))
    model = ENRCompleter(random_state=0).fit(table)
    places, times, variables = plotting.plot_factors(model)
    assert [ax.get_xlabel() for ax in (places, times, variables)] == ["lat", "time", "variable"]
    assert ticks(places.xaxis)[0] == "at 30.0"
    assert ticks(variables.xaxis) == list("abcde")
    assert_array_equal(times.lines[0].get_xdata(), cube.time)
    assert_array_equal(times.lines[0].get_ydata(), model.components_to_xarray().time_factor[:, 0])


def test_a_scan_of_noise_is_drawn_as_not_reliable(cube, rng):
    scan = scan_ranks(cube.copy(data=rng.normal(size=cube.shape)), [1, 2], random_state=0)
    legend = plotting.plot_rank_scan(scan)[0].get_legend()
    assert legend.get_texts()[0].get_text() == "suggested, not reliable"


def test_dollar_signs_in_names_stay_text(rng):
    # As a formula, this would be an error.
    name = "cost_$_per_m2_$"
    labels = {f"{name} {k}": [f"{name} {j}" for j in range(4)] for k in range(3)}
    cube = xr.DataArray(rng.uniform(1, 2, (4, 4, 4)), labels, list(labels), name)
    model = ENRCompleter(1, alpha=0.01).fit(cube)
    series = plotting.plot_series(model, cube, coverage=None)
    assert series.get_ylabel() == name
    for ax in (series, plotting.plot_factors(model)[0], plotting.plot_slice(cube, cube)[0]):
        ax.figure.draw_without_rendering()
        assert ax.get_xticklabels()[0].get_text() == f"{name} 0"
