"""One Gaussian and the trees that correct it, against textbook formulas and scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import ExtraTreeRegressor

from sklearn_enr import ENRCompleter
from sklearn_enr._filling import trees as trees_module
from sklearn_enr._filling.fillers.gaussian.blocks import block_width, split_columns
from sklearn_enr._filling.fillers.gaussian.design import Design
from sklearn_enr._filling.fillers.gaussian.em import fit_normal
from sklearn_enr._filling.fillers.gaussian.normal import Normal
from sklearn_enr._filling.fillers.mixture.kernels import add_moments, integrate
from sklearn_enr._filling.fillers.piles import find_piles
from sklearn_enr._filling.fillers.rows import Rows
from sklearn_enr._filling.trees import Forests


def hide(values, rate, rng):
    return np.where(rng.random(values.shape) < rate, np.nan, values)


def random_covariance(width, rng):
    root = rng.normal(size=(width, width + 2))
    return root @ root.T / width


def conditional(means, covariance, row, wanted):
    """The moments of the `wanted` cells given the row's other observations."""
    seen = ~np.isnan(row) & ~wanted
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, wanted)])
    left = covariance[np.ix_(wanted, wanted)] - covariance[np.ix_(wanted, seen)] @ slopes
    return means[wanted] + (row - means)[seen] @ slopes, left


@pytest.mark.parametrize("rate", [0, 0.3, 0.9])
def test_gaps_and_cells_left_out_follow_the_textbook(rate, rng, either_kernels):
    covariance = random_covariance(5, rng)
    normal = Normal(rng.normal(size=5), np.linalg.inv(covariance))
    values = hide(rng.normal(size=(25, 5)), rate, rng)
    predicted = normal.predict(values)
    left_out = normal.leave_one_out(values)
    for row, column in np.ndindex(values.shape):
        mean, variance = conditional(normal.means, covariance, values[row], np.arange(5) == column)
        found = predicted if np.isnan(values[row, column]) else left_out
        assert found.means[row, column] == pytest.approx(mean[0])
        assert found.variances[row, column] == pytest.approx(variance[0, 0])


def test_a_fitted_row_is_taken_out_of_the_covariance(rng):
    values = rng.normal(size=(8, 12))
    covariance = values.T @ values / 8 + 0.5 * np.eye(12)
    found = Normal(np.zeros(12), np.linalg.inv(covariance)).leave_one_out(values, n_fitted=8)
    without_first = covariance - np.outer(values[0], values[0]) / 8
    expected = conditional(np.zeros(12), without_first, values[0], np.arange(12) == 3)[0]
    assert found.means[0, 3] == pytest.approx(expected[0])


def test_draws_have_the_conditional_covariance(rng):
    covariance = random_covariance(4, rng)
    row = np.array([np.nan, 1.0, np.nan, -2.0])
    normal = Normal(np.zeros(4), np.linalg.inv(covariance))
    drawn = normal.draw(np.tile(row, (20_000, 1)), rng)
    expected = conditional(np.zeros(4), covariance, row, np.isnan(row))[1]
    assert_allclose(np.cov(drawn[:, [0, 2]].T), expected, atol=0.03 * expected.max())
    assert (drawn[:, [1, 3]] == [1, -2]).all()


def test_resampled_parameters_vary_as_estimates_do(rng):
    normal = Normal(np.zeros(2), np.linalg.inv([[1, 0.6], [0.6, 1]]))
    resampled = [normal.resampled(100, rng) for _ in range(600)]
    slopes = [-each.precision[1, 0] / each.precision[1, 1] for each in resampled]
    assert np.std(slopes) == pytest.approx(0.8 / 10, rel=0.12)
    assert np.std([each.means[0] for each in resampled]) == pytest.approx(1 / 10, rel=0.12)


def test_em_is_unbiased_when_gaps_follow_another_column(rng):
    covariance = np.array([[1, 0.7], [0.7, 1]])
    values = rng.multivariate_normal([0, 0], covariance, 20_000)
    values[values[:, 0] > 0.3, 1] = np.nan
    normal = fit_normal(values, 2, rounds=40)
    assert_allclose(normal.means, 0, atol=0.05)
    assert_allclose(np.linalg.inv(normal.precision), covariance, atol=0.06)


