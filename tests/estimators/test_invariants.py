"""What must hold for every container, and for a single fit as for an ensemble."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sensors
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRobustPCA

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

VALUES = ["a", "b"]
CONTAINERS = ["array", "table", "xarray", "dask"]
MODELS = {
    "one fit": lambda: ENRCompleter(random_state=0),
    "ensemble": lambda: ENREnsemble(ENRCompleter(), 2, random_state=0),
}


def weather(seed=0, places=6, steps=72):
    """Places x hours x 2 variables, with a daily cycle."""
    rng = np.random.default_rng(seed)
    shared = sensors.drift((steps, 1, 2), 0.9, rng) * rng.normal(1, 0.3, (places, 2))
    daily = np.sin(np.arange(steps) * np.pi / 12)[:, None, None] * rng.normal(size=(places, 2))
    return (shared + daily + 0.3 * sensors.drift((steps, places, 2), 0.8, rng)).swapaxes(0, 1)


def with_gaps(cube):
    return np.where(np.random.default_rng(1).random(cube.shape) < 0.2, np.nan, cube)


def held_in(container, cube, start="2024-01-01"):
    sites = [f"s{k}" for k in range(len(cube))]
    hours = pd.date_range(start, periods=cube.shape[1], freq="h")
    if container == "table":
        index = pd.MultiIndex.from_product([sites, hours], names=["site", "time"])
        return pd.DataFrame(cube.reshape(-1, 2), index, VALUES).reset_index()
    if container == "xarray":
        coordinates = {"site": sites, "time": hours, "variable": VALUES}
        return pytest.importorskip("xarray").DataArray(cube, coordinates)
    if container == "dask":
        return pytest.importorskip("dask.array").from_array(cube, chunks=(3, -1, -1))
    return cube


def numbers(result):
    if isinstance(result, pd.DataFrame):
        result = result[VALUES]
    return np.asarray(result).ravel()


@cache
def fitted(container, kind):
    X = held_in(container, with_gaps(weather()))
    return MODELS[kind]().fit(X), X


everywhere = pytest.mark.parametrize(
    "container, kind", [(container, kind) for container in CONTAINERS for kind in MODELS]
)


@pytest.mark.parametrize("container", ["table", "xarray"])
@pytest.mark.parametrize("kind", MODELS)
def test_later_dates_change_nothing(container, kind):
    model, X = fitted(container, kind)
    later = held_in(container, with_gaps(weather()), start="2024-12-30")
    truth = weather().ravel()
    error = abs(numbers(model.transform(X)) - truth).mean()
    assert abs(numbers(model.transform(later)) - truth).mean() == pytest.approx(error, rel=0.1)


@everywhere
def test_fills_lie_within_their_bands(container, kind):
    model, _ = fitted(container, kind)
    for cube in (with_gaps(weather()), with_gaps(weather(seed=2))[:2]):
        X = held_in(container, cube)
        lower, upper = map(numbers, model.predict_interval(X))
        fills = numbers(model.transform(X))
        assert (lower <= fills + 1e-9).all()
        assert (fills <= upper + 1e-9).all()


@pytest.mark.parametrize("container", ["array", "table", "xarray"])
@pytest.mark.parametrize("kind", MODELS)
def test_bands_and_draws_agree_and_stay_near_the_data(container, kind):
    model, X = fitted(container, kind)
    gaps = np.isnan(numbers(X))
    lower, upper = (numbers(side)[gaps] for side in model.predict_interval(X, 0.8))
    draws = np.array([numbers(draw)[gaps] for draw in model.sample_fills(X, 20, random_state=0)])
    assert ((lower <= draws) & (draws <= upper)).mean() == pytest.approx(0.8, abs=0.07)
    assert abs(draws).max() < 2 * abs(weather()).max()


@pytest.mark.parametrize("root", [False, True])
def test_draws_of_rare_showers_stay_showers(root, rng):
    storms = np.maximum(sensors.drift((1500, 1), 0.8, rng) + rng.normal(0, 0.4, (1500, 3)) - 1.6, 0)
    truth = storms**2
    X = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    model = ENRCompleter(power_transform=root, random_state=0).fit(X)
    draws = np.array(model.sample_fills(X, 20, random_state=0))
    assert draws.max() < 3 * truth.max()
    assert draws.mean() == pytest.approx(truth.mean(), rel=0.15)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("n_estimators", [None, 2])
def test_noise_scores_no_better_than_a_constant(container, n_estimators, rng):
    model = ENRCompleter(8, alpha=0.3, keys=["site", "time"] if container == "table" else "auto")
    model = model if n_estimators is None else ENREnsemble(model, n_estimators)
    model.set_params(random_state=0).fit(held_in(container, rng.normal(size=(6, 40, 2))))
    assert model.score(held_in(container, rng.normal(size=(6, 40, 2)), "2025-01-01")) < 0.05


@everywhere
def test_fit_transform_is_fit_and_then_transform(container, kind):
    model, X = fitted(container, kind)
    assert_allclose(numbers(MODELS[kind]().fit_transform(X)), numbers(model.transform(X)))


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
@pytest.mark.parametrize("first, then", [(6, 5), (5, 6)])
def test_a_warm_start_follows_sites_that_close_and_open(kind, first, then):
    model = kind(warm_start=True, random_state=0).fit(held_in("table", weather()[:first]))
    X = held_in("table", with_gaps(weather(seed=2))[:then], "2024-01-04")
    at_once = copy.deepcopy(model).fit_transform(X)
    assert_allclose(numbers(at_once), numbers(model.fit(X).transform(X)))


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("steps", [72, 240])
def test_a_new_place_does_not_change_the_others(kind, steps):
    """With many steps time is mode 0, and the place is new to the model itself."""
    X = held_in("table", with_gaps(weather(places=5, steps=steps)))
    known = X[X.site != "s4"]
    model = MODELS[kind]().fit(known)
    beside_it = model.transform(X)
    assert beside_it[VALUES].notna().all(axis=None)
    assert_allclose(numbers(beside_it[: len(known)]), numbers(model.transform(known)), atol=1e-3)


def test_completed_data_are_not_taken_for_scores(rng):
    X = rng.normal(size=(50, 3))
    model = ENRCompleter(3, alpha=1e-3, random_state=0).fit(X)
    with pytest.raises(ValueError, match="scores"):
        model.inverse_transform(model.transform(X))
    model.set_params(output="scores")
    assert_allclose(model.inverse_transform(model.transform(X)), X, atol=0.01)
