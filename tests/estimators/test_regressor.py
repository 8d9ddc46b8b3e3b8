import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, cross_val_score

from sklearn_enr import ENRCompleter, ENRRegressor, to_entries
from sklearn_enr.metrics import relative_error

DAYS = pd.date_range("2024-01-01", periods=12)


def fit(X, y, *args, sample_weight=None, **parameters):
    return ENRRegressor(*args, random_state=0, **parameters).fit(X, y, sample_weight)


def labelled(indices):
    return pd.DataFrame(
        {
            "site": [f"s{i:02}" for i in indices[:, 0]],
            "day": DAYS[indices[:, 1]],
            "depth": indices[:, 2] * 10 - 30,
        }
    )


def test_is_the_completer_on_entries(small):
    indices, values = to_entries(small[0])
    model = fit(indices, values)
    assert_allclose(
        model.reconstruct(),
        ENRCompleter(random_state=0).fit(small[0]).reconstruct(),
        atol=1e-4,
        rtol=5e-3,
    )
    assert_allclose(model.predict(indices), model.reconstruct(indices))
    assert (
        cross_val_score(model, indices, values, cv=KFold(3, shuffle=True, random_state=0)).min()
        > 0.98
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.astype("category"),
        lambda table: table.convert_dtypes(),
        lambda table: table.assign(day=table.day.dt.tz_localize("Asia/Tokyo")),
        lambda table: table.assign(day=table.day.dt.to_period("D")),
        lambda table: table.assign(day=table.day.dt.date, depth=table.depth / 7),
        lambda table: table.assign(depth=table.depth * 10**15),
        lambda table: table.assign(depth=pd.cut(table.depth, 10)),
        lambda table: table.to_numpy(),
        lambda table: table.to_numpy().tolist(),
    ],
)
def test_any_labels_give_the_same_model(convert, small):
    indices, values = to_entries(small[0])
    keys = convert(labelled(indices))
    expected = fit(indices, values, 3, alpha=1.0).predict(indices[50:60])
    assert_allclose(fit(keys, values, 3, alpha=1.0).predict(keys[50:60]), expected, atol=1e-4)


def test_an_unseen_label_gets_the_typical_factor(small):
    indices, values = to_entries(small[0] + 5)
    model = fit(labelled(indices), values)
    query = pd.DataFrame({"site": ["new"], "day": DAYS[[2]], "depth": [-20]})
    assert_allclose(model.predict(query), model.reconstruct()[:, 2, 1].mean())
    with pytest.raises(ValueError, match="'depth' of X holds text"):
        model.predict(query.astype({"depth": str}))


def test_a_smooth_mode_follows_the_order_of_its_labels(rng):
    months = ["Jan", "Feb", "Mar", "Apr", "May", "Jun"]
    indices, values = to_entries(np.outer(rng.random(30) + 1, np.arange(1, 7.0)))
    keep = indices[:, 1] != 2
    for column in (
        pd.Categorical.from_codes(indices[:, 1], months, ordered=True),
        DAYS[indices[:, 1]],
        indices[:, 1],
    ):
        keys = pd.DataFrame({"site": indices[:, 0], "when": column})
        model = fit(keys[keep], values[keep], smooth_modes=(1,))
        assert_allclose(model.predict(keys[~keep]), values[~keep], rtol=1e-3)


def test_weights_are_repeated_measurements(small, rng):
    indices, values = to_entries(small[0])
    weights, given = rng.integers(0, 4, len(values)), {"alpha": 5.0, "tol": 1e-9}
    weighted = fit(indices, values, 3, sample_weight=weights, **given)
    repeated = fit(indices.repeat(weights, axis=0), values.repeat(weights), 3, **given)
    assert_allclose(weighted.reconstruct(), repeated.reconstruct(), atol=1e-3)
    assert weighted.objective_history_[-1] == pytest.approx(repeated.objective_history_[-1])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e18])
def test_weights_discount_bad_rows_in_any_unit(unit, small, rng):
    indices, values = to_entries(small[0])
    bad = rng.random(len(values)) < 0.2
    values = values + bad * 10 * rng.standard_normal(len(values))
    model = fit(indices, values, sample_weight=unit * np.where(bad, 1e-4, 1))
    assert relative_error(small[1], model.reconstruct()) < 0.05


def test_missing_values_in_y_are_ignored(small):
    indices, values = to_entries(small[0])
    gappy = np.where(np.arange(len(values)) < 100, -1, values)
    model = fit(indices, gappy, missing_values=-1)
    assert_array_equal(model.reconstruct(), fit(indices[100:], values[100:]).reconstruct())
    assert model.score(indices, gappy) > 0.98


def test_a_very_sparse_tensor_is_recovered(rng):
    shape = (2000, 800, 300)
    indices = np.stack([rng.integers(0, n, 200_000) for n in shape], axis=1)
    values = np.prod(
        [rng.standard_normal((n, 4))[indices[:, j]] for j, n in enumerate(shape)], axis=0
    ).sum(axis=1)
    model = fit(indices[5000:], values[5000:] + 0.1 * rng.standard_normal(195_000))
    assert model.rank_ == 4
    assert relative_error(values[:5000], model.predict(indices[:5000])) < 0.02


def test_memory_does_not_follow_the_dimensions(rng):
    indices = rng.integers(0, 3000, (9000, 4)) * 10**9
    model = fit(indices, np.ones(9000), 1, alpha=1e-6)
    assert_allclose(model.predict(indices), 1, atol=0.02)
    with pytest.raises(ValueError, match=r"reconstruct\(indices\)"):
        model.reconstruct()


def test_warm_start_follows_labels(small):
    indices, values = to_entries(small[0])
    old = indices[:, 0] >= 5
    model = fit(labelled(indices[old]), values[old], warm_start=True).fit(labelled(indices), values)
    assert relative_error(small[1], model.reconstruct()) < 0.04


@pytest.mark.parametrize(
    "keys, y, weights, message",
    [
        ([["a", 1], [None, 2]], [1, 2], None, "missing key: None in row 1 of column 0"),
        (np.array([[0, 1], [1, np.nan]]), [1, 2], None, "missing key.*row 1 of column 1"),
        (
            pd.DataFrame({"a": [1, 2], "t": [datetime.date.today(), pd.NaT]}),
            [1, 2],
            None,
            "column 't'",
        ),
        (np.ma.array([[0, 1], [1, 1]], mask=[[0, 1], [0, 0]]), [1, 2], None, "missing key"),
        ([[1, 1], ["1", 2]], [1, 2], None, "mixes labels"),
        ([[0], [1]], [1, 2], None, "minimum of 2"),
        ([[0, 1], [1, 1]], [1], None, "2 rows, but y has 1"),
        ([[0, 1], [1, 1]], [1, np.inf], None, "y holds infinity"),
        ([[0, 1], [1, 1]], [np.nan, np.nan], None, "Nothing is observed"),
        ([[0, 1], [1, 1]], [1, 2], [1, -3], "negative.*-3"),
    ],
)
def test_refusals(keys, y, weights, message):
    with pytest.raises(ValueError, match=message):
        fit(keys, y, sample_weight=weights)