@pytest.mark.parametrize("width", [400, 401, 3000])
def test_each_column_is_in_one_block_with_its_twin(width, rng):
    values = rng.normal(size=(60, width))
    values[:, -1] = values[:, width // 3]
    blocks = split_columns(values, width)
    owners = np.concatenate([block.read[: block.n_own] for block in blocks])
    assert owners.tolist() == list(range(width))
    assert width // 3 in blocks[-1].read
    assert all(len(set(block.read)) == block_width(width, 0) for block in blocks)


def test_only_a_category_that_tells_something_gets_indicators(rng):
    codes = rng.integers(4, size=(300, 2))
    design = Design.of(Rows(codes[:, 1:] + rng.normal(size=(300, 1)), codes))
    assert design.categories.tolist() == [1] * 4
    unknown = design.columns(Rows(np.zeros((1, 1)), np.array([[0, -1]])))
    assert np.isnan(unknown[0, 1:]).all()


def test_stored_trees_predict_as_scikit_learn_does(either_kernels, rng, monkeypatch):
    inputs = rng.normal(size=(200, 3)).astype(np.float32)
    targets = [np.sin(3 * inputs[:, 0]), inputs[:, 1] ** 2]
    monkeypatch.setattr(trees_module, "_FEATURE_SHARE", 1)
    forests = [Forests.for_numbers(inputs, each, 1, seed=0) for each in targets]
    trees = Forests.join([each.reading(np.array([2, 1, 0])) for each in forests])
    new = rng.normal(size=(50, 3)).astype(np.float32)
    for forest, each in enumerate(targets):
        expected = ExtraTreeRegressor(min_samples_leaf=3, random_state=0).fit(inputs, each)
        found = trees.predict(new[:, ::-1].copy(), np.arange(50), np.full(50, forest))
        assert_allclose(found, expected.predict(new), rtol=1e-5)


@pytest.mark.parametrize("n_gaps", [0, 1, 3, 18])
def test_the_mixtures_kernel_matches_lapack(n_gaps, either_kernels, rng):
    matrices = np.array([random_covariance(20, rng) for _ in range(3)])
    forms = np.ascontiguousarray(matrices.T)
    values = rng.normal(size=(4, 20))
    gaps = np.sort([rng.permutation(20)[:n_gaps] for _ in range(2)]).repeat(2, axis=0)
    gradients = (values @ forms.reshape(20, -1)).reshape(4, 20, 3)
    means = np.empty((n_gaps, 4, 3))
    covariances = np.empty((n_gaps, n_gaps, 4, 3))
    deviances = integrate(forms, values, gradients, gaps.T.copy(), means, covariances)
    for row, component in np.ndindex(4, 3):
        form = matrices[component]
        inverse = np.linalg.inv(form[np.ix_(gaps[row], gaps[row])])
        moved = values[row].copy()
        moved[gaps[row]] -= inverse @ (form @ values[row])[gaps[row]]
        assert_allclose(covariances[:, :, row, component], inverse, atol=1e-9)
        assert_allclose(means[:, row, component], (moved - values[row])[gaps[row]], atol=1e-9)
        expected = moved @ form @ moved - np.linalg.slogdet(inverse)[1]
        assert deviances[row, component] == pytest.approx(expected)


@pytest.mark.parametrize(("n_gaps", "n_sources"), [(0, 6), (1, 6), (3, 6), (3, 2)])
def test_the_mixtures_moments_match_a_sum_over_rows(n_gaps, n_sources, either_kernels, rng):
    values = rng.normal(size=(9, 5))
    gaps = np.sort([rng.permutation(5)[:n_gaps] for _ in values])
    means = rng.normal(size=(n_gaps, 9, n_sources))
    roots = rng.normal(size=(n_gaps, 4, 9, n_sources))
    covariances = np.ascontiguousarray(np.einsum("ikrc,jkrc->ijrc", roots, roots))
    weights = rng.normal(size=(9, 6)).clip(0)
    moments = np.ones((6, 5, 5))
    add_moments(moments, values, gaps.T.copy(), means, covariances, weights)

    expected = np.ones((6, 5, 5))
    for row, component in np.ndindex(9, 6):
        source = component // (6 // n_sources)
        completed = values[row].copy()
        completed[gaps[row]] = means[:, row, source]
        products = np.outer(completed, completed)
        products[np.ix_(gaps[row], gaps[row])] += covariances[:, :, row, source]
        expected[component] += weights[row, component] * products
    assert_allclose(moments, expected)


def test_a_pile_is_a_value_that_a_fifth_of_a_column_holds(rng):
    numbers = hide(rng.integers(0, 10, (30, 200)).astype(float), 0.3, rng)
    expected = []
    for column, values in enumerate(numbers.T):
        counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
        if counts.sum() >= 16 and 5 * counts.max() >= counts.sum():
            expected.append(column)
    piles = find_piles(numbers, lambda rows, columns: numbers[rows, columns] + 1)
    assert [pile.column for pile in piles] == expected
    for pile in piles:
        assert_allclose(pile.of_draws, pile.of_values + 1)


def test_threads_change_nothing_in_a_small_table(rng):
    values = hide(np.tanh(rng.normal(size=(300, 2)) @ rng.normal(size=(2, 45))), 0.45, rng)
    one, two = (ENRCompleter(n_threads=n, random_state=0).fit_transform(values) for n in (1, 2))
    assert_array_equal(one, two)


@pytest.mark.parametrize(("n_rows", "n_kinds"), [(2000, 2), (3000, 3), (1500, 3), (7000, 7)])
def test_some_rows_of_a_long_table_hold_each_of_its_alternating_kinds(n_rows, n_kinds):
    kinds = np.arange(n_rows)[:, None] % n_kinds
    some = Rows(np.zeros((n_rows, 1)), kinds).some(1000)
    assert_allclose(np.bincount(some.codes[:, 0], minlength=n_kinds), 1000 / n_kinds, rtol=0.2)
