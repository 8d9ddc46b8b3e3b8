"""Keys of a long table: their types, their order, and those that nearly match."""

import datetime
import enum
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor
from sklearn_enr._backend import NUMPY
from sklearn_enr._inputs.arrays.conversion import read_tensor
from sklearn_enr._inputs.labels.keys import positions_in
from sklearn_enr._inputs.tables.long import observe_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 12
DAYS = pd.date_range("2023-12-25", periods=N)
STEP, SITE = np.indices((N, 4)).reshape(2, -1)[:, ::-1]
Y = (1.0 + STEP) * (1 + SITE)
Size = enum.Enum("Size", {name: object() for name in "zyxwvutsrqpo"})


def table(labels):
    return pd.DataFrame({"step": pd.Series(labels).iloc[STEP].array, "site": SITE})


def fit(keys, **parameters):
    return ENRRegressor(1, alpha=1e-6, random_state=0, **parameters).fit(keys, Y)


def steps_of(model):
    """Which step each row of the first factor stands for."""
    return (model.reconstruct()[:, 0] - 1).round().astype(int).tolist()


def order_of(keys, smooth=False):
    return observe_table(keys, Y, None, None, [smooth, False], NUMPY)[1][0].kind


def objects(items):
    return pd.Series(list(items), dtype=object)


TRUE_ORDER = {
    "intervals": (pd.interval_range(0, 60, N), "unknown"),
    "unordered bins": (pd.Categorical(pd.interval_range(0, 60, N)), "unknown"),
    "intervals of dates": (pd.interval_range(DAYS[0], periods=N), "time"),
    "decimals": ([Decimal(k) - 3 for k in range(N)], "unknown"),
    "enums": (list(Size), "unknown"),
    "durations": (objects(datetime.timedelta(k) for k in range(N)), "time"),
    "times of day": ([datetime.time(5 + k) for k in range(N)], "time"),
    "periods": (DAYS.to_period("D"), "time"),
    "dates": (DAYS, "time"),
    "ISO dates": (DAYS.astype(str), "time"),
    "padded numbers": ([f"{k:02}" for k in range(N)], "unknown"),
    "numbers": (np.arange(N), "unknown"),
    "ordered": (pd.Categorical(list("zyxwvutsrqpo"), list("zyxwvutsrqpo"), True), "unknown"),
    "categories": (pd.Categorical(range(N)), "none"),
    "text": (list("abcdefghijkl"), "none"),
}
ORDERED_TEXT = {
    "numbers": [str(k - 2.5) for k in range(N)],
    "month first": DAYS.strftime("%m/%d/%Y"),
    "day first": DAYS.strftime("%d.%m.%Y %H:%M"),
    "months": pd.date_range("2024", periods=N, freq="MS").strftime("%b"),
    "counters": [f"week {k}" for k in range(N)],
    "intervals": pd.interval_range(0, 60, N).astype(str),
}


@pytest.mark.parametrize("case", TRUE_ORDER)
def test_labels_are_in_their_true_order_and_say_what_it_is(case):
    labels, order = TRUE_ORDER[case]
    model = fit(keys := table(labels))
    assert steps_of(model) == list(range(N))
    assert order_of(keys) == order
    assert_allclose(model.predict(keys[:9]), Y[:9], rtol=1e-3)


@pytest.mark.parametrize("case", ORDERED_TEXT)
def test_text_is_read_for_its_order_only_in_a_smooth_mode(case):
    keys = table(ORDERED_TEXT[case])
    assert steps_of(fit(keys, smooth_modes={0: 1e-6})) == list(range(N))
    assert fit(keys).categories_[0].tolist() == sorted(ORDERED_TEXT[case])
    assert order_of(keys) == "none"


def test_a_smooth_mode_of_doubtful_order_is_named():
    dates = [f"{1 + k // 4:02}/{1 + k % 4:02}/2024" for k in range(N)]
    with pytest.raises(ValueError, match=r"'step'.*depends on their format"):
        fit(table(dates), smooth_modes={0: 1.0})
    with pytest.warns(UserWarning, match="'step'.*alphabetical"):
        fit(table(list("abcdefghijkl")), smooth_modes={0: 1.0})


