import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
import strict_cupy
import tensorly as tl
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from sklearn.base import clone

from sklearn_enr import ENRCompleter, ENREnsemble, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr._backend import backend_of
from sklearn_enr._observations import observe_tensor
from sklearn_enr.metrics import relative_error


@pytest.mark.parametrize(
    "options", [{}, {"smooth_modes": {0: 1.0}, "nonnegative": True, "max_rank": 4, "alpha": 0.5}]
)
@pytest.mark.parametrize("kind, output", [(ENRCompleter, "completed"), (ENRRobustPCA, "cleaned")])
def test_results_stay_on_the_backend_and_match_numpy(backend, kind, output, options, small):
    X = (small[0] + 10 * bool(options)).astype(np.float32)
    model, sent = kind(output=output, random_state=0, **options), backend.send(X)
    reference = clone(model)
    expected = reference.fit_transform(X)
    result = model.set_params(backend=backend.name).fit_transform(sent)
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
    assert model.score(sent) == pytest.approx(reference.score(X), abs=0.02)
    assert tl.get_backend() == "numpy"


def test_decompose(backend, corrupted):
    X, truth = corrupted
    low_rank, outliers = (
        ENRRobustPCA(backend=backend.name, random_state=0)
        .fit(backend.send(X))
        .decompose(backend.send(X))
    )
    assert backend_of(outliers) == backend
    assert relative_error(truth, low_rank) < 0.03


def test_regressor_and_intervals(backend, small):
    X = backend.send(small[0])
    indices, values = to_entries(X)
    weights = backend.send(np.ones(len(values)))
    on_keys = ENREnsemble(ENRRegressor(3, alpha=1.0, backend=backend.name), 2, random_state=0).fit(
        indices, values, weights
    )
    on_tensor = ENREnsemble(
        ENRCompleter(3, alpha=1.0, backend=backend.name), 2, random_state=0
    ).fit(X)
    assert on_keys.score(indices, values) > 0.98
    for lower, upper in (on_keys.predict_interval(indices), on_tensor.predict_interval(X)):
        assert backend_of(lower) == backend
        assert 0.4 < backend.fetch(upper - lower).max() < 2


def test_very_sparse_tensors_are_gathered(backend):
    X, truth = datasets.make_completion((70, 70, 70), 2, missing_rate=0.985, random_state=0)
    model = ENRCompleter(backend=backend.name, random_state=0)
    assert relative_error(truth, model.fit_transform(backend.send(X))) < 0.05


def test_the_data_stay_on_the_device(fake_cupy):
    X, _ = datasets.make_completion((110, 110, 110), 6, missing_rate=0.2, random_state=0)
    ENRCompleter(random_state=0).fit_transform(fake_cupy.send(X))
    # Samples of bounded size come to the host, and a window on the mask of gaps.
    assert max(strict_cupy.fetched_sizes) < 2**20 < X.nbytes / 10


def smooth_with_gaps(shape):
    rng = np.random.default_rng(0)
    truth = gaussian_filter(rng.standard_normal(shape), 1.2)
    truth /= truth.std()
    return np.where(rng.random(shape) < 0.3, np.nan, truth + rng.normal(0, 0.05, shape)), truth


def cube_with_land():
    X, truth = smooth_with_gaps((20, 18, 16))
    X[:, :4, :5] = np.nan
    return X, truth


def skewed_cube():
    return tuple(map(np.exp, smooth_with_gaps((20, 18, 16))))


def series_with_a_season():
    X, truth = smooth_with_gaps((300, 4))
    season = 3 * np.sin(np.arange(300) * np.pi / 6)[:, None]
    X[100:130, 0] = np.nan
    return X + season, truth + season


