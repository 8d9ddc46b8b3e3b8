"""Rubin's rules, against hand-worked figures."""

from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_enr.metrics import pool

# Estimates, variances, then the mean, its standard error and the tables' t quantile.
WORKED = [
    # The draws add 4/3 to 4/3. That is half, so there are 2 / (1/2)^2 = 8 degrees of freedom.
    ([9, 10, 11], [1, 1, 2], 10, np.sqrt(8 / 3), 2.306),
    ([9, 10, 11], [0, 0, 0], 10, np.sqrt(4 / 3), 4.303),
    ([5, 5, 5], [4, 4, 4], 5, 2, 1.960),
    ([5, 5, 5], [0, 0, 0], 5, 0, 0),
]


@pytest.mark.parametrize("estimates, variances, mean, error, t", WORKED)
def test_worked_figures(estimates, variances, mean, error, t):
    expected = mean, error, mean - t * error, mean + t * error
    assert_allclose(astuple(pool(estimates, variances)), expected, atol=1e-3)


def test_coverage():
    assert pool([5, 5], [1, 1], coverage=0.9).upper == pytest.approx(6.645, abs=1e-3)


def test_each_coefficient_is_pooled_alone():
    estimates, variances = (np.transpose([case[k] for case in WORKED]) for k in range(2))
    alone = [astuple(pool(*case[:2])) for case in WORKED]
    assert_allclose(astuple(pool(estimates, variances)), np.transpose(alone))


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
