"""Tables: each cell is scored, and repaired, from the rest of its row."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.metrics import average_precision_score

from sklearn_enr import ENRRobustPCA
from sklearn_enr._outliers.own_scale import OwnScale
from sklearn_enr._outliers.rows import RowDetector


def stays(rng, n_rows=500):
    """Hospital stays, with a category that matters, a skewed column, a rare flag and codes."""
    is_child = rng.random(n_rows) < 0.3
    weight = np.where(is_child, 25, 80) * rng.lognormal(0, 0.15, n_rows)
    columns = {
        "ward": np.where(is_child, "children", "adults"),
        "weight_in": weight.round(1),
        "weight_out": (weight + rng.normal(0, 1, n_rows)).round(1),
        "pulse": (np.where(is_child, 110, 70) + rng.normal(0, 4, n_rows)).round(),
        "minutes": rng.lognormal(7.7, 0.9, n_rows).round(),
        "died": (np.arange(n_rows) % 97 == 5).astype(float),
        "outcome": rng.choice([1.0, 2, 9], n_rows, p=[0.7, 0.29, 0.01]),
    }
    return pd.DataFrame(columns, index=rng.permutation(n_rows) + 1000)


@pytest.fixture(scope="module")
def fitted():
    truth = stays(np.random.default_rng(0))
    table = truth.copy()
    table.iloc[10:14, 1] *= [10, 0.1, 10, 0.1]
    return truth, table, ENRRobustPCA(output="cleaned", random_state=0).fit(table)


def test_slipped_decimal_points_are_repaired_and_nothing_else_changes(fitted):
    truth, table, model = fitted
    cleaned = model.transform(table)
    assert_array_equal(cleaned != table, table != truth)
    assert abs(cleaned.weight_in - truth.weight_in).max() < 4
    assert "the rest of the row" in model.summary()


def test_the_events_of_a_table_name_its_rows_and_columns(fitted):
    _, table, model = fitted
    events = pd.DataFrame(model.outlier_events(table))
    assert events.series.tolist() == ["weight_in"] * 4
    assert set(events.start) == set(events.end) == set(table.index[10:14])
    assert_array_equal(events.observed, table.weight_in[events.start])
    assert_array_equal(np.sign(events.score), np.sign(events.observed - events.expected))


def test_a_row_is_scored_alike_alone_and_after_pickling(fitted):
    _, table, model = fitted
    scores = model.outlier_scores(table).drop(columns="ward")
    alone = pickle.loads(pickle.dumps(model)).outlier_scores(table[11:12]).drop(columns="ward")
    assert_allclose(alone, scores[11:12], atol=1e-6)


def test_a_category_shows_a_value_that_is_ordinary_in_its_column(rng):
    table = stays(rng)[["ward", "pulse", "minutes"]]
    adult = table.index[table.ward == "adults"][0]
    table.loc[adult, "pulse"] = 110
    model = ENRRobustPCA(output="cleaned", random_state=0).fit(table)
    assert model.transform(table).pulse[adult] == pytest.approx(70, abs=6)


def test_a_row_full_of_error_codes_keeps_its_sound_cells(rng):
    truth = 50 + rng.normal(size=(200, 2)) @ rng.normal(0, 3, (2, 10)) + rng.normal(size=(200, 10))
    model = ENRRobustPCA(output="cleaned", smooth_modes=(), random_state=0).fit(truth)
    X = truth[:20].copy()
    X[:, :7] = -9999
    assert_array_equal(model.transform(X) != X, X == -9999)


def test_a_long_table_is_learned_from_every_kind_of_row(rng, monkeypatch):
    monkeypatch.setattr("sklearn_enr._outliers.rows_fit.enough_rows", lambda n_columns: 200)
    X = rng.normal(50, 1, (400, 4))
    X[1::2] += [0, 30, 0, -30]
    model = ENRRobustPCA(smooth_modes=(), random_state=0).fit(X)
    assert "the rest of the row" in model.summary()
    assert (abs(model.outlier_scores(X)) > 4).mean() < 0.01


def test_scores_against_a_regression_on_the_other_columns(rng):
    X = rng.normal(size=(3000, 2)) @ rng.normal(size=(2, 4)) + rng.normal(0, 1, (3000, 4))
    scores = RowDetector.learn(X, None).examine(X, None).scores
    others = np.c_[np.ones(3000), X[:, 1:]]
    residuals = X[:, 0] - others @ np.linalg.lstsq(others, X[:, 0])[0]
    is_ordinary = (abs(scores) < 2.5).all(axis=1) & (abs(X[:, 0]) < 3 * X[:, 0].std())
    assert_allclose(scores[is_ordinary, 0], residuals[is_ordinary] / residuals.std(), atol=0.2)


def test_cells_that_contradict_their_row_rank_first(rng):
    truth = rng.permutation(load_wine().data)
    bad = rng.random(truth.shape) < 0.05
    X = truth + bad * truth.std(axis=0) * rng.choice([-3, 3], truth.shape)
    scores = RowDetector.learn(X, None).examine(X, None).scores
    assert average_precision_score(bad.ravel(), abs(scores).ravel()) > 0.8


@pytest.mark.parametrize("n_rows", [1, 2, 4, 8, 16])
def test_a_few_sound_rows_give_no_flags(n_rows, rng):
    for _ in range(20):
        X = rng.normal([15, 1013, 60], [2, 5, 8], (n_rows, 3))
        assert abs(RowDetector.learn(X, None).examine(X, None).scores).max() < 4


def test_a_week_of_sound_weather_comes_back_as_it_was(rng):
    days = pd.date_range("2025", periods=7)
    week = pd.DataFrame(rng.normal([15, 1013, 60], [2, 5, 8], (7, 3)), days)
    assert ENRRobustPCA(output="cleaned", random_state=0).fit_transform(week).equals(week)


def test_only_an_amount_that_varies_more_where_it_is_high_gets_a_bent_scale(rng):
    skewed = rng.lognormal(3, 1, 2000)
    X = np.c_[skewed, skewed - 30, -skewed][None]
    scale = OwnScale.of(X, origins=np.zeros((1, 1, 3)))
    assert (scale.bends.ravel() > 0).tolist() == [True, False, False]
    bent = scale.forward(X)
    assert np.corrcoef(bent[0, :, 0], np.log(skewed))[0, 1] > 0.98
    assert_allclose(scale.inverse(bent), X, atol=1e-9)
    assert_allclose(scale.unit_at(bent), (scale.inverse(bent + 1e-6) - X) / 1e-6, rtol=1e-4)