@pytest.mark.filterwarnings("ignore:.*fill_unobserved")
@pytest.mark.parametrize("make", [cube_with_land, skewed_cube, series_with_a_season])
def test_a_blend_on_any_backend_is_as_accurate_as_on_numpy(backend, make):
    if backend.compiled:
        pytest.skip("NumPy is the reference")
    X, truth = make()
    model = ENRCompleter(random_state=0)
    expected = model.fit_transform(X)
    found = model.set_params(backend=backend.name).fit_transform(backend.send(X))
    assert "Gaussian field" in model.summary()
    assert backend_of(found) == backend
    assert_array_equal(np.isnan(backend.fetch(found)), np.isnan(expected))
    filled = np.isnan(X) & ~np.isnan(expected)
    errors = [abs(each - truth)[filled].mean() for each in (backend.fetch(found), expected)]
    assert errors[0] < 1.1 * errors[1]
    lower, upper = map(backend.fetch, model.predict_interval(backend.send(X)))
    assert ((lower <= truth) & (truth <= upper))[filled].mean() > 0.8


def test_a_smooth_cube_stays_on_the_device(fake_cupy):
    X = smooth_with_gaps((70, 70, 70))[0]
    model = ENRCompleter(max_rank=4, random_state=0)
    model.fit_transform(fake_cupy.send(X))
    assert "Gaussian field" in model.summary()
    # The largest read is the sample of series in which a period is sought.
    assert max(strict_cupy.fetched_sizes) < 0.6 * X.nbytes


def test_torch_is_never_asked_for_a_weighted_bincount(torch, small, monkeypatch):
    bincount = torch.bincount

    def as_on_a_deterministic_gpu(index, weights=None, minlength=0):
        assert weights is None
        return bincount(index, None, minlength)

    monkeypatch.setattr(torch, "bincount", as_on_a_deterministic_gpu)
    X = torch.tensor(small[0])
    keys, y = to_entries(X)
    assert ENRCompleter(backend="pytorch", random_state=0).fit(X).rank_ == 3
    regressor = ENRRegressor(3, alpha=1.0, backend="pytorch", random_state=0)
    assert regressor.fit(keys, y, torch.ones(len(y))).score(keys, y) > 0.98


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


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def every_result(X, unit=1.0, **parameters):
    """What each method of each estimator gives for a tensor."""
    parameters |= {"max_rank": 3, "alpha": 1.0, "random_state": 0}
    robust, (keys, y) = ENRRobustPCA(outlier_alpha=unit, **parameters).fit(X), to_entries(X)
    ensemble = ENREnsemble(ENRCompleter(**parameters), 2, random_state=0).fit(X)
    regressor = ENRRegressor(**parameters).fit(keys, y)
    scores = robust.set_params(output="scores").transform(X)
    return [
        *(*robust.decompose(X), scores, robust.inverse_transform(scores), robust.reconstruct()),
        *(ensemble.transform(X), *ensemble.predict_interval(X), ensemble.reconstruct(keys)),
        *(regressor.predict(keys), regressor.reconstruct(), regressor.cp_.weights),
        robust.cp_.factors[0],
    ]


def test_torch_on_the_cpu_gives_the_results_of_numpy(torch, small):
    results = every_result(torch.tensor(small[0]))
    for result, expected in zip(results, every_result(small[0]), strict=True):
        assert torch.is_tensor(result)
        assert_array_equal(result, expected)


def test_torch_on_the_cpu_shares_its_memory_unless_it_is_asked_for(torch, small, monkeypatch):
    X, seen = torch.tensor(small[0]), []

    def spy(backend, values):
        seen.append((backend.name, np.shares_memory(np.asarray(values), X.numpy())))
        return observe_tensor(backend, values)

    for module in ("_inputs.storage.dense", "_filling.batch"):
        monkeypatch.setattr(f"sklearn_enr.{module}.observe_tensor", spy)
    ENRCompleter(3, alpha=1.0).fit_transform(X)
    ENRCompleter(3, alpha=1.0, backend="pytorch").fit_transform(X)
    with tl.backend_context("pytorch"):
        ENRCompleter(3, alpha=1.0).fit_transform(X)
    assert seen == [("numpy", True)] * 2 + [("pytorch", True)] * 4


