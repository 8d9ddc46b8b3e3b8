import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import sensors
from joblib import Parallel, cpu_count, delayed
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

import sklearn_enr
from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets
from sklearn_enr._threads import available_threads, run_all, run_both, use_threads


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


def test_a_thread_that_outlives_the_main_one_can_fit():
    code = """
import threading, sklearn_enr as e
def late():
    threading.main_thread().join()
    X, _ = e.datasets.make_completion((70, 70, 60), 4, missing_rate=0.5, random_state=0)
    print(e.ENRCompleter(6, alpha=50.0, n_threads=2, random_state=0).fit(X).cp_.shape)
threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "(70, 70, 60)", done.stderr


def test_joblib_workers_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (
        Parallel(2)(delayed(available_threads)() for _ in range(2))
        == [max(1, cpu_count() // 2)] * 2
    )


@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA])
def test_jobs_side_by_side_do_not_change_a_search(kind, rng):
    X = sensors.drift((9000, 6), 0.9, rng)
    X[sensors.outages(X.shape, 30, 0.1, rng)] = np.nan
    output = "completed" if kind is ENRCompleter else "cleaned"
    one, three = (kind(output=output, n_threads=n, random_state=0).fit_transform(X) for n in (1, 3))
    assert_array_equal(one, three)


def test_an_error_in_any_thread_is_raised():
    for jobs in [(int, lambda: 1 / 0), (lambda: 1 / 0, int)]:
        with use_threads(2, np.inf), pytest.raises(ZeroDivisionError):
            run_both(*jobs)
    with pytest.raises(ZeroDivisionError):
        run_all(lambda k: 1 / k, [3, 2, 1, 0], 3)


def test_every_item_is_done_once_however_calls_nest_and_overlap():
    def outer(k):
        return sum(run_all(lambda j: j * k, range(5), 3))

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: run_all(outer, range(7), 2), range(200)))
    assert results == [[10 * k for k in range(7)]] * 200


@pytest.fixture
def package(tmp_path):
    """A copy of the package."""
    source, ignore = Path(sklearn_enr.__file__).parent, shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / "sklearn_enr", ignore=ignore)


def run_beside(package, code, **variables):
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment = inherited | {name: str(value) for name, value in variables.items()}
    code = f"import sklearn_enr as e; assert e.__path__ == [{str(package)!r}]; {code}"
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).split()


def test_works_with_nowhere_to_cache(package, tmp_path):
    # A file in place of the cache's folder stops even root from writing there.
    (blocked := tmp_path / "blocked").touch()
    code = "X = [[1, 2], [2, 4], [3, None]];"
    code += "e._tuning.SMALL_PROBLEM = 0;"
    code += "print(e.ENRCompleter(1, alpha=1e-6).fit_transform(X)[2, 1].round())"
    assert run_beside(package, code, NUMBA_CACHE_DIR=blocked) == ["6.0"]
    assert not list(package.rglob("*.nb[ci]"))


def test_the_cache_lies_outside_the_package_and_follows_every_kernel_file(package, tmp_path):
    kernel = "from ._compiling import compiled\n{}\n@compiled\ndef {}():\n    return {}\n"
    (package / "outer.py").write_text(kernel.format("from .inner import g", "f", "g()"))
    code = "import numba; from sklearn_enr.outer import f;"
    code += "print(f(), len(f.stats.cache_hits), repr(numba.config.CACHE_DIR))"

    def run(value, **variables):
        (package / "inner.py").write_text(kernel.format("", "g", value))
        return run_beside(
            package, code, HOME=tmp_path, XDG_CACHE_HOME=tmp_path / "user", **variables
        )

    assert [run(1), run(1), run(22)] == [["1", "0", "''"], ["1", "1", "''"], ["22", "0", "''"]]
    assert run(1, NUMBA_CACHE_DIR=tmp_path / "chosen")[:2] == ["1", "0"]
    assert list((tmp_path / "chosen").rglob("*.nbi"))
    assert not list(package.rglob("*.nb[ci]"))
