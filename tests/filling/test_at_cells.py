"""A mostly empty panel gets, row by row, the bands and draws that its whole array would."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENREnsemble, _tuning
from sklearn_enr._filling.apply import Applied

VALUES = ["x", "y", "z"]


def visits(n_people, n_days, n_rows, rng):
    """Each person is seen on a few of the days. Also the true values."""
    person, day = np.divmod(rng.choice(n_people * n_days, n_rows, replace=False), n_days)
    level = rng.uniform(1, 3, n_people)[person] * (2 + np.sin(day * 9 / n_days))
    truth = level[:, None] * [1, 2, 300] * rng.normal(1, 0.05, (n_rows, 3))
    table = pd.DataFrame(np.where(rng.random(truth.shape) < 0.2, np.nan, truth), columns=VALUES)
    dates = pd.Timestamp("2020") + pd.to_timedelta(day, "D")
    return table.assign(person=[f"p{k}" for k in person], day=dates), truth


@pytest.mark.filterwarnings("ignore:Nothing is observed")
@pytest.mark.parametrize("n_estimators", [None, 2])
@pytest.mark.parametrize("output", ["completed", "low_rank"])
def test_bands_equal_those_of_the_array(n_estimators, output, monkeypatch, rng):
    monkeypatch.setattr(_tuning, "CHEAP_CELLS", 0)
    table, _ = visits(60, 200, 700, rng)
    table.loc[table.person == "p3", VALUES] = np.nan
    model = ENRCompleter(keys=["person", "day"], output=output, random_state=0)
    if n_estimators:
        model = ENREnsemble(model, n_estimators, random_state=0)
    by_rows = model.fit(table).predict_interval(table)
    monkeypatch.setattr(Applied, "follows_entries", False)
    for side, expected in zip(by_rows, model.predict_interval(table), strict=True):
        assert_allclose(side[VALUES], expected[VALUES], rtol=1e-3)


def test_bands_and_draws_cover_the_truth_in_the_memory_of_the_rows(rng):
    table, truth = visits(500, 4000, 4000, rng)
    gaps = table[VALUES].isna().to_numpy()
    model = ENRCompleter(keys=["person", "day"], random_state=0).fit(table)
    model.sample_fills(table, 1)  # Compiling is no part of the measure.

    tracemalloc.start()
    lower, upper = (side[VALUES].to_numpy() for side in model.predict_interval(table, 0.8))
    draws = np.array([each[VALUES] for each in model.sample_fills(table, 10, random_state=0)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 20e6
    assert ((lower <= truth) & (truth <= upper))[gaps].mean() == pytest.approx(0.8, abs=0.05)
    assert ((lower <= draws) & (draws <= upper))[:, gaps].mean() == pytest.approx(0.8, abs=0.05)
    assert (draws == truth)[:, ~gaps].all()