@pytest.mark.parametrize(
    "index, order",
    [
        (DAYS, "time"),
        (DAYS[::-1].tz_localize("Asia/Tokyo"), "time"),
        (DAYS.to_period("D"), "time"),
        (DAYS - DAYS[0], "time"),
        (DAYS.date, "time"),
        (DAYS[np.roll(range(N), 3)], "unknown"),
        (list("abcdefghijkl"), "unknown"),
        (range(N), "unknown"),
    ],
)
def test_what_the_labels_of_a_tensor_say(index, order):
    frame = pd.DataFrame(np.ones((N, 6)), index).add_prefix("c")
    assert read_tensor(frame, None).mode_orders() == [order, "unknown"]
    assert read_tensor(frame, None, (2, 3)).mode_orders() == [order, "unknown", "unknown"]
    assert read_tensor(xr.DataArray(frame.T), None).mode_orders() == ["unknown", order]
    assert read_tensor(frame.to_xarray(), None).mode_orders() == [order, "variables"]
    assert read_tensor(frame.to_numpy(), None).mode_orders() == ["unknown"] * 2


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize(
    "labels",
    [
        2**60 + np.arange(N),
        DAYS,
        DAYS.date,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS - DAYS[0],
        *(TRUE_ORDER[case][0] for case in ("decimals", "text")),
        pd.Categorical(list("abcdefghijkl")),
    ],
)
def test_polars_and_arrow_keys_are_read_as_pandas_keys_are(convert, labels):
    keys = table(labels).assign(site=SITE / 2)
    model, expected = fit(foreign := convert(keys)), fit(keys)
    assert_array_equal(model.categories_[0], expected.categories_[0])
    assert_allclose(model.predict(keys), Y, rtol=1e-3)
    assert_allclose(expected.predict(foreign), Y, rtol=1e-3)
    with pytest.raises(ValueError, match="order"):
        model.predict(foreign.select(["site", "step"]))


def test_polars_enums_nulls_and_lazy_frames():
    levels = list("zyxwvutsrqpo")
    keys = pl.DataFrame(
        {"step": pl.Series(np.take(levels, STEP), dtype=pl.Enum(levels)), "s": SITE}
    )
    assert fit(keys).categories_[0].tolist() == levels
    with pytest.raises(ValueError, match=r"missing key.*row 2 of column 's'"):
        fit(keys.with_columns(s=pl.col("s").replace(1, None)))
    with pytest.raises(ValueError, match="collect"):
        fit(keys.lazy())


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_matrices(convert):
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [2, 4, None]})
    model = ENRCompleter(1, alpha=1e-6)
    assert model.fit_transform(convert(frame)).to_pandas().b[2] == pytest.approx(6, abs=0.01)
    with pytest.raises(ValueError, match="order"):
        model.transform(convert(frame[["b", "a"]]))
    dated = convert(frame.assign(day=DAYS[:3]))
    assert model.fit_transform(dated)["day"].equals(dated["day"])


def test_time_zones():
    local = DAYS.tz_localize("Europe/Oslo")
    model = fit(table(local))
    assert_allclose(model.predict(table(local.tz_convert("Asia/Tokyo"))), Y, rtol=1e-3)
    assert_allclose(fit(table(DAYS)).predict(table(DAYS.tz_localize("UTC"))), Y, rtol=1e-3)
    for fitted, given in [(local, DAYS), (DAYS, local), (objects(local), DAYS)]:
        with pytest.raises(ValueError, match=r"'step'.*no time zone"):
            fit(table(fitted)).predict(table(given))
    with pytest.raises(ValueError, match="no time zone"):
        model.predict(table(DAYS).convert_dtypes(dtype_backend="pyarrow"))
    with pytest.warns(UserWarning, match="read as UTC"):
        assert_allclose(model.predict(table(model.categories_[0])), Y, rtol=1e-3)
    with pytest.raises(ValueError, match="with and without a zone"):
        fit(table(objects([*local[:6], *DAYS[6:]])))


