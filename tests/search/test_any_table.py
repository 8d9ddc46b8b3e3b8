"""Tables of any size get sound fills, bands and draws, and the simple methods are a floor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter
from sklearn_enr._filling.sums import find_sums
from sklearn_enr._search.blend.weights import Labelling, weight_table


def hide(values, rate, rng):
    return np.where(rng.random(values.shape) < rate, np.nan, values)


def two_factors(n_rows, n_columns, rng):
    """Columns in units up to a millionfold apart, of which two causes explain four fifths."""
    angles = rng.uniform(0, np.pi, n_columns)
    signal = rng.normal(size=(n_rows, 2)) @ np.array([np.cos(angles), np.sin(angles)])
    values = 5 + signal + rng.normal(0, 0.5, signal.shape)
    return values * 10 ** rng.uniform(-3, 3, n_columns)


def error_over_the_means(filled, X, truth):
    gaps = np.isnan(X)
    errors = abs(np.asarray(filled) - truth) / truth.std(axis=0)
    of_means = abs(np.nanmean(X, axis=0) - truth) / truth.std(axis=0)
    return errors[gaps].mean() / of_means[gaps].mean()


@pytest.mark.parametrize("named", [True, False])
def test_five_people_get_fills_among_their_columns_values(named):
    table = pd.DataFrame(
        {
            "age": [25, 30, np.nan, 45, 35],
            "salary": [50_000, np.nan, 62_000, 80_000, 58_000],
            "height": [1.7, 1.8, 1.6, np.nan, 1.75],
        }
    )
    X = table if named else table.to_numpy()
    for seed in range(4):
        model = ENRCompleter(random_state=seed).fit(X)
        for result in (model.transform(X), np.mean(model.sample_fills(X, 30, random_state=0), 0)):
            distances = (np.asarray(result) - table.mean().to_numpy()) / table.std().to_numpy()
            assert abs(distances).max() < 2.5


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "rate"),
    [(15, 30, 0.2), (16, 30, 0.2), (60, 100, 0.1), (60, 101, 0.1), (14, 401, 0.1), (120, 40, 0.6)],
)
def test_no_size_loses_its_fills_bands_or_draws(n_rows, n_columns, rate, rng):
    truth = two_factors(n_rows, n_columns, rng)
    X = hide(truth, rate, rng)
    gaps = np.isnan(X)
    model = ENRCompleter(random_state=0).fit(X)
    assert error_over_the_means(model.transform(X), X, truth) < 0.75
    lower, upper = model.predict_interval(X)
    assert ((lower <= truth) & (truth <= upper))[gaps].mean() > 0.8
    draws = np.array(model.sample_fills(X, 8, random_state=0)) / truth.std(axis=0)
    errors = (draws.mean(axis=0) - truth / truth.std(axis=0))[gaps]
    assert np.sqrt(draws.var(axis=0, ddof=1)[gaps].mean()) == pytest.approx(errors.std(), rel=0.45)


@pytest.mark.parametrize("named", [True, False])
def test_a_short_table_does_not_lose_its_units_by_chance(named, rng):
    for seed in range(12):
        truth = rng.normal([1300, 1200, 0.6, 0.8, 0.2], [80, 700, 0.3, 1, 0.4], (10, 5))
        X = hide(truth, 0.15, rng)
        table = pd.DataFrame(X).add_prefix("v") if named else X
        filled = np.asarray(ENRCompleter(random_state=seed).fit_transform(table))
        assert (abs(filled - truth.mean(axis=0)) / truth.std(axis=0)).max() < 5


def test_noise_is_filled_with_about_its_means(rng):
    """The centres once held the validation entries, and the CP model recovered those from them."""
    truth = rng.normal(size=(9, 200)) * 10 ** rng.uniform(-2, 2, 200)
    X = hide(truth, 0.1, rng)
    model = ENRCompleter(random_state=0).fit(X)
    assert error_over_the_means(model.transform(X), X, truth) < 1.08
    lower, upper = model.predict_interval(X)
    assert ((lower <= truth) & (truth <= upper))[np.isnan(X)].mean() > 0.8


def test_a_low_rank_matrix_gets_the_cp_model_and_draws_as_tight(rng):
    truth = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 50))
    X = hide(truth + rng.normal(0, 0.01, truth.shape), 0.6, rng)
    model = ENRCompleter(random_state=0).fit(X)
    assert model.local_weight_ < 0.1
    for result in (model.transform(X), model.sample_fills(X, 1, random_state=0)[0]):
        assert (result - truth)[np.isnan(X)].std() < 0.03


def test_a_step_is_found_in_a_table_too_wide_for_a_mixture(rng):
    truth = rng.normal(size=(600, 1)) + rng.normal(size=(600, 101))
    truth[:, 1] = 4.0 * (truth[:, 0] > 1) + rng.normal(0, 0.1, 600)
    X = truth.copy()
    X[::4, 1] = np.nan
    model = ENRCompleter(random_state=0).fit(X)
    line = np.polyval(np.polyfit(truth[:, 0], truth[:, 1], 1), truth[:, 0])
    assert abs(model.transform(X) - truth)[::4, 1].mean() < 0.7 * abs(line - truth[:, 1]).mean()
    assert_allclose(model.transform(X[4:5]), model.transform(X)[4:5])


def test_a_column_that_is_seldom_observed_gets_its_whole_slope(rng):
    x = rng.normal(size=(600, 2))
    truth = np.c_[x, 2 * x[:, 0] + rng.normal(0, 0.3, 600)]
    X = truth.copy()
    X[50:, 2] = np.nan
    filled = ENRCompleter(random_state=0).fit_transform(X)
    assert np.polyfit(x[50:, 0], filled[50:, 2], 1)[0] == pytest.approx(2, abs=0.2)


def test_a_single_column_has_bands_and_draws(rng):
    X = hide(rng.normal(10, 2, (300, 1)), 0.3, rng)
    model = ENRCompleter(random_state=0).fit(X)
    gaps = np.isnan(X)
    lower, upper = model.predict_interval(X)
    assert (upper - lower)[gaps].mean() == pytest.approx(2 * 1.645 * 2, rel=0.3)
    assert model.sample_fills(X, 1, random_state=0)[0][gaps].std() == pytest.approx(2, rel=0.25)


def questionnaire(rng):
    """Two scales of 20 items, with the mean of the first and the sum of the second."""
    items = (3 + rng.normal(size=(200, 1)) + rng.normal(size=(200, 40))).round().clip(1, 5)
    return np.c_[items, items[:, :20].mean(axis=1), items[:, 20:].sum(axis=1)]


def test_scores_agree_with_their_items_though_hardly_a_row_is_complete(rng):
    X = hide(questionnaire(rng), 0.1, rng)
    assert (~np.isnan(X).any(axis=1)).sum() < 10
    filled = ENRCompleter(random_state=0).fit_transform(X)
    assert abs(filled[:, :20].mean(axis=1) - filled[:, 40]).mean() < 0.005
    assert abs(filled[:, 20:40].sum(axis=1) - filled[:, 41]).mean() < 0.1


def test_a_column_in_small_units_cannot_hide_in_a_sum(rng):
    parts = rng.normal(1000, 300, (40, 2))
    table = np.c_[parts, rng.integers(3, size=40).astype(float), parts.sum(axis=1)]
    # The only row that breaks the true sum lacks the small column.
    table[0, 2:] = np.nan, 0
    assert find_sums(table, np.arange(4), np.array([3])) is None
    assert find_sums(table[1:], np.arange(4), np.array([3])).ties.tolist() == [1, 1, 0, 1]


def test_many_categories_inform_each_other(rng):
    codes = rng.integers(30, size=(300, 6))
    codes[:, -1] = codes[:, 0] % 3
    truth = pd.DataFrame(codes).map("level {}".format).add_prefix("c").assign(x=rng.random(300))
    table = truth.assign(c5=truth.c5.mask(np.arange(300) % 5 == 0))
    filled = ENRCompleter(fill_categories=["c5"], random_state=0).fit_transform(table)
    assert (filled.c5 == truth.c5)[::5].mean() > 0.9


def weights_for(errors, prior, variables):
    n_entries = len(errors)
    one_distance = Labelling(np.zeros(n_entries, int), 1)
    by_variable = Labelling(variables, variables.max() + 1)
    return weight_table(errors, np.arange(n_entries), np.array(prior), by_variable, one_distance)


def test_weights_leave_their_prior_only_as_the_evidence_grows(rng):
    errors = rng.normal(size=(3000, 2)) * [1, 0.9]

    def moved(n_entries):
        parts = errors.reshape(-1, n_entries, 2)[:30]
        return np.mean(
            [weights_for(own, [1, 0], np.zeros(n_entries, int))[..., 1] for own in parts]
        )

    assert moved(3) == 0
    assert 0.1 < moved(10) < 0.4
    assert moved(3000) == pytest.approx(1 / (1 + 0.81), abs=0.04)


def test_a_filler_that_is_exact_for_one_variable_gets_all_its_weight(rng):
    variables = (np.arange(500) < 12).astype(int)
    errors = rng.normal(size=(500, 2)) * np.where(variables[:, None], [1, 1e-4], [0.2, 1])
    weights = weights_for(errors, [0.5, 0.5], variables)[:, 0]
    assert weights[0, 0] > 0.9
    assert weights[1, 1] > 0.99


def test_the_summary_names_a_variable_that_interpolation_fills_better(rng):
    steps = np.arange(600)
    shared = np.sin(steps / 30)[:, None] + rng.normal(0, 0.3, (600, 5))
    table = pd.DataFrame(shared).add_prefix("v").assign(walk=rng.normal(size=600).cumsum())
    table = table.mask(rng.random(table.shape) < 0.1)
    alone = (
        ENRCompleter(max_rank=2, smooth_modes={0: 0.0}, local=False, random_state=0)
        .fit(table)
        .summary()
    )
    assert "walk: interpolation has" in alone
    assert "Beaten" not in ENRCompleter(random_state=0).fit(table).summary()


def test_a_sorted_column_is_interpolated_only_while_it_is_sorted(rng):
    truth = rng.normal(size=(300, 6))
    truth[:, 0].sort()
    X = hide(truth, 0.2, rng)
    gaps = np.isnan(X[:, 0])
    model = ENRCompleter(random_state=0).fit(X)
    assert not model.smoothness_
    for order, most_error in ((np.arange(300), 0.05), (rng.permutation(300), 1)):
        errors = abs(model.transform(X[order]) - truth[order])[gaps[order], 0]
        assert errors.mean() < most_error
        lower, upper = model.predict_interval(X[order])
        assert ((lower < truth[order]) & (truth[order] < upper))[gaps[order], 0].mean() > 0.75


def test_rows_that_are_said_to_have_no_order_do_not_inform_each_other(rng):
    X = hide(
        np.sort(rng.normal(size=(100, 1)), axis=0) + [0, 1] * rng.normal(size=(100, 2)), 0.2, rng
    )
    model = ENRCompleter(smooth_modes=None, random_state=0).fit(X)
    order = rng.permutation(100)
    assert_allclose(model.transform(X[order]), model.transform(X)[order])


def test_rows_sorted_by_class_do_not_inform_each_other(rng):
    X = hide(rng.normal(size=(150, 4)) + np.arange(3).repeat(50)[:, None] * [6, 2, 0, 0], 0.2, rng)
    model = ENRCompleter(random_state=0).fit(X)
    order = rng.permutation(150)
    assert_allclose(model.transform(X[order]), model.transform(X)[order])


@pytest.mark.parametrize("twin", [lambda x: 2.54 * x, np.exp])
@pytest.mark.parametrize("also_in_fit", [True, False])
def test_bands_hold_where_a_column_and_its_twin_are_both_missing(twin, also_in_fit, rng):
    truth = rng.normal(size=(500, 4))
    truth[:, 3] = twin(truth[:, 0])
    X = hide(truth, 0.15, rng)
    together = X.copy()
    together[:, 3] = twin(X[:, 0])
    model = ENRCompleter(random_state=0).fit(together if also_in_fit else X)
    lower, upper = model.predict_interval(together)
    # A fit that never saw both missing covers 0.72 to 0.82 of a curved twin, over three seeds.
    least = 0.8 if also_in_fit else 0.7
    assert ((lower <= truth) & (truth <= upper))[np.isnan(X[:, 0]), 0].mean() > least


def test_draws_of_whole_numbers_keep_their_sum(rng):
    parts = rng.poisson(6, (300, 4))
    X = hide(np.c_[parts, parts.sum(axis=1)], 0.2, rng)
    draw = ENRCompleter(random_state=0).fit(X).sample_fills(X, 1, random_state=0)[0]
    assert (draw == draw.round()).all()
    assert np.mean(draw[:, :4].sum(axis=1) == draw[:, 4]) > 0.98


def test_a_flag_that_an_empty_category_gives_away_is_filled_as_validated(rng):
    died = rng.random(2000) < 0.4
    cause = pd.Series(rng.choice(list("abcdef"), 2000)).where(died)
    truth = pd.DataFrame(rng.normal(size=(2000, 3)) + died[:, None]).add_prefix("x")
    table = truth.assign(died=1.0 * died).mask(rng.random((2000, 4)) < 0.15).assign(cause=cause)
    filled = ENRCompleter(random_state=0).fit_transform(table)
    assert abs(filled.died - died)[table.died.isna()].mean() < 0.02


def test_a_sum_that_holds_only_in_every_second_row_is_no_relation(rng):
    table = rng.normal(size=(9000, 3))
    table[::2, 2] = table[::2, 0] + table[::2, 1]
    assert find_sums(table, np.arange(3), suspects=np.array([2])) is None
