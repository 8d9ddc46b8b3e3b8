import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from joblib import Parallel, cpu_count, delayed
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

import sklearn_enr
from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets
from sklearn_enr._threads import available_threads, run_all


def fit(n_threads, kind=ENRCompleter, missing_rate=0.5):
    X, _ = datasets.make_completion((70, 70, 60), 4, missing_rate=missing_rate, random_state=0)
    return kind(6, alpha=50.0, n_threads=n_threads, random_state=0).fit_transform(X)


@pytest.mark.parametrize("case", [(ENRCompleter, 0.5), (ENRRobustPCA, 0.0)])
def test_the_thread_count_does_not_change_the_result(case):
    assert_array_equal(fit(1, *case), fit(3, *case))


def test_concurrent_fits_agree_and_restore_blas():
    before = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(fit, [2] * 3)
    assert all((first == other).all() for other in others)
    assert [
        pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
    ] == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_fork_after_a_threaded_fit():
    expected = fit(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(fit, [2]).get(120), expected)


def test_joblib_workers_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (
        Parallel(2)(delayed(available_threads)() for _ in range(2))
        == [max(1, cpu_count() // 2)] * 2
    )


def test_an_error_in_any_thread_is_raised():
    with pytest.raises(ZeroDivisionError):
        run_all(lambda k: 1 / k, [3, 2, 1, 0], 3)


def test_works_with_nowhere_to_cache(tmp_path):
    # A file in place of each cache directory stops even root from writing there.
    package = tmp_path / "sklearn_enr"
    shutil.copytree(
        Path(sklearn_enr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for marker in list(package.rglob("__init__.py")):
        (marker.parent / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "XDG_CACHE_HOME": str(blocked)
    }
    code = (
        "import sklearn_enr as e; print(e.__file__);"
        "X = [[1, 2], [2, 4], [3, None]];"
        "print(e.ENRCompleter(1, alpha=1e-6).fit_transform(X)[2, 1].round())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert output.split() == [str(package / "__init__.py"), "6.0"]
