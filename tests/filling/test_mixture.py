"""The mixture of Gaussians, against SciPy's densities and the distributions that made the data."""

import numpy as np
import pandas as pd
import pytest
import sensors
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from sklearn_enr import ENRCompleter
from sklearn_enr._filling.fillers.mixture import Mixture
from sklearn_enr._filling.fillers.mixture.gaussians import Gaussians
from sklearn_enr._filling.fillers.mixture.kernels import invert_in_place
from sklearn_enr._filling.fillers.rows import Rows
from sklearn_enr._filling.relations import Relations, related_columns


def hide(values, rate, rng):
    return np.where(rng.random(values.shape) < rate, np.nan, values)


def test_many_small_matrices_are_inverted_at_once(rng):
    roots = rng.normal(size=(7, 4, 6))
    matrices = roots @ roots.swapaxes(1, 2)
    inverses = np.moveaxis(matrices, 0, -1).copy()
    assert_allclose(invert_in_place(inverses), np.linalg.slogdet(matrices)[1])
    assert_allclose(np.moveaxis(inverses, -1, 0), np.linalg.inv(matrices))


def test_means_and_deviations_match_brute_force(rng):
    roots = rng.normal(size=(3, 4, 6))
    covariances = roots @ roots.swapaxes(1, 2)
    shares = np.array([0.2, 0.3, 0.5])
    centres = rng.normal(size=(3, 4))
    frequencies = rng.dirichlet([1, 1], 3)
    gaussians = Gaussians(shares[None], centres[None], covariances[None], frequencies[None])
    mixture = Mixture(np.zeros(4), np.ones(4), np.array([2]), [gaussians], np.ones(1), 0)
    numbers = np.c_[rng.normal(size=30), hide(rng.normal(size=(30, 3)), 0.5, rng)]
    codes = rng.integers(-1, 2, (30, 1))
    means, deviations = mixture.predict(Rows(numbers, codes), np.ones(30, bool))

    for row, code, mean, deviation in zip(numbers, codes[:, 0], means, deviations, strict=True):
        gap = np.isnan(row)
        chances = shares * (frequencies[:, code] if code >= 0 else 1)
        firsts, seconds = np.zeros((2, 3, gap.sum()))
        for k, (centre, covariance) in enumerate(zip(centres, covariances, strict=True)):
            seen, across = covariance[~gap][:, ~gap], covariance[~gap][:, gap]
            chances[k] *= multivariate_normal(centre[~gap], seen).pdf(row[~gap])
            slopes = np.linalg.solve(seen, across)
            firsts[k] = centre[gap] + (row - centre)[~gap] @ slopes
            seconds[k] = np.diag(covariance[gap][:, gap] - across.T @ slopes) + firsts[k] ** 2
        chances /= chances.sum()
        assert_allclose(mean[gap], chances @ firsts)
        assert_allclose(deviation[gap] ** 2, chances @ seconds - (chances @ firsts) ** 2)


def test_draws_follow_the_conditional_normal_when_gaps_depend_on_a_column(rng):
    covariance = np.array([[1, 0.6, 0.5], [0.6, 1, 0.8], [0.5, 0.8, 1]])
    table = rng.multivariate_normal([1, 2, 3], covariance, 2000)
    # Large values of column 0 make the others likelier to be missing, so their means are biased.
    rows = rng.random(2000) < 1 / (1 + np.exp(1.5 - table[:, 0]))
    X = np.where(rows[:, None] & [False, True, True], np.nan, table)
    drawn = np.array(ENRCompleter(random_state=0).fit(X).sample_fills(X, 16, random_state=0))
    errors = drawn[:, rows, 1:] - [2, 3] - (table[rows, :1] - 1) * covariance[0, 1:]
    expected = covariance[1:, 1:] - np.outer(covariance[0, 1:], covariance[0, 1:])
    assert_allclose(errors.mean((0, 1)), 0, atol=0.1)
    assert_allclose(np.cov(errors.reshape(-1, 2).T), expected, atol=0.1)


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 1200)
    noise = np.where(x > 0, 0.6, 0.1)
    truth = np.c_[x, x**2 + rng.normal(0, noise), rng.normal(size=1200)]
    X = truth.copy()
    X[::3, 1] = np.nan
    return ENRCompleter(random_state=0).fit(X), X, truth


