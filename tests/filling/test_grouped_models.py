"""The models of rows in groups, against one large Gaussian that is conditioned by brute force."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import approx_fprime

from sklearn_enr._filling.fillers.grouped.kriging import Kriging, left_out_loss
from sklearn_enr._filling.fillers.grouped.normal import EstimatedNormal
from sklearn_enr._filling.fillers.grouped.two_level import GroupRows, TwoLevel
from sklearn_enr._filling.fillers.grouped.wide import Wide

# These are the covariances of two columns and a trait between groups, and of the columns within.
BETWEEN = np.array([[2, 0.8, 0.9], [0.8, 1, -0.2], [0.9, -0.2, 1.5]])
WITHIN = np.array([[1, -0.6], [-0.6, 0.8]])


def conditioned(mean, covariance, values):
    """The mean and the covariance of the gaps in a vector."""
    gaps = np.isnan(values)
    gains = np.linalg.solve(covariance[~gaps][:, ~gaps], covariance[~gaps][:, gaps]).T
    means = mean[gaps] + gains @ (values - mean)[~gaps]
    return means, covariance[gaps][:, gaps] - gains @ covariance[~gaps][:, gaps]


def grouped_rows(n_groups, size, rng):
    by_group = rng.multivariate_normal(np.zeros(3), BETWEEN, n_groups)
    groups = np.arange(n_groups).repeat(size)
    values = by_group[groups, :2] + rng.multivariate_normal(np.zeros(2), WITHIN, len(groups))
    values[rng.random(values.shape) < 0.3] = np.nan
    traits = np.where(np.arange(n_groups)[:, None] % 3 == 0, np.nan, by_group[:, 2:])
    return GroupRows(values, groups, traits, np.arange(n_groups))


def true_model():
    between = EstimatedNormal(np.array([1.0, 2, 3]), BETWEEN, np.full(3, 1e9))
    within = EstimatedNormal(np.zeros(2), WITHIN, np.full(2, 1e9))
    return TwoLevel(np.zeros(3), np.ones(3), between, within, [], *np.empty((2, 0, 2)))


def gaps_of_one_group(rows):
    """The mean and the covariance of the gaps in the rows and the trait of a single group."""
    size = len(rows.values)
    places = [0, 1] * size + [2]
    covariance = BETWEEN[np.ix_(places, places)] + block_diag(*[WITHIN] * size, 0)
    vector = np.r_[rows.values.ravel(), rows.traits[0]]
    return np.isnan(vector), *conditioned(np.array([1.0, 2, 3])[places], covariance, vector)


@pytest.mark.parametrize("trait", [0.7, np.nan])
def test_two_levels_predict_as_one_gaussian_over_the_whole_group(trait, rng):
    rows = grouped_rows(1, 6, rng)._replace(traits=np.array([[trait]]))
    gaps, means, covariance = gaps_of_one_group(rows)
    result = true_model().predict(rows)
    assert_allclose(np.r_[result.values.ravel(), result.traits[0]][gaps], means, atol=1e-4)
    spreads = np.r_[result.value_spreads.ravel(), result.trait_spreads[0]]
    assert_allclose(spreads[gaps] ** 2, covariance.diagonal(), atol=1e-4)


def test_two_level_draws_have_that_joint_distribution(rng):
    one = grouped_rows(1, 4, rng)
    gaps, means, covariance = gaps_of_one_group(one)
    n_copies = 20_000
    groups = np.arange(n_copies).repeat(4)
    traits = np.tile(one.traits, (n_copies, 1))
    copies = GroupRows(np.tile(one.values, (n_copies, 1)), groups, traits, np.full(n_copies, -1))
    values, traits = true_model().draw(copies, rng)
    drawn = np.c_[values.reshape(n_copies, -1), traits][:, gaps]
    assert_allclose(drawn.mean(axis=0), means, atol=0.04)
    assert_allclose(np.cov(drawn.T), covariance, atol=0.06)


def test_two_levels_recover_both_covariances_and_the_shifts(rng):
    rows = grouped_rows(2000, 5, rng)
    levels = rng.integers(0, 2, len(rows.values))
    rows = rows._replace(
        values=rows.values + [3, 0] * levels[:, None], levels=[levels], n_levels=[2]
    )
    model = TwoLevel.start(rows).learned(rows, rng).learned(rows, rng)
    units = np.outer(model.scales, model.scales)
    assert_allclose(model.between.covariance * units, BETWEEN, atol=0.15)
    assert_allclose(model.within.covariance * units[:2, :2], WITHIN, atol=0.05)
    shifts = model.effects[0].shifts * model.scales[:2]
    assert_allclose(shifts[1] - shifts[0], [3, 0], atol=0.1)


def test_the_rows_of_the_fit_never_count_twice(rng):
    rows = grouped_rows(30, 5, rng)
    model = TwoLevel.start(rows).learned(rows, rng)
    as_new = rows._replace(in_fit=np.full(30, -1))
    assert_allclose(model.predict(rows).values, model.predict(as_new).values)


def test_a_redrawn_normal_varies_as_its_estimates_would(rng):
    normal = EstimatedNormal(np.zeros(2), WITHIN, np.array([50, 400]))
    redrawn = [normal.redrawn(rng) for _ in range(2000)]
    slopes = [each.covariance[0, 1] / each.covariance[1, 1] for each in redrawn]
    unexplained = WITHIN[0, 0] - WITHIN[0, 1] ** 2 / WITHIN[1, 1]
    assert np.mean(slopes) == pytest.approx(WITHIN[0, 1] / WITHIN[1, 1], abs=0.01)
    assert np.var(slopes) == pytest.approx(unexplained / (50 * WITHIN[1, 1]), rel=0.15)
    assert np.var([each.mean[1] for each in redrawn]) == pytest.approx(WITHIN[1, 1] / 400, rel=0.15)


def test_the_wide_gaussian_is_unbiased_under_dropout(rng):
    arm = rng.integers(0, 2, (4000, 1)).astype(float)
    truth = rng.normal(size=(4000, 4)).cumsum(axis=1) - np.arange(4) * arm
    has_left = np.c_[np.zeros(4000), truth[:, :3] > 0.5].cumsum(axis=1) > 0
    visits = np.where(has_left, np.nan, truth)[:, :, None]
    model = Wide.start(visits, arm).learned(visits, arm, rng).learned(visits, arm, rng)
    for filled in (model.predict(visits, arm)[0], model.draw(visits, arm, rng)):
        for rows in (arm[:, 0] == 0, arm[:, 0] == 1):
            assert_allclose(filled[rows, :, 0].mean(axis=0), truth[rows].mean(axis=0), atol=0.15)

    row = has_left[:, 2].argmax()
    vector = (np.r_[visits[row, :, 0], arm[row]] - model.centres) / model.scales
    means, covariance = conditioned(model.normal.mean, model.normal.covariance, vector)
    fills, spreads = (each[row, has_left[row], 0] for each in model.predict(visits, arm))
    assert_allclose(fills, means * model.scales[0] + model.centres[0])
    assert_allclose(spreads**2, covariance.diagonal() * model.scales[0] ** 2)


def network(rng):
    """Readings that follow the first two traits, and not the third."""
    traits = rng.normal(size=(40, 3))
    distances = np.linalg.norm(traits[:, None, :2] - traits[:, :2], axis=2)
    covariance = np.exp(-distances / 2) + 0.02 * np.eye(40)
    return np.linalg.cholesky(covariance) @ rng.normal(size=(40, 100)), traits


def test_the_gradient_of_the_left_out_loss(rng):
    values, traits = network(rng)
    arguments = (traits.T[:, :, None] - traits.T[:, None]) ** 2, values @ values.T
    logs = rng.normal(-1, 0.5, 4)
    by_differences = approx_fprime(logs, lambda x: left_out_loss(x, *arguments)[0], 1e-5)
    assert_allclose(left_out_loss(logs, *arguments)[1], by_differences, rtol=1e-2, atol=1e-3)


def test_kriging_finds_which_traits_are_positions(rng):
    weights = np.exp(Kriging.learn(*network(rng), rng).logs[:3])
    assert weights[2] < 0.05 * weights[:2].min()


def test_kriging_conditions_each_step_on_its_own_readings(rng):
    values, traits = network(rng)
    values[0] = np.nan
    values[rng.integers(1, 40, 100), np.arange(100)] = np.nan
    model = replace(Kriging.learn(values, traits, rng), logs=np.log([1, 1, 1, 0.1]))
    positions = (traits - model.centres) / model.scales
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    covariance = np.exp(-distances) + 0.1 * np.eye(40) + 10

    fills, errors, spreads = model.apply(values, traits)
    for step, readings in enumerate(values.T[:10]):
        mean = np.full(40, np.nanmean(readings))
        expected = conditioned(mean, covariance, readings)[0][0]
        assert fills[0, step] == pytest.approx(expected, abs=0.01)
        left_out = np.nanargmax(readings)
        others = np.where(np.arange(40) == left_out, np.nan, readings)
        place = np.isnan(others[:left_out]).sum()
        expected = readings[left_out] - conditioned(mean, covariance, others)[0][place]
        assert (errors * spreads)[left_out, step] == pytest.approx(expected, abs=0.01)


def test_two_levels_learn_from_many_groups_even_if_one_would_fill_a_lot(rng, monkeypatch):
    monkeypatch.setattr(GroupRows, "lot_length", 3000)
    rows = grouped_rows(300, 3000 // 10, rng)
    assert np.bincount(rows.sample(rng).groups).tolist() == [10] * 300
    model = TwoLevel.start(rows).learned(rows, rng)
    between = model.between.covariance * np.outer(model.scales, model.scales)
    assert_allclose(between, BETWEEN, atol=0.4)


def test_the_lots_hold_each_row_once_and_split_no_group(rng, monkeypatch):
    monkeypatch.setattr(GroupRows, "lot_length", 20)
    rows = grouped_rows(30, 7, rng)
    rows = rows._replace(groups=rng.permutation(rows.groups))
    at_rows, at_groups, _ = zip(*rows.lots(), strict=True)
    assert len(at_rows) > 5
    assert sorted(np.concatenate(at_rows)) == list(range(210))
    assert sorted(np.concatenate(at_groups)) == list(range(30))
