"""Rubin's rules, against hand-worked figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_enr.metrics import pool

# Estimates, variances, then the mean, its standard error and the tables' t quantile.
WORKED = [
    # The draws add 4/3 to 4/3. That is half, so there are 2 / (1/2)^2 = 8 degrees of freedom.
    ([9, 10, 11], [1, 1, 2], 10, np.sqrt(8 / 3), 2.306),
    ([9, 10, 11], [0, 0, 0], 10, np.sqrt(4 / 3), 4.303),
    ([5, 5, 5], [4, 4, 4], 5, 2, 1.960),
    ([5, 5, 5], [0, 0, 0], 5, 0, 0),
]


def interval(pooled):
    return pooled.estimate, pooled.std_error, pooled.lower, pooled.upper


@pytest.mark.parametrize("estimates, variances, mean, error, t", WORKED)
def test_worked_figures(estimates, variances, mean, error, t):
    expected = mean, error, mean - t * error, mean + t * error
    assert_allclose(interval(pool(estimates, variances)), expected, atol=1e-3)


def test_coverage():
    assert pool([5, 5], [1, 1], coverage=0.9).upper == pytest.approx(6.645, abs=1e-3)


def test_each_coefficient_is_pooled_alone():
    estimates, variances = (np.transpose([case[k] for case in WORKED]) for k in range(2))
    alone = pd.concat([pool(*case[:2]).to_frame() for case in WORKED])
    assert_allclose(pool(estimates, variances).to_frame(), alone)
    square = pool(estimates.reshape(3, 2, 2), variances.reshape(3, 2, 2)).to_frame()
    assert_allclose(square.loc[(1, 0)], alone.iloc[2])


def test_the_test_and_the_missing_information():
    pooled = pool([9, 10, 11], [1, 1, 2])
    assert pooled.df == pytest.approx(8)
    assert pooled.p_value == pytest.approx(2 * stats.t.sf(10 / np.sqrt(8 / 3), 8))
    # The gaps double the variance, so r = 1 in (r + 2 / (df + 3)) / (r + 1).
    assert pooled.missing_information == pytest.approx((1 + 2 / 11) / 2)


def test_a_known_quantity_is_tested_exactly():
    pooled = pool([[5, 0], [5, 0]], np.zeros((2, 2)))
    assert_allclose(pooled.p_value, [0, 1])
    assert_allclose(pooled.missing_information, 0, atol=1e-12)


def test_a_small_sample_has_fewer_degrees_of_freedom():
    # The observed data have 18/20 * 17 * 1/2 = 7.65, and the draws 8.
    pooled = pool([9, 10, 11], [1, 1, 2], complete_df=17)
    assert pooled.df == pytest.approx(8 * 7.65 / (8 + 7.65))
    assert pooled.upper == pytest.approx(10 + np.sqrt(8 / 3) * stats.t.ppf(0.975, pooled.df))
    with pytest.raises(ValueError, match="variances are all zero"):
        pool([9, 10, 11], [0, 0, 0], complete_df=17)
    with pytest.raises(ValueError, match="complete_df must be"):
        pool([9, 10, 11], [1, 1, 2], complete_df=0)


def test_names_are_kept_and_compared():
    estimates = [pd.Series({"slope": slope, "level": 3.0}) for slope in (9, 10, 11)]
    for given in (estimates, pd.DataFrame(estimates)):
        pooled = pool(given, np.ones((3, 2)))
        assert isinstance(pooled.estimate, np.ndarray)
        assert pooled.to_frame()["estimate"].to_dict() == {"slope": 10, "level": 3}
    with pytest.raises(ValueError, match="different coefficients"):
        pool(estimates, [each[::-1] for each in estimates])


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([1], [1]), "2 or more draws"),
        ((1, 1), "2 or more draws"),
        ((np.ones((3, 2)), np.ones((3, 2, 2))), "give the diagonal"),
        (([1, np.nan], [1, 1]), "is NaN"),
        (([1, 2], [1, np.nan]), "is NaN"),
        (([1, 2], [1, -1]), "negative"),
        (([1, np.inf], [1, 1]), "estimates"),
        *[(([1, 2], [1, 1], coverage), "coverage") for coverage in (0, 1, 95)],
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pool(*arguments)


@pytest.mark.parametrize("infinity", [float("inf"), np.float32("inf")])
def test_infinite_degrees_of_freedom_are_a_large_sample(infinity):
    assert pool([9, 10, 11], [1, 1, 2], complete_df=infinity).df == pytest.approx(8)
