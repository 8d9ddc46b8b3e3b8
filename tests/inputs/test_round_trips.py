"""A result gives back what it was given, in its own types, and survives being saved."""

import datetime
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA

N = 40
LINE = np.linspace(1, 2, N)
LARGE = [2**53 + 1 + 2 * k for k in range(N)]
LIBRARIES = {"pandas": lambda table: table, "Polars": pl.from_pandas, "Arrow": pa.table}


@pytest.fixture(params=LIBRARIES)
def convert(request):
    return LIBRARIES[request.param]


def numbers(**columns):
    """Return a table of rank one in which only b[5] is missing, with any other columns."""
    return pd.DataFrame({"a": LINE, "b": np.where(np.arange(N) == 5, np.nan, 2 * LINE), **columns})


def completer(**params):
    return ENRCompleter(1, alpha=1e-6, random_state=0, **params)


def items(table, name):
    column = table[name]
    return column.to_pylist() if isinstance(table, pa.Table) else column.to_list()


def types(table):
    return table.dtypes.to_dict() if isinstance(table, pd.DataFrame) else table.schema


def test_a_table_of_numbers_comes_back_as_that_table(convert):
    given = convert(numbers())
    model = completer().fit(given)
    assert type(model.transform(given)) is type(given)
    assert items(model.transform(given), "b")[5] == pytest.approx(2 * LINE[5], abs=0.01)
    assert type(model.set_params(output="scores").transform(given)) is type(given)


@pytest.mark.parametrize("output", ["completed", "scores"])
@pytest.mark.parametrize("wanted", ["pandas", "polars"])
def test_set_output_converts_any_table(convert, wanted, output):
    given = convert(numbers())
    model = completer(output=output).fit(given)
    expected = np.asarray(model.transform(given))
    result = model.set_output(transform=wanted).transform(given)
    assert type(result).__module__.startswith(wanted)
    assert list(result.columns) == list(model.get_feature_names_out())
    assert_array_equal(result, expected)


def test_decimals_with_no_gap_stay_decimals(convert):
    prices = [Decimal("1.10") + k for k in range(N)]
    assert items(completer().fit_transform(convert(numbers(price=prices))), "price") == prices


def test_decimals_that_floats_would_round_are_filled_as_decimals(convert):
    prices = [None, *(Decimal(f"{3 * x:.2f}") + Decimal("1e-20") for x in LINE[1:])]
    given = convert(numbers(price=prices))
    result = completer().fit_transform(given)
    assert types(result) == types(given)
    assert items(result, "price")[1:] == prices[1:]
    assert abs(items(result, "price")[0] - 3) < 0.05


@pytest.mark.parametrize("has_a_gap", [False, True])
def test_integers_that_outgrow_floats_after_the_fit(convert, has_a_gap):
    model = completer().fit(convert(numbers(n=np.arange(N))))
    later = pd.array([None if has_a_gap else 0, *LARGE[1:]], "Int64")
    result = items(model.transform(convert(numbers(n=later))), "n")
    assert result[1:] == LARGE[1:]
    assert isinstance(result[0], int)


@pytest.mark.parametrize("is_masked", [False, True])
def test_an_array_of_large_integers(is_masked):
    truth = np.outer(np.arange(1, 7), np.arange(1, 5)) * 2**54 + 1
    given = truth.copy()
    given[2, 2] = -1
    if is_masked:
        result = ENRCompleter(1, alpha=1.0).fit_transform(np.ma.masked_equal(given, -1))
    else:
        result = ENRCompleter(1, alpha=1.0, missing_values=-1).fit_transform(given)
    assert result[given > 0].tolist() == truth[given > 0].tolist()
    assert result[2, 2] == pytest.approx(truth[2, 2], rel=0.01)


@pytest.mark.parametrize("library", ["pandas", "Arrow"])
def test_number_codes_are_a_category(library):
    codes = pd.Categorical([None, *np.where(LINE[1:] < 1.5, 1, 7).tolist()])
    given = LIBRARIES[library](numbers(region=codes))
    assert completer().fit_transform(given)["region"].equals(given["region"])
    result = completer(fill_categories=True).fit_transform(given)
    assert types(result) == types(given)
    assert items(result, "region") == [1, *codes[1:]]


LEVELS = {
    "dates": [datetime.date(2024, 1, 5), datetime.date(2024, 2, 9)],
    "datetimes": list(pd.to_datetime(["2024-01-05 06:00", "2024-07-09 18:30"])),
    "zoned": list(pd.to_datetime(["2024-01-05", "2024-07-09"]).tz_localize("Europe/Oslo")),
    "times": [datetime.time(6), datetime.time(18, 30)],
    "durations": [datetime.timedelta(hours=1), datetime.timedelta(days=2)],
    "decimals": [Decimal("0.10"), Decimal("2.50")],
}


