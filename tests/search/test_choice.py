"""Close cases are decided on validation entries."""

import numpy as np
import pytest
import sensors
from sklearn.base import clone

from sklearn_enr import ENRCompleter, ENRRegressor, datasets, to_entries


def hide(truth, rng, rate=0.2):
    return np.where(rng.random(truth.shape) < rate, np.nan, truth)


@pytest.mark.parametrize("rise", [5, 50])
def test_a_trend_under_noise_is_a_series(rise, rng):
    trend = np.linspace(0, rise, 2000)[:, None]
    X = hide(trend + rng.standard_normal(trend.shape), rng)
    model = ENRCompleter(random_state=0)
    assert abs(model.fit_transform(X) - trend)[np.isnan(X)].mean() < 0.3
    assert "mode 0 ordered" in model.summary()
    assert "kept" in model.summary()


def test_a_large_noisy_series_is_judged_on_a_part(rng):
    X = hide(sensors.drift((8000, 8), 0.995, rng) + 0.4 * rng.standard_normal((8000, 8)), rng)
    assert list(ENRCompleter(random_state=0).fit(X).smoothness_) == [0]


def test_neighbours_that_add_nothing_are_no_order(rng):
    """The third mode's vectors are correlated, but are known well without their neighbours."""
    factors = [
        rng.standard_normal((30, 2)),
        rng.standard_normal((20, 2)),
        sensors.drift((60, 2), 0.6, rng),
    ]
    X = np.einsum("ir,jr,kr", *factors) + 0.1 * rng.standard_normal((30, 20, 60))
    model = ENRRegressor(random_state=0).fit(*to_entries(hide(X, rng)))
    assert (model.smoothness_, model.rank_) == ({}, 2)
    assert "mode 2 ordered" in model.summary()


def test_a_found_order_stays_found_after_a_warm_start(rng):
    X = hide(sensors.series(400, rng), rng)
    model, shuffled = (
        ENRCompleter(warm_start=True, random_state=0).fit(X).fit(X),
        rng.permutation(X),
    )
    row = np.isnan(shuffled).any(axis=1).argmax()
    assert list(model.smoothness_) == [0]
    assert model.transform(shuffled)[row] == pytest.approx(
        model.transform(shuffled[[row]])[0], rel=1e-4
    )


def test_chosen_params_keep_an_ordered_mode_of_strength_zero(rng):
    X = datasets.make_low_rank((20, 15, 24), 3, random_state=0).cumsum(axis=2)
    X[rng.random((20, 15)) < 0.2] = np.nan
    model = ENRCompleter(smooth_modes=(2,), random_state=0).fit(X)
    assert (
        model.smoothness_
        == clone(model).set_params(**model.chosen_params_).fit(X).smoothness_
        == {2: 0}
    )


def test_many_noisy_series_are_series(rng):
    """Noise hides the drift from step to step, and the other columns explain most of a value."""
    shared = sensors.drift((1000, 3), 0.99, rng) @ rng.normal(size=(3, 150))
    X = shared + 0.5 * sensors.drift((1000, 150), 0.97, rng) + rng.normal(0, 0.5, shared.shape)
    X[rng.random(X.shape) < 0.2] = np.nan
    model = ENRCompleter(random_state=0).fit(X)
    assert "mode 0 ordered" in model.summary()
    assert 0 in model.smoothness_


@pytest.mark.parametrize("alpha", ["auto", 1.0])
def test_a_given_max_rank_is_capped_by_the_shape(alpha, rng):
    """Three columns need three components, and one more for their centres."""
    X = hide(sensors.drift((200, 3), 0.95, rng) * [1, 10, 1000], rng)
    model = ENRCompleter(max_rank=1000, alpha=alpha, smooth_modes=(0,), tol=1e-2, random_state=0)
    assert model.fit(X).rank_ <= 4
