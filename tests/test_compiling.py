"""Small problems run on plain versions of the kernels, and large ones say when they compile."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_enr
from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, _tuning, datasets, to_entries
from sklearn_enr._compiling import is_small
from sklearn_enr.solvers import ALS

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


def run(code, cache, **variables):
    """What it writes to stderr, and whether anything is cached by then."""
    command = [sys.executable, "-W", "ignore", "-c", code]
    environment = {"NUMBA_CACHE_DIR": str(cache), **variables}
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr, bool(list(cache.rglob("*.nbi")))


def test_small_problems_compile_nothing(tmp_path):
    assert run(SMALL_FITS, tmp_path) == ("", False)


@pytest.mark.parametrize("rank, stays_plain", [(2, True), (40, False)])
def test_a_search_turns_to_compiled_code_once_its_rank_makes_it_costly(rank, stays_plain):
    X = datasets.make_completion((30, 30, 30), rank, missing_rate=0.3, random_state=0)[0]
    plain_by_step = []

    class Watched(ALS):
        def iterate(self, problem, factors):
            plain_by_step.append(is_small.get())
            return super().iterate(problem, factors)

    assert ENRCompleter(solver=Watched(), random_state=0).fit(X).rank_ == rank
    assert set(plain_by_step) == {stays_plain}
    assert is_small.get() is None


def test_compiling_is_announced_once_and_cached_for_the_next_process(tmp_path):
    said, cached = run(TWO_KERNELS, tmp_path)
    assert cached and said.count("is compiling") == 1
    assert "cached for later runs" in said
    assert run(TWO_KERNELS, tmp_path) == ("", True)


@pytest.fixture
def package(tmp_path):
    """Copy the package, without its caches."""
    source = Path(sklearn_enr.__file__).parent
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / "sklearn_enr", ignore=ignore)


def run_beside(package, code, **variables):
    """Run code on a copy of the package, and return all that it prints."""
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    code = f"import sklearn_enr as e; assert e.__path__ == [{str(package)!r}]\n{code}"
    command = [sys.executable, "-B", "-c", code]
    options = {"cwd": package.parent, "env": environment, "stderr": subprocess.STDOUT}
    return subprocess.check_output(command, text=True, **options)


@pytest.mark.skipif(sys.platform == "win32", reason="no variable moves the user's cache")
def test_a_fit_works_where_no_folder_is_writable(package, tmp_path):
    # Permissions do not stop root, but a file in the place of each cache's folder does.
    for module in package.rglob("*.py"):
        (module.parent / "__pycache__").touch()
    blocked = package / "__pycache__"
    code = """
X = [[1, 2], [2, 4], [3, None]]
e._tuning.SMALL_PROBLEM = 0
print(e.ENRCompleter(1, alpha=1e-6).fit_transform(X)[2, 1].round())
"""
    said = run_beside(package, code, NUMBA_CACHE_DIR=blocked, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert "No cache is writable" in said
    assert said.split()[-1] == "6.0"
    assert not list(tmp_path.rglob("*.nb[ci]"))


def test_a_cached_kernel_follows_the_files_that_it_calls_into(package, tmp_path):
    kernel = "from ._compiling import compiled\n{}\n@compiled\ndef {}():\n    return {}\n"
    (package / "outer.py").write_text(kernel.format("from .inner import g", "f", "g()"))
    code = "from sklearn_enr.outer import f; print(f())"
    for value in ("1", "2"):
        (package / "inner.py").write_text(kernel.format("", "g", value))
        assert run_beside(package, code, NUMBA_CACHE_DIR=tmp_path / "cache").split()[-1] == value
        assert list((tmp_path / "cache").rglob("outer*.nbi"))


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