@pytest.mark.parametrize(
    "known, labels, expected",
    [
        (np.float64([0.1, 0.2]), np.float32([0.2, 0.3]), [1, -1]),
        (np.float32([0.1, 0.2]), np.float64([0.2, 1e300]), [1, -1]),
        (np.int64([-1, 2**60, 2**60 + 1]), np.uint64([2**60 + 1, 2**64 - 1]), [2, -1]),
        (np.uint64([2**60, 2**60 + 1, 2**64 - 1]), np.int64([2**60 + 1, -1]), [1, -1]),
        (np.uint8([1, 2]), np.int64([2, 257]), [1, -1]),
        (np.int64([1, 2]), np.float32([2, 2.5]), [1, -1]),
    ],
)
def test_numbers_match_across_types(known, labels, expected):
    assert positions_in(known, labels, "0").tolist() == expected


@pytest.mark.parametrize(
    "values, types",
    [
        ([50.1, 50.2, 50.3], ["f4", "f8"]),
        ([3, 5, 200], ["u1", "i4", "u8", "i8", "f4", "f8"]),
        (np.array([1, 2, 9], "m8[D]"), ["m8[D]", "m8[h]", "m8[s]", "m8[ns]"]),
        (np.array([1, 2, 9], "M8[Y]"), ["M8[Y]", "M8[D]", "M8[us]", "M8[ns]"]),
        (["a", "bb", "c"], ["U2", "U9", object]),
    ],
)
def test_the_same_labels_match_in_every_pair_of_types(values, types):
    for first in types:
        for second in types:
            known = np.array(values).astype(first)[[2, 0]]
            labels = np.array(values).astype(second)
            assert positions_in(known, labels, "0").tolist() == [1, -1, 0]
            assert positions_in(known[:0], labels, "0").tolist() == [-1] * 3


def test_numbers_that_their_type_cannot_tell_apart():
    with pytest.raises(ValueError, match="cannot tell apart"):
        fit(table(2**60 + np.arange(N))).predict(table(2.0**60 + np.arange(N)))
    with pytest.raises(ValueError, match="no one type"):
        fit(table(objects([0.5, *range(2**60, 2**60 + N - 1)])))


@pytest.mark.parametrize("twin", ["Café", "café ", "cafe\u0301", "\ufeffcafé"])
@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: ENREnsemble(model, 2)])
def test_lookalikes_get_one_warning(twin, wrap):
    labels, model = ["café", *"bcdefghijkl"], wrap(ENRRegressor(1, alpha=1e-3))
    for call in (
        lambda: model.fit(table([*labels[:-1], twin]), Y),
        lambda: model.fit(table(labels), Y).predict(table([twin, *labels[1:]])),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            call()
        assert [ascii(twin) in str(w.message) for w in caught] == [True]


def test_mostly_unseen_labels_warn_unless_they_are_interpolated():
    keys, later = table(np.arange(N)), table(np.arange(N) + 0.5)
    with pytest.warns(UserWarning, match="12 of the 12 labels in column 'step'"):
        fit(keys).predict(later)
    assert_allclose(fit(keys, smooth_modes={0: 1e-6}).predict(later)[-1], 1.5, rtol=1e-3)


@pytest.mark.parametrize("sample_shape", [None, (2, 3)])
@pytest.mark.parametrize(
    "columns", [None, [5, 3, 9, 1, 2, 0], pd.MultiIndex.from_product([range(2), range(3)])]
)
def test_reordered_columns_are_refused(columns, sample_shape):
    frame = pd.DataFrame(Y.reshape(8, 6), columns=columns)
    model = ENRCompleter(1, alpha=1.0, sample_shape=sample_shape).fit(frame)
    pd.testing.assert_frame_equal(model.transform(frame), frame)
    with pytest.raises(ValueError, match="another order"):
        model.transform(frame.iloc[:, ::-1])


def test_swapped_levels_and_swapped_keys_are_refused():
    columns = pd.MultiIndex.from_product([range(2), range(3)], names=["a", "b"])
    frame, keys = pd.DataFrame(Y.reshape(8, 6), columns=columns), table(range(N))
    with pytest.raises(ValueError, match="another order"):
        ENRCompleter(1, alpha=1.0).fit(frame).transform(frame.swaplevel(axis=1).sort_index(axis=1))
    keys.columns = [0, 1]
    with pytest.raises(ValueError, match="another order"):
        fit(keys).predict(keys[[1, 0]])
