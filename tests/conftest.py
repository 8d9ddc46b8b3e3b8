import gc
import os
import sys
from importlib.util import find_spec

import matplotlib
import numpy as np
import pytest
import strict_cupy

from sklearn_enr import _tuning, datasets
from sklearn_enr._backend import backend_named

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already share the cores. Tests of threads ask for theirs by number.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    # The libraries and the tests stay to the end, so no collection of garbage need visit them.
    gc.freeze()


@pytest.fixture
def small():
    """Half of a noisy 30 x 12 x 10 tensor of rank 3, and the truth."""
    return datasets.make_completion((30, 12, 10), 3, missing_rate=0.5, random_state=0)


@pytest.fixture
def corrupted():
    return datasets.make_corrupted((30, 14, 12), 3, density=0.1, random_state=0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["plain", "compiled"])
def either_kernels(request, monkeypatch):
    """Runs a test on the plain kernels and on the compiled ones, whatever the size of its data."""
    if request.param == "plain" and request.node.callspec.params.get("backend", "numpy") != "numpy":
        pytest.skip("only NumPy has kernels")
    monkeypatch.setattr(_tuning, "SMALL_PROBLEM", np.inf if request.param == "plain" else -1)


@pytest.fixture
def fake_cupy(monkeypatch):
    if find_spec("cupy"):
        pytest.skip("CuPy itself is installed")
    for name, module in strict_cupy.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    strict_cupy.fetched_sizes.clear()
    return backend_named("cupy")


@pytest.fixture(params=["numpy", "torch", "strict", "torch-gpu", "cupy-gpu"])
def backend(request):
    """Each backend that this machine can run."""
    if request.param == "numpy":
        return backend_named("numpy")
    if request.param == "strict":
        return request.getfixturevalue("fake_cupy")
    if request.param == "cupy-gpu":
        if not pytest.importorskip("cupy").cuda.is_available():
            pytest.skip("no GPU")
        return backend_named("cupy")
    torch = pytest.importorskip("torch")
    if request.param == "torch-gpu" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    return backend_named("pytorch", "cpu" if request.param == "torch" else "cuda:0")
