import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sklearn_enr.regularizers import Asymmetric, ModePowers, Regularizer, Symmetric
from sklearn_enr.testing import check_regularizer

TABLE_1 = {
    (3, 3, 3): 1,
    (2, 2, 2): 2 / 3,
    (1, 1, 1): 1 / 3,
    (2, 2, 1): 1 / 2,
    (2, 1, 1): 2 / 5,
    (3, 1, 1): 3 / 7,
}
BUILT_IN = [
    *(Symmetric(p) for p in (None, 1, 0.9, 2 / 3, 0.4, 1 / 6, 0.02)),
    *(Asymmetric(p, "a", 1) for p in (None, 0.1, 0.45)),
    *(Asymmetric(p, "b", -1) for p in (None, 0.1, 2 / 3, 0.9)),
    *map(ModePowers, TABLE_1),
    ModePowers((7.5, 0.3, 1.01)),
]


class Logarithm(Regularizer):
    def value(self, norms, mode, order):
        return np.log1p(norms)

    def gradient(self, norms, mode, order):
        return 1 / (1 + norms)


class Wrong(Logarithm):
    def gradient(self, norms, mode, order):
        return 2 / (1 + norms)


def least_over_rescalings(cost, size):
    def of_logs(logs):
        return cost(np.exp([*logs, np.log(size) - logs.sum()]))

    return minimize(
        of_logs, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}
    ).fun


@pytest.mark.parametrize("regularizer", [*BUILT_IN, Logarithm()], ids=repr)
def test_contract(regularizer):
    check_regularizer(regularizer)


@pytest.mark.parametrize("order", [2, 4, 5])
@pytest.mark.parametrize("kind", [Symmetric, Asymmetric])
def test_contract_at_other_orders(kind, order):
    check_regularizer(kind(2 / order), order)


@pytest.mark.parametrize("regularizer", BUILT_IN, ids=repr)
def test_least_value_is_the_size_to_the_p(regularizer):
    def cost(norms):
        return sum(regularizer.value(norms[mode], mode, 3) for mode in range(3))

    assert least_over_rescalings(cost, 5.0) == pytest.approx(5.0 ** regularizer.schatten_p(3))


@pytest.mark.parametrize("exponents, p", TABLE_1.items())
def test_table_1(exponents, p):
    assert ModePowers(exponents).schatten_p(3) == pytest.approx(p)


def test_corrected_constants_give_the_quasi_norm():
    q, p = 0.5, 1 / 3
    theorem_2b = least_over_rescalings(
        lambda t: p / 2 * (2 / q * t[0] ** q + t[1] ** 2 + t[2] ** 2), 5.0
    )
    table_1 = least_over_rescalings(lambda t: 729 ** (1 / 7) / 7 * (t[0] ** 3 + t[1] + t[2]), 5.0)
    assert_allclose([theorem_2b, table_1], [5.0**p, 5.0 ** (3 / 7)])


def test_contract_catches_a_wrong_gradient():
    with pytest.raises(AssertionError, match="gradient must be the slope"):
        check_regularizer(Wrong())


@pytest.mark.parametrize(
    "regularizer, message",
    [
        (Symmetric(1.5), "1.5"),
        (Asymmetric(0.5, "a"), "0 < p < 0.5"),
        (Asymmetric(form="c"), "'c'"),
        (Asymmetric(sharp_mode=3), "sharp_mode"),
        (ModePowers((1, 1)), "3 modes"),
        (ModePowers((1, 0, 1)), "got 0"),
        (ModePowers((4, 4, 4)), "at most 1"),
    ],
)
def test_bad_parameters(regularizer, message):
    with pytest.raises(ValueError, match=message):
        regularizer.check(3)
