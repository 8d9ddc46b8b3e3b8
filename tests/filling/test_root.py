"""Skewed variables, filled on a root scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter
from sklearn_enr._filling.root import Root
from sklearn_enr._observations import Entries


@pytest.fixture(scope="module")
def rain():
    rng = np.random.default_rng(0)
    truth = (rng.normal(size=(1500, 1)) + rng.normal(0, 0.3, (1500, 8))).clip(0) ** 4
    X = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    return ENRCompleter(random_state=0).fit(X), X, truth


def test_each_variable_gets_the_power_that_undoes_its_skew(rng):
    values = rng.uniform(0, 1, (3000, 3)) ** [1, 2, 4] * [1, 10, 100] - 5
    indices = np.argwhere(np.ones(values.shape, bool))
    root = Root.of(Entries(indices, values.ravel(), np.ones(values.size)), 1, 3)
    assert root.powers.tolist() == [1, 1 / 2, 1 / 4]
    rooted = root.forward(values)
    assert_allclose(rooted.mean(0), values.mean(0), rtol=1e-3)
    assert_allclose(rooted.std(0), values.std(0), rtol=1e-3)
    assert_allclose(root.forward(values.ravel(), indices), rooted.ravel())
    assert_allclose(root.inverse(root.forward(values - 3)), values - 3)


def test_dry_days_come_out_dry(rain):
    model, X, truth = rain
    plain = ENRCompleter(power_transform=False, random_state=0).fit(X)
    assert model.chosen_params_["power_transform"] and not plain.chosen_params_["power_transform"]
    assert "root scale" in model.summary()
    assert_allclose(model.reconstruct(), plain.reconstruct())
    gaps, dry = np.isnan(X), (truth == 0).all(1, keepdims=True)
    assert model.transform(X)[gaps & dry].mean() < 1e-3
    assert (
        abs(model.transform(X) - truth)[gaps].mean() < abs(plain.transform(X) - truth)[gaps].mean()
    )


def test_bands_follow_the_scale(rain):
    model, X, truth = rain
    (lower, upper), fills = model.predict_interval(X), model.transform(X)
    assert ((lower <= truth + 1e-9) & (truth <= upper))[np.isnan(X)].mean() > 0.87
    wet = np.isnan(X) & (fills > 1)
    assert ((upper - fills) > (fills - lower))[wet].mean() > 0.8
    assert ((lower <= truth) & (truth <= upper))[wet].mean() == pytest.approx(0.9, abs=0.08)
