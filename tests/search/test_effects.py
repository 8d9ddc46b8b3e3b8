"""The scale of an error, as a product of effects."""

import numpy as np
from numpy.testing import assert_allclose

from sklearn_enr._filling.bands.classes import Term
from sklearn_enr._search.bands.effects import fit_effects


def relative(effects):
    return effects / np.exp(np.log(effects).mean())


def test_planted_effects_are_recovered(rng):
    rows, steps = rng.integers(10, size=40_000), rng.integers(5, size=40_000)
    by_row, by_step = np.exp(rng.standard_normal(10)), 1.5 ** np.arange(5)
    sizes = abs(rng.standard_normal(40_000)) * by_row[rows] * by_step[steps]
    terms = [Term(rows, 10, "exchangeable"), Term(steps, 5, "increasing")]
    effects, ratios = fit_effects(sizes, terms, np.arange(40_000))
    assert_allclose(relative(effects[0]), relative(by_row), rtol=0.05)
    assert_allclose(relative(effects[1]), relative(by_step), rtol=0.05)
    assert_allclose(ratios * effects[0][rows] * effects[1][steps], sizes, rtol=0.05)


def test_classes_that_differ_by_chance_get_one_effect(rng):
    term = Term(rng.integers(100, size=500), 100, "exchangeable")
    (effects,), _ = fit_effects(abs(rng.standard_normal(500)), [term], np.arange(500))
    assert effects.max() < 1.1 * effects.min()


def test_an_unseen_class_follows_its_neighbour_and_order_is_kept(rng):
    classes = rng.integers(3, size=3000)
    sizes = abs(rng.standard_normal(3000)) * np.array([2, 1, 4])[classes]
    (ordinal,), (increasing,) = (
        fit_effects(sizes, [Term(classes, 5, prior)], np.arange(3000))[0]
        for prior in ("ordinal", "increasing")
    )
    assert_allclose(ordinal / ordinal[1], [2, 1, 4, 4, 4], rtol=0.1)
    assert_allclose(increasing / increasing[0], [1, 1, *[4 / 2**0.5] * 3], rtol=0.15)


def test_cross_fitted_ratios_cover_fresh_errors(rng):
    # With two errors a class, ratios to effects that had seen them would be far too small.
    classes, scales = np.arange(6000) // 2, np.exp(0.7 * rng.standard_normal(3000))
    sizes, fresh = abs(rng.standard_normal((2, 6000))) * scales[classes]
    (effects,), ratios = fit_effects(sizes, [Term(classes, 3000, "exchangeable")], np.arange(6000))
    fresh = fresh / effects[classes]
    assert 0.89 < np.mean(fresh <= np.quantile(ratios, 0.9)) < 0.95
    assert np.mean(fresh <= np.quantile(sizes / effects[classes], 0.9)) < 0.87


def test_one_outlier_does_not_widen_its_class(rng):
    sizes, classes = abs(rng.standard_normal(400)), np.arange(400) % 4
    sizes[0] = 1e6
    (effects,), _ = fit_effects(sizes, [Term(classes, 4, "ordinal")], np.arange(400))
    assert effects.max() < 1.4 * effects.min()


def test_no_error_at_all():
    (effects,), ratios = fit_effects(np.zeros(9), [Term(np.arange(9), 9, "ordinal")], np.arange(9))
    assert (effects == 1).all()
    assert not ratios.any()
