import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_enr._enr.limits import Limits, natural_ceiling

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "values, low, high",
    [
        (RNG.standard_normal(1000), -np.inf, np.inf),
        (RNG.lognormal(3, 1, 1000), 0, np.inf),
        (np.append(RNG.uniform(2, 6, 150), [6.3] * 3), 0, np.inf),
        (RNG.poisson(4, 1000), 0, np.inf),
        (RNG.beta(2, 2, 1000), 0, 1),
        (100 * RNG.beta(2, 1, 1000), 0, 100),
        (RNG.normal(20, 2, 1000), 0, np.inf),
        (RNG.integers(1, 6, 1000), 1, 5),
        (RNG.standard_normal(1000).clip(-1, 2), -1, 2),
        (-RNG.lognormal(3, 1, 1000), -np.inf, 0),
    ],
)
def test_natural_bounds(values, low, high):
    assert (-natural_ceiling(-values), natural_ceiling(values)) == (low, high)


@pytest.mark.parametrize(
    "found, together, expected",
    [
        (False, False, [[0, 5], [0, 5]]),
        (True, False, [[-1, 5], [0, 5]]),
        (True, True, [[-1, 5], [-1, 5]]),
    ],
)
def test_only_a_found_bound_gives_way(found, together, expected):
    limits = Limits(1, np.array([0, -np.inf]), np.array([np.inf, 5]), (found, found))
    values = np.array([[-3, np.nan], [np.nan, np.nan]])
    assert_array_equal(limits.clip(np.array([[-1.0, 9], [-1, 9]]), values, together), expected)
