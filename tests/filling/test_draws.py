"""Joint draws of the gaps, against the distributions that made the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRobustPCA, datasets


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(4000, 1)) + 0.5 * rng.normal(size=(4000, 3))
    truth = lfilter([1], [1, -0.9], shocks, axis=0)
    X = np.where(np.arange(4000)[:, None] % 100 >= 85, np.nan, truth)
    model = ENRCompleter(random_state=0).fit(X)
    return model, X, truth, np.array(model.sample_fills(X, 40, random_state=0))


def test_draws_of_a_series_are_as_rough_and_as_correlated_as_it(series):
    _, X, truth, draws = series
    inside = np.isnan(X[1:, 0]) & np.isnan(X[:-1, 0])
    steps, true = np.diff(draws, axis=1)[:, inside].reshape(-1, 3), np.diff(truth, axis=0)[inside]
    assert_allclose(steps.std(0), true.std(0), rtol=0.2)
    assert_allclose(np.corrcoef(steps.T), np.corrcoef(true.T), atol=0.1)


def test_totals_over_a_gap_are_covered(series):
    _, _, truth, draws = series
    totals, true = draws.reshape(40, 40, 100, 3).sum(2), truth.reshape(40, 100, 3).sum(1)
    assert ((totals.mean(0) - true) / totals.std(0)).std() == pytest.approx(1, abs=0.25)


def test_bands_and_draws_agree(series):
    model, X, _, draws = series
    for coverage in (0.5, 0.9):
        lower, upper = model.predict_interval(X, coverage)
        held = ((lower <= draws) & (draws <= upper))[:, np.isnan(X)].mean()
        assert held == pytest.approx(coverage, abs=0.02)


def test_a_tensor_with_no_field_on_every_backend(backend):
    X, truth = datasets.make_completion((20, 15, 10), 2, missing_rate=0.5, random_state=0)
    model = ENRCompleter(local=False, min_value=-1, random_state=0).fit(given := backend.send(X))
    draws = model.sample_fills(given, 12, random_state=0)
    assert type(draws[0]) is type(given)
    draws, gaps = np.array([backend.fetch(draw) for draw in draws]), np.isnan(X)
    assert (draws[:, ~gaps] == X[~gaps]).all()
    assert draws[:, gaps].min() == -1
    noise = np.nanstd(X - truth)
    assert (draws - truth)[:, gaps & (truth > 0)].std() == pytest.approx(noise, rel=0.35)


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: ENREnsemble(m, 3, random_state=0)])
def test_tables_come_back_in_their_kind_and_seeds_repeat(wrap, rng):
    values = rng.normal(size=(200, 1)) + rng.normal(0, 0.5, (200, 4))
    X = pd.DataFrame(np.where(rng.random(values.shape) < 0.2, np.nan, values)).add_prefix("x")
    X["name"], before = "a", X.copy()
    model = wrap(ENRCompleter(random_state=0)).fit(X)
    first, again = (model.sample_fills(X, 4, random_state=1) for _ in range(2))
    assert len(first) == 4 and not first[0].equals(first[1])
    for draw, twin in zip(first, again, strict=True):
        pd.testing.assert_frame_equal(draw, twin)
        pd.testing.assert_frame_equal(draw.where(X.notna()), X)
        assert draw.notna().all(axis=None)
    assert model.sample_fills(X[:1], 1)[0].notna().all(axis=None)
    assert_array_equal(X[before.columns], before)


def test_refusals_name_their_cause(small):
    model = ENRCompleter(random_state=0).fit(X := small[0])
    with pytest.raises(ValueError, match="n_draws"):
        model.sample_fills(X, 0)
    with pytest.raises(ValueError, match="max_rank='auto'"):
        ENRCompleter(3, alpha=1.0).fit(X).sample_fills(X)
    assert not hasattr(ENREnsemble(ENRRobustPCA()), "sample_fills")
    with pytest.raises(ValueError, match=r"Dask.*compute\(\)"):
        model.sample_fills(pytest.importorskip("dask.array").from_array(X))
