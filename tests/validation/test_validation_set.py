import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_enr._backend import NUMPY
from sklearn_enr._observations import observe_tensor
from sklearn_enr._validation import (
    AbsoluteErrors,
    GapShape,
    Margin,
    SquaredErrors,
    ValidationSet,
    challenge,
)
from sklearn_enr._validation.baselines import baseline_errors


def gain(new, old, groups=None):
    groups = np.arange(len(new)) if groups is None else groups
    return SquaredErrors(groups).gain(new, old)


def test_the_gain_is_the_share_of_squared_error_saved(rng):
    old = rng.standard_normal(20_000)
    assert gain(0.9 * old, old).mean == pytest.approx(1 - 0.9**2, abs=0.01)
    assert gain(old, old) == (0, 0)


@pytest.mark.parametrize("loss", [SquaredErrors, AbsoluteErrors])
@pytest.mark.parametrize("size", [1, 10])
def test_the_standard_error_is_the_spread_between_draws(size, loss, rng):
    def draw():
        old = rng.standard_normal(400).repeat(size)
        return loss(groups).gain(old + 0.2 * rng.standard_normal(400).repeat(size), old)

    groups = np.arange(400).repeat(size)
    means, errors = np.transpose([draw() for _ in range(300)])
    assert errors.mean() == pytest.approx(means.std(), rel=0.15)


@pytest.mark.parametrize("loss", [SquaredErrors, AbsoluteErrors])
@pytest.mark.parametrize(("standard_errors", "rate"), [(-1, 0.84), (0, 0.5), (1, 0.16)])
def test_an_equal_rival_wins_as_often_as_its_margin_allows(standard_errors, rate, loss, rng):
    groups = loss(np.arange(300))
    margin = Margin(standard_errors=standard_errors)
    wins = [challenge(*rng.standard_normal((2, 300)), groups, margin).won for _ in range(400)]
    assert np.mean(wins) == pytest.approx(rate, abs=0.07)


def test_a_rival_must_save_the_share_and_keep_the_ratio(rng):
    old = rng.standard_normal(100)
    groups = AbsoluteErrors(np.arange(100))
    assert challenge(0.9 * old, old, groups, Margin(0.09)) == (True, pytest.approx(0.9))
    assert not challenge(0.9 * old, old, groups, Margin(0.11)).won
    assert not challenge(0.9 * old, old, groups, Margin(error_ratio=0.8)).won


def test_one_large_error_does_not_decide(rng):
    old = rng.standard_normal(2000)
    new = 0.8 * old
    new[0] = 40
    assert np.mean(new**2) > np.mean(old**2)
    assert gain(new, old).mean > 0.2


@pytest.mark.parametrize("ordered", [False, True])
def test_samples_of_one_entry_still_give_entries_to_validate_on(ordered, rng):
    X = np.where(np.arange(300)[:, None] % 3 == np.arange(3), rng.random((300, 3)), np.nan)
    validation = ValidationSet.hold_out(
        observe_tensor(NUMPY, X), GapShape((1, 1)), (ordered, False), 0
    )
    assert len(validation.tests[0].values) == pytest.approx(30, abs=15)


def test_baselines_match_pandas(rng):
    X = np.where(rng.random((80, 6)) < 0.3, np.nan, rng.random((80, 6)))
    validation = ValidationSet.hold_out(
        observe_tensor(NUMPY, X), GapShape((1, 1)), (True, False), 0
    )
    test, train = validation.tests[0], X.copy()
    train[where := tuple(test.indices.T)] = np.nan
    errors = baseline_errors(validation.trains[0], test, (True, False))
    lines = pd.DataFrame(train).interpolate(limit_direction="both").to_numpy()
    assert_allclose(errors["interpolation"], (X - lines)[where])
    assert_allclose(errors["mean"], (X - np.nanmean(train, axis=0))[where])
