"""What we rely on in other libraries. CI also runs this at their lowest versions."""

import re
import sys
import tomllib
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_enr._threads import use_threads


def test_every_dependency_has_a_lowest_version_that_ci_can_pin():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    for requirement in tomllib.loads(text)["project"]["dependencies"]:
        assert re.fullmatch(r"[\w-]+>=[\d.]+", requirement)


@pytest.mark.skipif(sys.platform == "darwin", reason="Accelerate has no threads to limit")
def test_blas_is_found_and_held_to_one_thread():
    with threadpool_limits(2), use_threads(2, 1e9):
        counts = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
    assert set(counts) == {1}
