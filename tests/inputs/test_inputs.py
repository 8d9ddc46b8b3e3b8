import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, datasets, to_entries
from sklearn_enr.regularizers import Symmetric


def complete(X, **parameters):
    return ENRCompleter(3, alpha=1.0, random_state=0, **parameters).fit_transform(X)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def masked(X, junk):
    return np.ma.array(np.where(np.isnan(X), junk, X), mask=np.isnan(X))


FORMS = {
    "masked": lambda X: masked(X, np.inf),
    "list of masked": lambda X: list(masked(X, 1e9)),
    "None": lambda X: np.where(np.isnan(X), None, X).tolist(),
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=1)[:, ::2],
    "swapped": lambda X: X.astype(X.dtype.newbyteorder()),
    "long double": lambda X: X.astype(np.longdouble),
    "COO": lambda X: sparse.COO(np.argwhere(~np.isnan(X)).T, X[~np.isnan(X)], X.shape),
    "GCXS": lambda X: sparse.GCXS(FORMS["COO"](X)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(form, small):
    X = small[0]
    result = complete(FORMS[form](X))
    assert isinstance(result, np.ma.MaskedArray) == (form == "masked")
    assert_allclose(np.asarray(result, float), complete(X), atol=1e-4)
    assert np.isnan(X).any()


def test_memory_map(small, tmp_path):
    np.save(tmp_path / "X.npy", small[0])
    assert_array_equal(complete(np.load(tmp_path / "X.npy", mmap_mode="r")), complete(small[0]))


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_small_floats_keep_their_type_and_bits(dtype, small):
    X, seen = small[0].astype(dtype), ~np.isnan(small[0])
    result = complete(X)
    assert result.dtype == dtype
    assert_array_equal(result[seen], X[seen])
    assert_allclose(result, complete(small[0]), atol=0.02)


@pytest.mark.parametrize(
    "dtype, sentinel", [(np.int16, -999), (np.uint8, 255), (np.float32, -9.9), (float, np.inf)]
)
def test_sentinels(dtype, sentinel, small):
    X = np.round(small[0] * 3 + 100)
    given = np.where(np.isnan(X), sentinel, X).astype(dtype)
    assert_allclose(complete(given, missing_values=sentinel), complete(X), atol=0.02)


def test_booleans(small):
    assert_array_equal(
        complete(small[1] > 0, output="low_rank"), complete(1.0 * (small[1] > 0), output="low_rank")
    )


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok"])
def test_stored_zeros_are_observed(layout, rng):
    X = np.round(datasets.make_completion((20, 15), 2, missing_rate=0.3, random_state=0)[0])
    seen = ~np.isnan(X)
    stored = scipy.sparse.coo_array((X[seen], np.where(seen)), X.shape).asformat(layout)
    assert (X == 0).any()
    assert_allclose(complete(stored), complete(X), atol=0.02)


def test_stored_zeros_on_diagonals():
    indices, values = to_entries(scipy.sparse.dia_array(([[0.0, 2.0, 0.0]], [0]), (3, 3)))
    assert (indices.tolist(), values.tolist()) == ([[0, 0], [1, 1], [2, 2]], [0, 2, 0])


def test_nullable_frames_come_back_as_frames(small):
    X = np.round(small[0].reshape(30, -1) * 10)
    frame = (
        pd.DataFrame(X, index=range(100, 130))
        .add_prefix("c")
        .astype("Float64")
        .astype({"c0": "Int64"})
    )
    result = complete(frame, sample_shape=(12, 10))
    expected = complete(X.reshape(30, 12, 10)).reshape(30, -1)
    pd.testing.assert_frame_equal(result, pd.DataFrame(expected, frame.index, frame.columns))


def test_xarray_keeps_its_labels_and_checks_them(small):
    coords = {"site": np.arange(30) * 2, "band": list("abcdefghij")}
    X = xr.DataArray(small[0][:, :10], coords, ("site", "day", "band"), "flux", {"units": "W"})
    model = ENRCompleter(3, alpha=1.0, random_state=0).fit(X)
    xr.testing.assert_identical(model.transform(X), X.copy(data=complete(X.values)))
    with pytest.raises(ValueError, match="Transpose"):
        model.transform(X.transpose("site", "band", "day"))
    with pytest.raises(ValueError, match="another order"):
        model.transform(X[:, :, ::-1])
    scores = model.set_params(output="scores").transform(X)
    assert scores.dims == ("site", "component")
    assert_array_equal(scores.site, X.site)


@pytest.mark.parametrize(
    "X, message",
    [
        ([[1, 2], [3, -np.inf]], r"-inf at \(1, 1\)"),
        ([[1, 2j]], "Complex"),
        ([[1, None], [2j, 3]], "Complex.*2j"),
        ([[1, "n/a"]], "text.*'n/a'"),
        (pd.DataFrame({"b": ["7,5"]}), "text.*'7,5'"),
        (np.zeros((2, 2), "datetime64[D]"), "datetime64"),
        ([[1, {}]], "holds {}"),
        ([[1, 2], [3]], "ragged"),
        (np.full((2, 2), np.nan), "Nothing is observed"),
        (np.zeros((2, 3, 0)), "empty axis, axis 2"),
        ([1, 2, 3], r"Reshape your data.*reshape\(-1, 1\).*period"),
        (4.0, "at least 2 axes"),
        (xr.Dataset(), "no variables"),
    ],
)
def test_bad_data(X, message):
    with pytest.raises(ValueError, match=message):
        ENRCompleter().fit(X)


@pytest.mark.parametrize(
    "name, value",
    [
        *[("max_rank", 0), ("max_rank", 2.5), ("max_rank", True), ("alpha", -1), ("alpha", np.nan)],
        *[("alpha", "best"), ("p", 0), ("p", 1.5), ("regularizer", "ridge"), ("regularizer", 3)],
        *[("solver", "sgd"), ("solver", None), ("smooth_modes", (3,)), ("smooth_modes", {0: -2})],
        *[
            ("smooth_modes", "time"),
            ("nonnegative", "yes"),
            ("missing_values", "?"),
            ("max_iter", 0),
        ],
        *[
            ("sample_shape", (7, 7)),
            ("sample_shape", 5),
            ("output", "all"),
            ("tol", -1),
            ("backend", "jax"),
        ],
        *[
            ("n_threads", 0),
            ("outlier_alpha", 0),
            ("outlier_p", 2),
            ("warm_start", 2),
            ("verbose", "loud"),
        ],
    ],
)
def test_bad_parameters_are_named(name, value, small):
    with pytest.raises(ValueError, match=name):
        ENRRobustPCA(**{name: value}).fit(small[0])


def test_p_cannot_contradict_an_instance(small):
    with pytest.raises(ValueError, match="conflicts"):
        ENRCompleter(p=0.5, regularizer=Symmetric(0.2)).fit(small[0])


def test_bad_arguments_after_fit(small):
    model = ENRCompleter(3, alpha=1.0).fit(small[0])
    with pytest.raises(ValueError, match=r"shape \(12, 10\), not \(10, 12\)"):
        model.transform(small[0].transpose(0, 2, 1))
    with pytest.raises(ValueError, match=r"\[0, 12, 0\] is outside"):
        model.reconstruct([[0, 12, 0]])
    with pytest.raises(ValueError, match="must be integers"):
        model.reconstruct([[0.5, 1, 1]])
    with pytest.raises(ValueError, match=r"\(n_samples, 3\)"):
        model.inverse_transform(np.ones((2, 4)))


def test_a_huge_dense_result_is_refused_before_fitting():
    X = sparse.COO([[0, 1]] * 3, [1.0, 2.0], (10**5,) * 3)
    with pytest.raises(ValueError, match=r"reconstruct\(indices\)"):
        ENRCompleter(solver="als").fit_transform(X)


def test_optional_libraries_are_not_imported():
    code = (
        "import sys, sklearn_enr; sklearn_enr.ENRCompleter().fit_transform([[1, 2], [2, None]]);"
        "print(sorted({'xarray', 'torch', 'dask', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("seed", range(60))
def test_any_small_input_ends_in_a_finite_result_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 7, rng.integers(2, 5)))
    X = [
        datasets.make_low_rank(shape, 2, random_state=seed),
        rng.standard_cauchy(shape),
        rng.poisson(0.3, shape),
        1e4 + rng.random(shape),
    ][rng.integers(4)].astype(rng.choice([np.float16, np.float32, np.float64]))
    X[rng.random(shape[: rng.integers(1, len(shape) + 1)]) < rng.choice([0, 0.3, 0.9])] = np.nan
    options = {
        "nonnegative": rng.random() < 0.3,
        "smooth_modes": [None, (0,), {1: 5.0}][rng.integers(3)],
    }
    options |= {"alpha": ["auto", "auto", 0, 0.1][rng.integers(4)], "random_state": seed}
    kind, before = [ENRCompleter, ENRRobustPCA, ENRRegressor][seed % 3], X.copy()
    data = to_entries(X) if kind is ENRRegressor else (X,)
    if np.isnan(X).all():
        with pytest.raises(ValueError, match="Nothing is observed"):
            kind(**options).fit(*data)
        return
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = kind(**options).fit(*data)
        result = (
            model.predict(np.argwhere(np.ones(shape)))
            if kind is ENRRegressor
            else model.transform(X)
        )
    assert np.isfinite(result).all()
    assert np.isfinite(model.objective_history_).all()
    assert_array_equal(X, before)