@pytest.mark.parametrize("levels", LEVELS)
def test_a_category_is_filled_in_its_own_type(convert, levels):
    truth = [LEVELS[levels][int(x > 1.5)] for x in LINE]
    given = convert(numbers(level=[None, *truth[1:]]))
    model = completer(fill_categories=["level"]).fit(given)
    # The second batch has only the other level, so that this one must be made anew.
    later = convert(numbers(level=[None, *truth[1:]]).iloc[[0, -1]].reset_index(drop=True))
    for batch, expected in [(given, truth), (later, LEVELS[levels])]:
        result = model.transform(batch)
        assert items(result, "level") == expected
        assert types(result) == types(batch)


def test_an_arrow_result_goes_back_to_pandas():
    table = numbers(n=pd.array([None, *range(1, N)], "Int64"), whole=pd.array(range(N), "Int64"))
    table.index = pd.Index([f"row {k}" for k in range(N)], name="label")
    result = completer().fit_transform(pa.Table.from_pandas(table)).to_pandas()
    assert result.notna().all(axis=None)
    assert result.index.equals(table.index)
    assert result.whole.equals(table.whole)


@pytest.mark.parametrize("is_encoded", [False, True])
def test_arrows_string_views(is_encoded):
    towns = np.where(LINE < 1.5, "Oslo", "Rome").tolist()
    column = pl.Series([None, *towns[1:]], dtype=pl.Categorical if is_encoded else pl.String)
    given = pa.table(pl.from_pandas(numbers()).with_columns(town=column))
    assert "string_view" in str(given["town"].type)
    result = completer(fill_categories=True).fit_transform(given)
    assert result.schema == given.schema
    assert items(result, "town") == towns
    keys = result.select(["town", "a"])
    assert list(ENRRegressor(1, alpha=1e-6).fit(keys, LINE).categories_[0]) == ["Oslo", "Rome"]


def test_many_levels_in_few_rows_give_no_warning():
    given = numbers(town=[None, *(f"town {k}" for k in range(1, N))])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The number of unique classes")
        assert completer(fill_categories=["town"]).fit_transform(given).town.notna().all()


@pytest.mark.parametrize("is_a_dataset", [False, True])
def test_the_results_of_a_packed_file_survive_saving(is_a_dataset, tmp_path):
    xr = pytest.importorskip("xarray")
    netcdf = pytest.importorskip("netCDF4")
    truth = np.einsum("i,j,k", LINE[::4], LINE[::5], LINE[::8])
    cube = xr.DataArray(np.where(truth < 5, truth, np.nan), name="heat")
    cube.attrs = {"units": "K", "valid_range": np.int16([-30000, 30000])}
    packing = {"dtype": "int16", "scale_factor": 4 / 60000, "add_offset": 3, "_FillValue": -32767}
    cube.to_netcdf(tmp_path / "in.nc", encoding={"heat": packing})
    given = (xr.load_dataset if is_a_dataset else xr.load_dataarray)(tmp_path / "in.nc")

    def heat(result):
        return result["heat"] if is_a_dataset else result

    model = ENRCompleter(random_state=0).fit(given)
    results = [model.transform(given), *model.predict_interval(given)]
    results += model.sample_fills(given, 1, random_state=0)
    assert_allclose(heat(results[0]), truth, rtol=0.02)
    assert all(heat(result).attrs == {"units": "K"} for result in results)
    scores = ENRRobustPCA(1, alpha=1e-3, random_state=0).fit(given).outlier_scores(given)
    assert heat(scores).attrs == {}
    for result in [*results, scores]:
        result.to_netcdf(tmp_path / "out.nc")
        with netcdf.Dataset(tmp_path / "out.nc") as saved:
            assert_array_equal(saved["heat"][:].filled(np.nan), heat(result))
    assert heat(given).encoding["scale_factor"] and "valid_range" in heat(given).attrs


@pytest.mark.parametrize("levels", [[1, 2, 7], [*"abc"]])
@pytest.mark.parametrize("fills", [False, True])
def test_an_arrow_dictionary_in_pandas_is_a_category(levels, fills, rng):
    codes = np.arange(90) % 3
    table = pd.DataFrame({"x": codes + rng.normal(0, 0.05, 90), "y": rng.normal(size=90)})
    table["region"] = pd.Categorical.from_codes(np.where(np.arange(90) < 6, -1, codes), levels)
    table = pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype)
    region = ENRCompleter(fill_categories=fills, random_state=0).fit_transform(table).region
    assert region.dtype == table.region.dtype
    expected = np.take(levels, codes).tolist() if fills else table.region.tolist()
    assert region.tolist() == expected
