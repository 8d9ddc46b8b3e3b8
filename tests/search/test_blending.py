import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from sklearn_enr import ENRCompleter
from sklearn_enr._filling.simplex import least_on_simplex
from sklearn_enr._search.blend.weighing import BlendTrials
from sklearn_enr._search.blend.weights import Labelling, simplex_weights, weight_table


def test_independent_errors_are_weighed_by_their_precision(rng):
    errors = rng.standard_normal((20_000, 3)) * [1, 2, 3]
    precisions = np.array([1, 1 / 4, 1 / 9])
    assert_allclose(simplex_weights(errors), precisions / precisions.sum(), atol=0.015)


def test_no_weight_is_negative(rng):
    shared = rng.standard_normal(500)
    assert_allclose(simplex_weights(np.c_[shared, 2 * shared, 3 * shared]), [1, 0, 0], atol=1e-6)


def test_a_few_gross_errors_do_not_decide(rng):
    errors = rng.standard_normal((5000, 2)) * [0.1, 1]
    errors[:3, 0] = 100
    assert simplex_weights(errors)[0] > 0.9


def test_each_distance_gets_the_method_that_suits_it(rng):
    classes = np.arange(4000) % 2
    errors = rng.standard_normal((4000, 2)) * np.where(classes[:, None], [1, 0.1], [0.1, 1])
    one_variable = Labelling(np.zeros(4000, int), 1)
    prior = np.full(2, 0.5)
    (table,) = weight_table(errors, np.arange(4000), prior, one_variable, Labelling(classes, 3))
    assert table[:3, 0] == pytest.approx([0.99, 0.01, 0.5], abs=0.05)


def test_the_trials_are_freed_without_a_collection_of_garbage(rng):
    X = rng.standard_normal((8, 200)).cumsum(axis=1)
    X[rng.random(X.shape) < 0.3] = np.nan
    gc.collect()
    gc.disable()
    try:
        model = ENRCompleter(random_state=0).fit(X)
        alive = [each for each in gc.get_objects() if type(each) is BlendTrials]
    finally:
        gc.enable()
    assert "a Gaussian field" in model.summary()
    assert alive == []


def test_the_least_on_a_simplex_matches_non_negative_least_squares(rng):
    roots = rng.normal(size=(40, 6, 8)) + rng.normal(size=(40, 1, 8))
    grams = roots @ roots.swapaxes(1, 2)
    for root, weights in zip(roots, least_on_simplex(grams), strict=True):
        # A heavy last equation makes the weights sum to one.
        expected = nnls(np.vstack([root.T, np.full(6, 1e4)]), np.r_[np.zeros(8), 1e4])[0]
        assert_allclose(weights, expected, atol=1e-5)
