import pickle

import numpy as np
import pytest
import strict_cupy
import tensorly as tl
from joblib import Parallel, delayed
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr._backend import backend_of
from sklearn_enr.metrics import relative_error


@pytest.mark.parametrize(
    "options", [{}, {"smooth_modes": {0: 1.0}, "nonnegative": True, "max_rank": 4, "alpha": 0.5}]
)
@pytest.mark.parametrize("kind, output", [(ENRCompleter, "completed"), (ENRRobustPCA, "cleaned")])
def test_results_stay_on_the_backend_and_match_numpy(backend, kind, output, options, small):
    X = (small[0] + 10 * bool(options)).astype(np.float32)
    model, sent = kind(output=output, random_state=0, **options), backend.send(X)
    expected, result = clone(model).fit_transform(X), model.fit_transform(sent)
    scores = model.set_params(output="scores").transform(sent)
    for tensor in (
        result,
        scores,
        model.inverse_transform(scores),
        model.reconstruct(),
        model.reconstruct([[0, 0, 0]]),
    ):
        assert (backend_of(tensor), backend.dtype(tensor)) == (backend, np.float32)
    assert backend_of(model.cp_.factors[0]) == backend
    assert relative_error(expected, result) < 0.02
    assert model.score(sent) == pytest.approx(clone(model).fit(X).score(X), abs=0.02)
    assert tl.get_backend() == "numpy"


def test_decompose(backend, corrupted):
    X, truth = corrupted
    low_rank, outliers = (
        ENRRobustPCA(random_state=0).fit(backend.send(X)).decompose(backend.send(X))
    )
    assert backend_of(outliers) == backend
    assert relative_error(truth, low_rank) < 0.03


def test_regressor_and_intervals(backend, small):
    X = backend.send(small[0])
    indices, values = to_entries(X)
    weights = backend.send(np.ones(len(values)))
    on_keys = ENREnsemble(ENRRegressor(3, alpha=1.0), 2, random_state=0).fit(
        indices, values, weights
    )
    on_tensor = ENREnsemble(ENRCompleter(3, alpha=1.0), 2, random_state=0).fit(X)
    assert on_keys.score(indices, values) > 0.98
    for lower, upper in (on_keys.predict_interval(indices), on_tensor.predict_interval(X)):
        assert backend_of(lower) == backend
        assert 0.4 < backend.fetch(upper - lower).max() < 2


def test_very_sparse_tensors_are_gathered(backend):
    X, truth = datasets.make_completion((70, 70, 70), 2, missing_rate=0.985, random_state=0)
    assert relative_error(truth, ENRCompleter(random_state=0).fit_transform(backend.send(X))) < 0.05


def test_the_data_stay_on_the_device(fake_cupy):
    X, _ = datasets.make_completion((70, 70, 70), 2, missing_rate=0.2, random_state=0)
    ENRCompleter(random_state=0).fit_transform(fake_cupy.send(X))
    assert max(strict_cupy.fetched_sizes) < 25_000 < X.size / 10


def test_the_strict_backend_is_strict(fake_cupy):
    array = fake_cupy.send(np.ones(3))
    for misuse in (
        lambda: np.asarray(array),
        lambda: array + np.ones(3),
        lambda: np.ones(3) * array,
    ):
        with pytest.raises(TypeError):
            misuse()


def test_torch_types(small):
    torch = pytest.importorskip("torch")
    X = torch.tensor(small[0], requires_grad=True)
    for dtype in (torch.float64, torch.float16, torch.bfloat16):
        model = ENRCompleter(3, alpha=1.0)
        result = model.fit_transform(X.to(dtype))
        assert result.dtype == dtype
        assert relative_error(small[1], result) < 0.1
    assert ENRCompleter(3, alpha=1.0).fit_transform(X.nan_to_num().int()).dtype == torch.float64
    assert torch.is_tensor(ENRCompleter(3, alpha=1.0, backend="numpy").fit_transform(X))


def fitted_on(model, X):
    return type(clone(model).fit(X).cp_.weights).__module__


def test_choosing_a_backend_here_and_in_workers(small):
    pytest.importorskip("torch")
    X, model = small[0], ENRCompleter(3, alpha=1.0, random_state=0)
    named = clone(model).set_params(backend="pytorch")
    assert_allclose(named.fit_transform(X), clone(model).fit_transform(X), atol=0.01)
    assert Parallel(2)(delayed(fitted_on)(m, X) for m in (model, named)) == ["numpy", "torch"]
    with tl.backend_context("pytorch"):
        assert fitted_on(model, X) == "torch"
        assert fitted_on(clone(model).set_params(backend="numpy"), X) == "numpy"
        assert Parallel(2)(delayed(fitted_on)(model, X) for _ in range(2)) == ["torch"] * 2
        assert tl.get_backend() == "pytorch"
        stored = pickle.dumps(model)
    assert fitted_on(pickle.loads(stored), X) == "numpy"
