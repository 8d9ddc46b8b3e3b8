"""Small problems run on plain twins of the kernels, and large ones say when they compile."""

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


def run(code, cache):
    """What it writes to stderr, and whether anything is cached by then."""
    command, environment = (
        [sys.executable, "-W", "ignore", "-c", code],
        {"NUMBA_CACHE_DIR": str(cache)},
    )
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr, bool(list(cache.rglob("*.nbi")))


def test_small_problems_compile_nothing(tmp_path):
    assert run(SMALL_FITS, tmp_path) == ("", False)


def test_compiling_is_announced_once_and_only_when_it_happens(tmp_path):
    code = "import numpy as np; from sklearn_enr.solvers import _kernels as k;"
    code += "a = np.ones((300, 300)); k.row_products(a, a), k.scaled(a, a[0])"
    said, cached = run(code, tmp_path)
    assert cached and said.count("is compiling") == 1
    assert run(code, tmp_path) == ("", True)


@pytest.mark.parametrize("options", [{}, {"smooth_modes": {0: 2.0}}, {"nonnegative": True}])
@pytest.mark.parametrize("kind", [ENRCompleter, ENRRobustPCA, ENRRegressor])
def test_twins_and_kernels_take_the_same_steps(kind, options, monkeypatch):
    X = abs(datasets.make_completion((30, 12, 10), 3, missing_rate=0.7, random_state=0)[0])
    data, histories = to_entries(X) if kind is ENRRegressor else [X], []
    given = {"alpha": 1.0, "init": "random", "max_iter": 5, "tol": 0, "random_state": 0}
    given |= {"outlier_alpha": 1.0} if kind is ENRRobustPCA else {}
    for size in (np.inf, -1):
        monkeypatch.setattr(_tuning, "SMALL_PROBLEM", size)
        histories.append(kind(3, **given, **options).fit(*data).objective_history_)
    assert_allclose(*histories, rtol=1e-3)
