"""Small problems run on plain versions of the kernels, and large ones say when they compile."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, _tuning, datasets, to_entries

SMALL_FITS = """
import numpy as np, sklearn_enr as e
X = e.datasets.make_completion((40, 12, 10), 2, random_state=0)[0]
series = np.where(np.isnan(X[..., 0]), np.nan, np.random.default_rng(0).random((40, 12)).cumsum(0))
for data in (X, series):
    model = e.ENRCompleter().fit(data)
    model.predict_interval(data), model.sample_fills(data, 2), model.score(data), model.cp_
    e.ENRRobustPCA().fit(data).outlier_scores(data)
keys, y = e.to_entries(X)
e.ENREnsemble(e.ENRRegressor(), 2).fit(keys, y).predict_interval(keys)
"""


TWO_KERNELS = """
import numpy as np
from sklearn_enr.solvers import _kernels
ones = np.ones((300, 300))
assert (_kernels.row_products(ones, ones) == 300).all()
assert (_kernels.scaled(ones, 2 * ones[0]) == 2).all()
"""
# Permissions do not stop root, so each way of writing is made to fail.
NO_WRITING = """
import builtins, os, tempfile
def refuse(*arguments, **options):
    raise OSError(30, "Read-only file system")
real_open = builtins.open
def read_only(file, mode="r", *arguments, **options):
    return (refuse if "w" in mode else real_open)(file, mode, *arguments, **options)
import sklearn.base, numba
builtins.open, os.makedirs, tempfile.TemporaryFile = read_only, refuse, refuse
"""


def run(code, cache, **variables):
    """What it writes to stderr, and whether anything is cached by then."""
    command = [sys.executable, "-W", "ignore", "-c", code]
    environment = {"NUMBA_CACHE_DIR": str(cache), **variables}
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr, bool(list(cache.rglob("*.nbi")))


def test_small_problems_compile_nothing(tmp_path):
    assert run(SMALL_FITS, tmp_path) == ("", False)


def test_compiling_is_announced_once_and_a_damaged_cache_is_mended(tmp_path):
    said, cached = run(TWO_KERNELS, tmp_path)
    assert cached and said.count("is compiling") == 1

    (index,) = tmp_path.rglob("*row_products*.nbi")
    index.write_bytes(b"")
    (code,) = tmp_path.rglob("*scaled*.nbc")
    code.write_bytes(code.read_bytes()[:100])
    assert "is compiling" in run(TWO_KERNELS, tmp_path)[0]
    assert run(NO_WRITING + TWO_KERNELS, tmp_path) == ("", True)


def test_a_cache_that_takes_no_file_only_costs_time(tmp_path):
    said, cached = run(NO_WRITING + TWO_KERNELS, tmp_path)
    assert "No cache is writable" in said and not cached


def test_a_large_fit_works_with_numba_switched_off(tmp_path):
    code = """
import sklearn_enr as e
X, truth = e.datasets.make_completion((50, 50, 40), 2, missing_rate=0.9, random_state=0)
assert e.metrics.relative_error(truth, e.ENRCompleter(4, alpha=1.0).fit_transform(X)) < 0.1
"""
    assert run(code, tmp_path, NUMBA_DISABLE_JIT="1") == ("", False)


@pytest.mark.parametrize("options", [{}, {"smooth_modes": {0: 2.0}}, {"nonnegative": True}])
@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA, ENRRegressor])
def test_plain_and_compiled_kernels_take_the_same_steps(kind, options, monkeypatch):
    X = abs(datasets.make_completion((30, 12, 10), 3, missing_rate=0.7, random_state=0)[0])
    data, histories = to_entries(X) if kind is ENRRegressor else [X], []
    given = {"alpha": 1.0, "init": "random", "max_iter": 5, "tol": 0, "random_state": 0}
    given |= {"outlier_alpha": 1.0} if kind is ENRRobustPCA else {}
    for size in (np.inf, -1):
        monkeypatch.setattr(_tuning, "SMALL_PROBLEM", size)
        histories.append(kind(3, **given, **options).fit(*data).objective_history_)
    assert_allclose(*histories, rtol=1e-3)
