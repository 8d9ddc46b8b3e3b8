"""The diagnostics and the rule, against brute force and hand-worked tables."""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tensorly import cp_to_tensor

from sklearn_enr._ranks.diagnostics import (
    cancellation,
    congruence,
    consistency_under_noise,
    core_consistency,
)
from sklearn_enr._ranks.rows import preferred
from sklearn_enr._ranks.rule import doubts, is_reliable, suggested_row


@pytest.mark.parametrize("shape", [(7, 6, 5), (5, 4, 4, 5), (8, 7, 2)])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_core_consistency_is_that_of_the_least_squares_core(shape, missing):
    rng, rank = np.random.default_rng(0), 3
    factors = [rng.normal(size=(length, rank)) for length in shape]
    X = cp_to_tensor((None, factors)) + rng.normal(size=shape)
    seen = rng.random(shape) >= missing
    identity = np.zeros((rank,) * len(shape))
    np.fill_diagonal(identity, 1)
    design = reduce(np.kron, factors)[seen.ravel()]
    excess = np.linalg.lstsq(design, X[seen] - design @ identity.ravel(), rcond=None)[0]
    actual = core_consistency(np.where(seen, X, np.nan), factors)
    assert_allclose(100 - actual, 100 * excess @ excess / rank, rtol=0.01)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_consistency_under_noise_is_the_mean_over_noisy_copies(missing, rng):
    factors = [1 + 0.3 * rng.normal(size=(length, 2)) for length in (12, 10, 9)]
    truth = cp_to_tensor((None, factors))
    truth[rng.random(truth.shape) < missing] = np.nan
    copies = truth + rng.normal(size=(300, *truth.shape))
    actual = np.mean([core_consistency(X, factors) for X in copies])
    assert_allclose(100 - consistency_under_noise(copies[0], factors), 100 - actual, rtol=0.25)


@pytest.mark.parametrize("shape", [(4, 3), (4, 1, 3)])
def test_a_matrix_has_no_core_consistency(shape):
    assert np.isnan(core_consistency(np.ones(shape), [np.ones((n, 1)) for n in shape]))


def test_congruence_ignores_order_sign_and_size():
    first = [np.eye(2)] * 3
    second = [np.array([[0, -5.0], [2, 0]])] * 2 + [np.array([[3.0, 1], [4, 0]])]
    assert congruence(first, second) == pytest.approx((1 + 0.8) / 2)
    assert congruence(first, [factor[:, :1] for factor in first]) == 0


def test_cancellation_is_the_cosine_between_whole_components():
    pair = np.array([[1.0, 3], [0, 4]])
    assert cancellation([pair, pair, pair * [1, -1]]) == pytest.approx(-(0.6**3))


LEVELS_OFF = {
    "validation_error": [0.7, 0.6, 0.601],
    "core_consistency": [100, 10, 0],
    "explained": [0.5, 0.7, 0.705],
}
ALIKE = {"core_consistency": [100, 99, np.nan], "alike": [False, False, True]}


def table_with(**columns):
    passing = {
        "rank": [1, 2, 3],
        "explained": [0.5, 0.7, 0.8],
        "validation_error": [0.7, 0.6, 0.5],
        "core_consistency": [100, 99, 90],
        "stability": [1, 1, 1],
        "cancellation": [1, 0, 0],
        "noise_gain": [0.01, 0.01, 0.01],
        "penalized": [False, False, False],
        "alike": [False, False, False],
    }
    return {name: np.array(column) for name, column in (passing | columns).items()}


@pytest.mark.parametrize(
    "columns, row, said",
    [
        ({}, 2, ["No rank above 3"]),
        ({"validation_error": [0.7, 0.6, 0.61]}, 1, []),
        ({"core_consistency": [100, 99, 49]}, 1, ["rank 3 predicts better and is stable, but its"]),
        ({"core_consistency": [100, 99, 49], "stability": [1, 1, 0.7]}, 1, []),
        ({"core_consistency": [100, 10, 90]}, 2, ["No rank above 3"]),
        ({"core_consistency": [np.nan] * 3}, 2, ["No rank above 3"]),
        ({"explained": [0.5, 0.7, 0.7009]}, 1, ["explains under 0.1%"]),
        ({"rank": [1, 2, 5], "explained": [0.5, 0.7, 0.702]}, 1, ["rank 5 predicts better"]),
        ({"validation_error": [0.7, 0.6, 0.6], "stability": [1, 0.6, 1]}, 1, ["stability 0.60"]),
        ({"rank": [4, 5, 6], "validation_error": [0.5, 0.6, 0.7]}, 0, ["No rank below 4"]),
        (LEVELS_OFF, 1, ["more components gain nothing"]),
        (LEVELS_OFF | {"stability": [1, 0.8, 0.8]}, 0, []),
        (LEVELS_OFF | {"validation_error": [0.7, 0.6, 0.5]}, 0, ["rank 2 predicts better"]),
        (LEVELS_OFF | {"explained": [0.5, 0.7, 0.8]}, 0, ["rank 2 predicts better"]),
        (ALIKE, 2, ["too alike", "No rank above 3"]),
        (ALIKE | {"stability": [1, 1, 0.8]}, 1, []),
        (ALIKE | {"validation_error": [0.7, 0.6, 0.55]}, 1, ["its components are alike"]),
        ({"cancellation": [1, 0, -0.9]}, 1, ["but it is degenerate", "At rank 3, components"]),
        ({"penalized": [False, False, True]}, 2, ["No rank above 3", "penalty was raised"]),
        ({"validation_error": [0.98, 0.99, 1]}, 0, ["predicts little"]),
        ({"validation_error": [1.1, 1.2, 1.3]}, 0, ["may be noise"]),
        ({"core_consistency": [0, 0, 0], "stability": [1, 0, 0]}, 0, ["No rank passes"]),
    ],
)
def test_the_rule(columns, row, said):
    table = table_with(**columns)
    assert suggested_row(table) == row
    notes = doubts(table, row)
    assert all(words in note for words, note in zip(said, notes, strict=True))


@pytest.mark.parametrize(
    "columns, reliable",
    [
        ({}, True),
        (LEVELS_OFF, True),
        ({"stability": [1, 1, 0.8]}, False),
        ({"validation_error": [0.99, 0.98, 0.97]}, False),
        ({"core_consistency": [0, 0, 0]}, False),
    ],
)
def test_what_is_reliable(columns, reliable):
    table = table_with(**columns)
    assert is_reliable(table, suggested_row(table)) is reliable


@pytest.mark.parametrize(
    "cosines, consistencies, follows_consistent, expected",
    [
        ([0, 0, 0], [90, 99, 99], True, 0),
        ([0, 0, 0], [10, 20, 60], True, 2),
        ([0, 0, 0], [10, 20, 60], False, 0),
        ([-0.9, 0, 0], [90, 10, 20], True, 1),
        ([-0.9, -0.9, -0.9], [10, 90, 90], True, 0),
    ],
)
def test_the_start_that_stands_for_a_rank(cosines, consistencies, follows_consistent, expected):
    starts = [
        SimpleNamespace(cancellation=cosine, core_consistency=consistency)
        for cosine, consistency in zip(cosines, consistencies, strict=True)
    ]
    assert preferred(starts, follows_consistent) is starts[expected]
