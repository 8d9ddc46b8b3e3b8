import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr.regularizers import Symmetric
from sklearn_enr.solvers import BCDE

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# These fit the same numbers many times over, in other types and containers. The search comes after
# the input is read, so it would add only time.
CHECKS_OF_INPUT = {
    "check_dtype_object",
    "check_estimator_sparse_array",
    "check_estimator_sparse_matrix",
    "check_estimators_dtypes",
    "check_regressor_data_not_an_array",
    "check_regressors_int",
}


def exemptions(estimator):
    if not isinstance(getattr(estimator, "estimator", estimator), ENRRegressor):
        return {}
    reasons = {
        "check_sample_weight_equivalence_on_dense_data": (
            "Read as keys, its random features give each row labels of its own, so no entry says "
            "anything about another and the fit is not determined. See test_regressor.py."
        )
    }
    if sklearn.__version__ == "1.6.0":
        reasons["check_sample_weight_equivalence_on_sparse_data"] = (
            "Keys cannot be sparse, and this release runs the check whatever the tags say."
        )
        reasons["check_positive_only_tag_during_fit"] = (
            "The check itself fails in this release, subtracting a mean from integer keys in place."
        )
    return reasons


@estimator_checks.parametrize_with_checks(
    [
        ENRCompleter(),
        ENRRobustPCA(),
        ENRRegressor(),
        ENREnsemble(ENRCompleter(2, alpha=1.0), 2),
        ENREnsemble(ENRRegressor(2, alpha=1.0), 1),
    ],
    expected_failed_checks=exemptions,
)
def test_estimator_checks(estimator, check):
    if check.func.__name__ in exemptions(estimator):
        pytest.skip("It cannot pass, and is slow to fail.")
    if check.func.__name__ in CHECKS_OF_INPUT:
        estimator = clone(estimator)
        getattr(estimator, "estimator", estimator).set_params(max_rank=2, alpha=1.0, tol=0.01)
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
    ],
)
@pytest.mark.parametrize(
    "estimator",
    [
        ENRCompleter(2, alpha=0.1),
        ENRCompleter(2, alpha=0.1, output="scores"),
        ENREnsemble(ENRCompleter(2, alpha=0.1), 2),
    ],
)
def test_feature_names_and_set_output(estimator, check):
    check(type(estimator).__name__, estimator)


def test_pandas_output_leaves_tensors_alone(small):
    with sklearn.config_context(transform_output="pandas"):
        model = ENRCompleter(3, alpha=1.0)
        assert model.fit_transform(small[0]).shape == small[0].shape
        scores = model.set_params(output="scores").transform(small[0])
    assert isinstance(scores, pd.DataFrame)
    assert list(scores) == ["enrcompleter0", "enrcompleter1", "enrcompleter2"]


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA, ENRRegressor])
def test_grid_search_over_nested_parameters(kind, small):
    model = kind(regularizer=Symmetric(), solver=BCDE(), alpha=1.0, random_state=0)
    grid = {"max_rank": [1, 3], "regularizer__p": [0.25, 0.5], "solver__inner": ["reweighted"]}
    search = GridSearchCV(
        model, grid, cv=KFold(2, shuffle=True, random_state=0), n_jobs=2, error_score="raise"
    )
    search.fit(*(to_entries(small[0]) if kind is ENRRegressor else small[:1]))
    assert search.best_params_["max_rank"] == 3
    assert search.best_estimator_.p_ == search.best_params_["regularizer__p"]


@pytest.mark.parametrize("flat", [False, True])
def test_pipeline(flat):
    X, truth = datasets.make_completion((120, 8, 6), 2, missing_rate=0.6, random_state=0)
    step = ENRCompleter(sample_shape=(8, 6)) if flat else ENRCompleter(output="scores")
    pipeline = make_pipeline(
        step.set_params(random_state=0), StandardScaler(), LogisticRegression()
    )
    scores = cross_val_score(pipeline, X.reshape(120, -1) if flat else X, truth[:, 0, 0] > 0, cv=2)
    assert scores.mean() > 0.9


def test_flat_input_gives_flat_results(small):
    flat = small[0].reshape(30, -1)
    model = ENRCompleter(3, alpha=1.0, sample_shape=(12, 10), output="scores", random_state=0).fit(
        flat
    )
    tensor = clone(model).set_params(sample_shape=None).fit(small[0])
    assert_array_equal(model.reconstruct(), tensor.reconstruct().reshape(30, -1))
    assert_allclose(model.inverse_transform(model.transform(flat)), model.reconstruct(), atol=0.01)


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA, ENRRegressor])
def test_skops_stores_every_estimator(kind, small):
    skops = pytest.importorskip("skops.io")
    data = to_entries(small[0]) if kind is ENRRegressor else small[:1]
    ensemble = ENREnsemble(kind(3, alpha=1.0), 2, random_state=0).fit(*data)
    stored = skops.dumps(ensemble)
    loaded = skops.loads(stored, trusted=skops.get_untrusted_types(data=stored))
    assert_array_equal(loaded.predict_interval(data[0]), ensemble.predict_interval(data[0]))


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: ENREnsemble(model, 2)])
def test_a_generator_is_a_random_state(wrap, small):
    model, generators = wrap(ENRCompleter(3, alpha=1.0)), [np.random.default_rng(0) for _ in "abc"]
    first, second = (
        model.set_params(random_state=g).fit_transform(small[0]) for g in generators[:2]
    )
    assert_array_equal(first, second)
    assert generators[0].random() == generators[1].random() != generators[2].random()


def test_pickles_hold_no_data():
    X, _ = datasets.make_completion((40, 40, 40), 2, random_state=0)
    model = ENRCompleter(random_state=0).fit(X)
    stored = pickle.dumps(model)
    # The intervals' quantiles take a fixed 30 kB, and the observed values would take 150 kB.
    assert len(stored) < 38_000
    assert np.array_equal(pickle.loads(stored).transform(X), model.transform(X))
