"""An ensemble passes routed weights on to its members."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import make_pipeline

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, to_entries


@pytest.fixture(autouse=True)
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.fixture
def entries(small, rng):
    keys, values = to_entries(small[0])
    return keys, values, rng.uniform(0, 2, len(values))


def ensemble():
    return ENREnsemble(ENRRegressor(3, alpha=1.0), 2, random_state=0)


@pytest.mark.parametrize(
    "asker, request_, name",
    [
        ("member", True, "sample_weight"),
        ("member", "trust", "trust"),
        ("ensemble", True, "sample_weight"),
    ],
)
def test_a_pipeline_routes_weights(asker, request_, name, entries):
    keys, values, weights = entries
    with sklearn.config_context(enable_metadata_routing=False):
        expected = ensemble().fit(keys, values, weights)
        expected_score = expected.score(keys, values, weights)
    model = ensemble()
    asking = model.estimator if asker == "member" else model
    asking.set_fit_request(sample_weight=request_).set_score_request(sample_weight=True)
    pipeline = make_pipeline(sklearn.clone(model)).fit(keys, values, **{name: weights})
    assert_array_equal(pipeline.predict(keys), expected.predict(keys))
    assert pipeline.score(keys, values, sample_weight=weights) == expected_score


def test_weights_that_nobody_asked_for_are_refused(entries):
    keys, values, weights = entries
    with pytest.raises(UnsetMetadataPassedError, match="ENRRegressor"):
        make_pipeline(ensemble()).fit(keys, values, sample_weight=weights)
    with sklearn.config_context(enable_metadata_routing=False), pytest.raises(TypeError):
        ensemble().fit(keys, values, trust=weights)


def test_an_ensemble_of_completers_needs_no_request(small):
    model = ENREnsemble(ENRCompleter(3, alpha=1.0), 2, random_state=0)
    pipeline = make_pipeline(model)
    assert np.isfinite(pipeline.fit_transform(small[0])).all()
    assert pipeline.fit(small[0]).score(small[0]) == model.score(small[0])
