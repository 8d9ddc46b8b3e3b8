import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

import numpy as np
import pytest
import sensors
from joblib import Parallel, cpu_count, delayed
from numpy.testing import assert_array_equal

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets
from sklearn_enr._threads import available_threads, run_all, run_both, use_threads


def fit(n_threads, kind=ENRCompleter, missing_rate=0.5):
    X, _ = datasets.make_completion((70, 70, 60), 4, missing_rate=missing_rate, random_state=0)
    return kind(6, alpha=50.0, n_threads=n_threads, random_state=0).fit_transform(X)


@pytest.mark.parametrize("case", [(ENRCompleter, 0.5), (ENRRobustPCA, 0.0)])
def test_the_thread_count_does_not_change_the_result(case):
    assert_array_equal(fit(1, *case), fit(3, *case))


def test_concurrent_fits_agree():
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(fit, [2] * 3)
    assert all((first == other).all() for other in others)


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


@pytest.mark.parametrize("failing", [0, 1])
def test_an_interrupt_in_one_long_job_stops_the_other(failing):
    both_began = threading.Barrier(2)
    never = threading.Event()
    steps = []

    def job(number):
        both_began.wait(10)
        if number == failing:
            raise KeyboardInterrupt
        for _ in range(2000):
            steps.extend(run_all(never.wait, [0.005], 1))

    with use_threads(2, 10**9), pytest.raises(KeyboardInterrupt):
        run_all(job, [0, 1], 2)
    assert len(steps) < 2000
    assert run_all(abs, [-1, -2], 2) == [1, 2]


def test_every_item_is_done_once_however_calls_nest_and_overlap():
    def outer(k):
        return sum(run_all(lambda j: j * k, range(5), 3))

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: run_all(outer, range(7), 2), range(200)))
    assert results == [[10 * k for k in range(7)]] * 200


def test_nested_calls_finish_when_they_ask_for_more_threads_than_the_pool_has():
    many = 8 * os.cpu_count()
    results = run_all(lambda k: sum(run_all(abs, range(k), many)), range(many), many)
    assert results == [sum(range(k)) for k in range(many)]


def test_a_helper_sees_the_callers_context_and_its_error_reaches_the_caller():
    variable = ContextVar("variable", default="unset")
    variable.set("set")
    caller = threading.current_thread()
    both_running = threading.Barrier(2, timeout=60)

    def task(item):
        both_running.wait()
        if threading.current_thread() is not caller:
            raise LookupError(variable.get())

    with pytest.raises(LookupError, match=r"^set$"):
        run_all(task, range(2), 2)


def test_jobs_within_long_jobs_get_a_core_only_once_it_is_idle():
    both_running = threading.Barrier(2, timeout=60)

    def threads_of_short_jobs():
        both_running.wait()
        threads = run_all(lambda _: threading.current_thread(), range(200), 2)
        both_running.wait()
        return set(threads)

    with use_threads(2, np.inf):
        own, other = run_both(threads_of_short_jobs, threads_of_short_jobs)
        # These two would wait for each other in vain if the second core had not come back.
        run_all(lambda _: both_running.wait(), range(2), 2)
    assert own == {threading.current_thread()}
    assert len(other - own) == len(other) == 1