@pytest.mark.parametrize("named", [None, "pytorch"])
def test_bfloat16_keeps_its_type_and_its_range(named, torch, small):
    X = torch.tensor(small[0] * 1e6).bfloat16()
    *results, weights, factor = every_result(X, 1e6, backend=named)
    assert {result.dtype for result in results} == {torch.bfloat16}
    assert weights.dtype == factor.dtype == torch.float32
    assert all(result.isfinite().all() for result in results)
    assert torch.equal(results[5][~X.isnan()], X[~X.isnan()])
    assert relative_error(small[1] * 1e6, results[5]) < 0.1


@pytest.mark.parametrize("named", [None, "pytorch"])
def test_a_device_with_no_float64(named, torch, small):
    class NoDoubles(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if torch.is_tensor(result) and result.dtype == torch.float64:
                raise TypeError("This device has no float64.")
            return result

    X = torch.tensor(small[0], dtype=torch.float32)
    with NoDoubles():
        results = every_result(X, backend=named) + every_result(X.nan_to_num().int(), backend=named)
        assert ENRCompleter(3, alpha=1.0, backend=named).fit(small[0]).cp_.rank == 3
    assert {result.dtype for result in results} == {torch.float32}
    assert relative_error(small[1], results[5]) < 0.1


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr", "to_sparse_csc"])
def test_sparse_torch_tensors_are_refused(layout, torch):
    for model in (ENRCompleter(), ENRRegressor()):
        with pytest.raises(ValueError, match="sparse Torch tensor"):
            model.fit(getattr(torch.eye(3), layout)(), [1, 2, 3])


@pytest.mark.parametrize("base", ["spmatrix", "sparray"])
def test_sparse_cupy_arrays_are_refused(base, fake_cupy):
    X = type("csr", (getattr(sys.modules["cupyx.scipy.sparse"], base),), {})()
    for model in (ENRCompleter(), ENRRegressor()):
        with pytest.raises(ValueError, match="sparse CuPy array"):
            model.fit(X, [1, 2, 3])


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
def test_torch_autocast_changes_no_result(kind, torch, small):
    X = torch.tensor(small[0], dtype=torch.float32)

    def results():
        model = kind(4, alpha=0.5, backend="pytorch", random_state=0)
        return model.fit_transform(X), model.reconstruct(), model.score(X), model.n_iter_

    with torch.autocast("cpu"):
        inside = results()
        assert (X[0] @ X[0].T).dtype == torch.bfloat16
    for ours, expected in zip(inside, results(), strict=True):
        assert_array_equal(ours, expected)


@pytest.mark.parametrize("named", [None, "pytorch"])
@pytest.mark.parametrize("absent", ["library", "device"])
def test_a_pickle_works_without_its_backend(absent, named, torch, small, monkeypatch):
    model = ENRCompleter(3, alpha=1.0, backend=named).fit(torch.tensor(small[0]))
    expected, whole = model.transform(small[0]), model.reconstruct().numpy()
    model = pickle.loads(pickle.dumps(model))
    if absent == "library":
        monkeypatch.delitem(sys.modules, "torch")
        monkeypatch.setattr(sys, "meta_path", [])
    else:
        gone = "pytorch", "cuda:99"
        schema = replace(model._fitted.schema, home=gone, origin=gone)
        model._state = replace(model._fitted, schema=schema)
    assert_allclose(model.transform(small[0]), expected, atol=1e-3)
    assert_allclose(model.reconstruct(), whole)
    assert isinstance(model.cp_.weights, np.ndarray) == (absent == "library")
    monkeypatch.undo()
    assert "ENRCompleter" in model._repr_html_()


def test_cp_lands_on_the_callers_device(torch, small):
    model = ENRCompleter(3, alpha=1.0, backend="pytorch").fit(small[0])
    with torch.device("meta"):
        assert model.cp_.weights.device.type == "meta"


def test_tensorly_may_be_on_a_backend_that_we_lack(small, monkeypatch):
    model = ENRCompleter(3, alpha=1.0, random_state=0)
    expected = model.fit_transform(small[0])
    monkeypatch.setattr(tl, "get_backend", lambda: "jax")
    assert_array_equal(model.transform(small[0]), expected)
    assert_array_equal(clone(model).fit_transform(small[0]), expected)
    assert isinstance(model.cp_.weights, np.ndarray)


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
