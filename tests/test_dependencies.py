"""What we rely on in other libraries. CI also runs this at their lowest versions."""

import re
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_enr._threads import use_threads


def test_every_dependency_has_a_lowest_version_that_ci_can_pin():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    for requirement in tomllib.loads(text)["project"]["dependencies"]:
        assert re.fullmatch(r"[\w-]+>=[\d.]+", requirement)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


needs_blas = pytest.mark.skipif(sys.platform == "darwin", reason="Accelerate has no limit to set")


@needs_blas
def test_blas_is_found_and_held_to_one_thread():
    with threadpool_limits(2):
        with use_threads(2, 1e9):
            assert blas_threads() == {1}
        assert blas_threads() == {2}


@pytest.fixture
def two_blas_threads():
    """Set BLAS's limit from a thread that ends, so that no thread owns the setting."""
    with ThreadPoolExecutor(1) as thread:
        limiter = thread.submit(threadpool_limits, 2, "blas").result()
    yield
    with ThreadPoolExecutor(1) as thread:
        thread.submit(limiter.restore_original_limits).result()


@needs_blas
@pytest.mark.parametrize("first_to_end", [0, 1])
def test_blas_gets_its_threads_back_when_the_last_fit_ends(two_blas_threads, first_to_end):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        fits = [(thread, use_threads(2, 1e9)) for thread in (one, other)]
        for thread, fit in fits:
            thread.submit(fit.__enter__).result()
        thread, fit = fits.pop(first_to_end)
        thread.submit(fit.__exit__, None, None, None).result()
        thread, fit = fits.pop()
        meanwhile = thread.submit(blas_threads).result()
        thread.submit(fit.__exit__, None, None, None).result()

        assert meanwhile == {1}
        assert blas_threads() == {2}
        # Neither thread has kept a hold on the setting.
        with threadpool_limits(1):
            assert blas_threads() == {1}