def test_fills_follow_a_curve(curved):
    model, X, _ = curved
    assert abs(model.transform(X)[::3, 1] - X[::3, 0] ** 2).mean() < 0.12
    assert "one Gaussian" in model.summary()
    assert "neighbouring" not in model.summary()


def test_bands_follow_the_noise_of_each_row(curved):
    model, X, truth = curved
    lower, upper = (side[::3, 1] for side in model.predict_interval(X))
    x, y, _ = truth[::3].T
    # Over six such tables the coverage is 0.92, with a standard deviation of 0.02.
    assert ((lower < y) & (y < upper)).mean() == pytest.approx(0.9, abs=0.06)
    # The noise differs sixfold, but five rounds of EM leave the quiet side's components too wide.
    # The ratio of the widths is 1.8, with a standard deviation of 0.1.
    assert (upper - lower)[x > 0.3].mean() > 1.5 * (upper - lower)[x < -0.3].mean()


def test_a_row_is_filled_alike_alone_and_in_a_batch(curved):
    model, X, _ = curved
    assert_allclose(model.transform(X[3:4]), model.transform(X)[3:4])


def test_flags_and_counts_get_values_that_can_occur(rng):
    level = rng.normal(size=(400, 1)) + rng.normal(0, 0.5, (400, 3))
    X = hide(np.c_[level[:, 0] > 0.5, rng.poisson(np.exp(level[:, 1])), level[:, 2]], 0.2, rng)
    model = ENRCompleter(random_state=0).fit(X)
    filled = model.transform(X)
    assert filled[:, 0].max() <= 1
    assert filled[:, :2].min() >= 0 > filled[np.isnan(X[:, 2]), 2].min()
    draw = model.sample_fills(X, 1, random_state=0)[0]
    assert set(draw[:, 0]) == {0, 1}
    assert (draw[:, 1] % 1 == 0).all()
    assert (draw[:, 2] % 1 != 0).all()


@pytest.mark.parametrize("decimals", [12, 1])
def test_shares_keep_their_sum_in_fills_and_draws(decimals, rng):
    shares = (100 * rng.dirichlet([6, 3, 2, 1], 400)).round(decimals)
    X = pd.DataFrame(hide(np.c_[shares, rng.normal(size=400)], 0.2, rng))
    model = ENRCompleter(random_state=0).fit(X)
    for result in (model.transform(X), model.sample_fills(X, 1, random_state=0)[0]):
        assert abs(result.iloc[:, :4].sum(axis=1) - 100).mean() < 0.05
        assert result.iloc[:, :4].min(axis=None) >= 0


def test_a_row_that_breaks_a_relation_does_not_move_its_other_columns(rng):
    table = np.c_[rng.dirichlet([2, 2, 2], 200).round(3), rng.normal(size=200)]
    row = np.array([[0.5, 0.5, 0.5, 0.7]])
    assert_allclose(Relations.of(table, 1).enforce(row, np.arange(4)[None] == 3), row)
    assert related_columns(table, np.arange(4)).tolist() == [0, 1, 2]
    assert not len(related_columns(rng.normal(size=(200, 4)), np.arange(4)))


def test_series_get_a_mixture_where_the_others_tell_a_long_gap_along_a_curve(rng):
    x = sensors.drift((3000, 1), 0.9, rng)
    truth = np.c_[x, abs(x)] + rng.normal(0, 0.05, (3000, 2))
    gaps = sensors.outages(truth.shape, 30, 0.15, rng) & [False, True]
    model = ENRCompleter(random_state=0)
    assert abs(model.fit_transform(np.where(gaps, np.nan, truth)) - truth)[gaps].mean() < 0.2
    assert "mixture" in model.summary()
    assert "mixture" not in model.fit(hide(truth, 0.1, rng)).summary()
