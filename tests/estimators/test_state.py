"""What a fit learns is one object, which every route uses whole."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, to_entries
from sklearn_enr._fitted.stream import dated


def learned(model):
    return {name: value for name, value in vars(model).items() if name not in model.get_params()}


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA, ENRRegressor])
def test_a_fit_is_one_frozen_attribute_that_a_failure_leaves_alone(kind, small):
    X = small[0]
    data = to_entries(X) if kind is ENRRegressor else (X,)
    model = kind(3, alpha=0.1, warm_start=True, random_state=0).fit(*data)
    (fitted,) = learned(model).values()
    with pytest.raises(FrozenInstanceError):
        fitted.land = None

    with pytest.raises(ValueError, match="observed"):
        model.fit(*data[:-1], data[-1] * np.nan)
    (after,) = learned(model).values()
    assert after is fitted


def switched(rng, sites, n_steps=300):
    """A state that flips at random sets the sign of x, so only that state can tell a fill."""
    hours = pd.date_range("2025", periods=n_steps, freq="h")
    table = pd.MultiIndex.from_product([hours, [*sites]], names=["time", "site"]).to_frame(False)
    is_on = rng.random(len(table)) < 0.5
    table["x"] = np.where(is_on, 5, -5) + rng.normal(0, 0.3, len(table))
    table["y"] = np.sin(np.arange(len(table)) / 30) + rng.normal(0, 0.1, len(table))
    table["state"] = np.where(is_on, "on", "off")
    return table if len(sites) > 1 else table.drop(columns="site")


@pytest.mark.parametrize("sites", ["a", "abc", "abcdefghijklmnop"])
def test_a_running_model_uses_categories_before_and_after_a_refit(sites, rng):
    truth = switched(rng, sites, 600 // len(sites))
    table = truth.assign(x=truth.x.mask(rng.random(len(truth)) < 0.2))
    first, second, last = (table[own] for own in split_by_time(table, [0.5, 0.85]))
    gaps = last.index[last.x.isna()]

    model = ENRCompleter(fill_categories=True, random_state=0).partial_fit(first)
    fits = [model._fitted]
    errors = [model.transform(last).x[gaps] - truth.x[gaps]]
    model = pickle.loads(pickle.dumps(model.partial_fit(second)))
    fits.append(model._fitted)
    errors.append(model.transform(last).x[gaps] - truth.x[gaps])
    assert fits[1].model.shape != fits[0].model.shape
    # Without the state, the error is about 5.
    assert abs(np.array(errors)).mean(axis=1).max() < 1.5

    known = last.dropna()
    assert (model.transform(known.assign(state=None)).state == known.state).mean() > 0.95


def split_by_time(table, shares):
    parts = np.searchsorted(table.time.quantile(shares), table.time)
    return [parts == number for number in range(len(shares) + 1)]


def test_a_remembered_level_informs_the_next_rows(rng):
    hours = pd.date_range("2025", periods=450, freq="h")
    table = pd.DataFrame(rng.normal(size=(450, 1)) + rng.normal(0, 0.1, (450, 2)), hours, [*"xy"])
    table["crew"] = np.array([*"pq"])[np.arange(450) // 50 % 2]
    model = ENRCompleter(fill_categories=True, random_state=0).partial_fit(table[:300])
    for start in (320, 370, 420):
        model.partial_fit(table[start - 20 : start])
        batch = table[start : start + 3]
        assert model.transform(batch.assign(crew=None)).crew.tolist() == batch.crew.tolist()


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
def test_transform_adapts_a_running_model_to_a_new_series_and_fits_nothing(kind, rng, monkeypatch):
    hours = pd.date_range("2025", periods=300, freq="h")
    shared = rng.normal(size=(300, 1)) + 3 * np.sin(np.arange(300) / 9)[:, None]
    truth = pd.DataFrame(shared * [1, 2, 3, 40] + [0, 9, 20, 500], hours, [*"abcd"])
    truth *= rng.normal(1, 0.001, truth.shape)
    output = {ENRCompleter: "completed", ENRRobustPCA: "cleaned"}[kind]
    model = kind(output=output).partial_fit(truth[:200].drop(columns="d"))
    batch = truth[200:].assign(d=truth.d.mask(np.arange(300) % 10 == 5))

    monkeypatch.setattr(dated, "fit_tensor", None)
    filled = model.transform(batch)
    assert filled.equals(model.transform(batch))
    errors = abs(filled - truth).d[batch.index[batch.d.isna()]]
    # Interpolation errs by about 40.
    assert errors.mean() < 10


LEADS = pd.to_timedelta([6, 12, 18], "h")
DAYS = pd.date_range("2020", periods=3).to_numpy()
PLACES = np.array([50.1, 50.2, 1 / 3])
SAME_LABELS = {
    "durations": (LEADS.as_unit("ns"), LEADS.as_unit("s")),
    "dates": (DAYS.astype("M8[ns]"), DAYS.astype("M8[s]")),
    "floats": (PLACES.astype(np.float32), PLACES),
    "integers and floats": (np.arange(3) + 7, np.arange(3.0) + 7),
    "integers and text": (np.arange(3) + 7, np.array(["7", "8", "9"])),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", SAME_LABELS)
def test_labels_in_another_type_are_the_same_series(name, order, rng):
    xr = pytest.importorskip("xarray")
    values = rng.normal(size=(62, 1)).cumsum(axis=0) + np.array([0, 10, 20])
    values[60:, 1] = np.nan
    hours = pd.date_range("2024", periods=62, freq="h")
    own, other = (
        xr.DataArray(values, {"time": hours, "at": labels}) for labels in SAME_LABELS[name][::order]
    )
    model = ENRCompleter(random_state=0).partial_fit(own[:58])
    expected = pickle.loads(pickle.dumps(model)).partial_fit(own[58:60]).transform(own[60:])

    filled = model.partial_fit(other[58:60, ::-1]).transform(other[60:])
    assert np.isfinite(expected).all()
    assert_allclose(filled, expected)
