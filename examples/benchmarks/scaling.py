"""How time and memory follow the entries, the threads and the workers."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np
from common import peak_bytes, publish, run, table, timed

from sklearn_enr import ENRCompleter, ENRRegressor, ENRRobustPCA, datasets
from sklearn_enr._observations import partitioned
from sklearn_enr.solvers import ALS, Problem

PAGE = "docs/benchmarks.md"


class Stopwatch(ALS):
    """Notes when each iteration of the final solve ends."""

    ticks: list[float] = []  # noqa: RUF012

    def iterate(self, problem: Problem, factors: Any) -> Iterator[Any]:
        self.ticks[:] = [time.perf_counter()]
        for step in super().iterate(problem, factors):
            self.ticks.append(time.perf_counter())
            yield step


def entries(
    options: Namespace, shape: tuple[int, ...], count: int, skew: float = 1
) -> tuple[Any, Any]:
    """From a noisy tensor of rank 10. With `skew` above 1, the first rows hold most entries."""
    if options.quick:
        shape, count = tuple(max(n // 50, 3) for n in shape), count // 1000
    rng = np.random.default_rng(0)
    indices = np.stack([(rng.random(count) ** skew * n).astype(int) for n in shape], axis=1)
    values = 0.1 * rng.standard_normal(count, np.float32)
    for _ in range(10):
        vectors = (rng.standard_normal(n, np.float32)[indices[:, j]] for j, n in enumerate(shape))
        values += np.prod(list(vectors), axis=0) / 10**0.5
    return indices, values


def rank_32(iterations: int, n_threads: int | None = None, init: str = "random") -> ENRRegressor:
    given = {"alpha": 1e-3, "p": 2 / 3, "solver": Stopwatch(), "tol": 0, "random_state": 0}
    return ENRRegressor(32, max_iter=iterations, n_threads=n_threads, init=init, **given)


def measure(model: ENRRegressor, *data: Any) -> tuple[float, float, int]:
    """The seconds of set-up and of an iteration, and the peak memory."""
    start = time.perf_counter()
    memory = peak_bytes(model.fit, *data)
    return Stopwatch.ticks[0] - start, float(np.median(np.diff(Stopwatch.ticks)[1:])), memory


def iteration(model: ENRRegressor, *data: Any) -> float:
    model.fit(*data)
    return float(np.median(np.diff(Stopwatch.ticks)[1:]))


def size(options: Namespace) -> None:
    rows = []
    # Loads the kernels that only large, sparse tensors use.
    rank_32(2, init="auto").fit(*entries(options, (2000, 2000, 500), 100_000))
    for length, count in ((5000, 2_000_000), (50_000, 20_000_000))[: 1 if options.quick else None]:
        data = entries(options, (length, 2000, 500), count)
        set_up, seconds, memory = measure(rank_32(4, init="auto"), *data)
        rows.append([f"{len(data[1]):,}", seconds, set_up, set_up / seconds, memory / len(data[1])])
    header = ["Entries", "Seconds an iteration", "Set-up seconds", "Set-up in iterations"]
    publish(options, PAGE, "size", table([*header, "Bytes an entry"], rows))


def threads(options: Namespace) -> None:
    rows = []
    for label, shape, skew in [
        ("uniform", (5000, 2000, 500), 1),
        ("a mode of length 3", (5000, 2000, 3), 1),
        ("crowded rows", (5000, 2000, 500), 8),
    ]:
        data = entries(options, shape, 2_000_000, skew)
        one, two = (iteration(rank_32(8, n), *data) for n in (1, 2))
        rows.append([label, one, two, one / two])
    header = ["2 million entries", "One thread, seconds", "Two threads", "Ratio"]
    publish(options, PAGE, "threads", table(header, rows))


def memory(options: Namespace) -> None:
    shape, rank = ((10, 10, 10), 1) if options.quick else ((100, 100, 100), 5)
    given = {"rank": rank, "random_state": 0}
    gapped = datasets.make_corrupted(shape, missing_rate=0.4, **given)[0]
    fits = [
        (ENRCompleter, "float64, 70% gaps", datasets.make_completion(shape, **given)[0]),
        (ENRRobustPCA, "float64", datasets.make_corrupted(shape, **given)[0]),
        (ENRRobustPCA, "float32, 40% gaps", gapped.astype(np.float32)),
    ]
    rows = [
        [f"`{kind.__name__}`", label, peak_bytes(kind(random_state=0).fit, X) / X.nbytes]
        for kind, label, X in fits
    ]
    publish(options, PAGE, "memory", table(["Estimator", "Input", "Peak, in inputs"], rows))


def start_up(options: Namespace) -> None:
    fit = "import sklearn_enr as e; X, _ = e.datasets.make_completion((20, 20, 20), 2);"
    fit += "e.ENRCompleter().fit(X)"

    def seconds(code: str, repeats: int, **environment: str) -> float:
        command = [sys.executable, "-c", code]
        return min(
            timed(lambda: subprocess.run(command, check=True, env=os.environ | environment))[1]
            for _ in range(repeats)
        )

    repeats = 1 if options.quick else 2
    rows = [["import scikit-learn", seconds("import sklearn", repeats)]]
    if not options.quick:
        rows.append(["import and a small automatic fit", seconds(fit, repeats)])
        with tempfile.TemporaryDirectory() as empty:
            rows.append(["the same, compiling the kernels", seconds(fit, 1, NUMBA_CACHE_DIR=empty)])
    publish(options, PAGE, "start_up", table(["A new process", "Seconds"], rows))


def traffic(model: ENRRegressor, *data: Any) -> tuple[float, float, float]:
    """An iteration's seconds, round trips, and megabytes sent to and from the workers."""
    from distributed.protocol import pickle

    log: list[tuple[float, int]] = []

    def counted(tasks: Any, compute: Any = partitioned._compute) -> Any:
        results = compute(tasks)
        log.append((time.perf_counter(), len(pickle.dumps((tasks, results)))))
        return results

    with patch.object(partitioned, "_compute", counted):
        model.fit(*data)
    ticks = Stopwatch.ticks[1:]
    sizes = [size for moment, size in log if ticks[0] < moment < ticks[-1]]
    count = len(ticks) - 1
    return float(np.median(np.diff(ticks))), len(sizes) / count, sum(sizes) / count / 1e6


def cluster(options: Namespace) -> None:
    import dask.array as da
    from distributed import Client, LocalCluster

    rows = []
    workers = {
        "n_workers": 1 if options.quick else 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**workers) as pool, Client(pool):
        for count in [2_000_000] if options.quick else [200_000, 8_000_000]:
            data = entries(options, (5000, 2000, 500), count)
            lazy = [da.from_array(array, (len(array) // 2, -1)[: array.ndim]) for array in data]
            local = iteration(rank_32(8), *data)
            rows.append([f"{len(data[1]):,}", local, *traffic(rank_32(8), *lazy)])
    header = ["Entries", "Two threads, seconds", "Two workers, seconds", "Round trips", "MB moved"]
    publish(options, "docs/backends.md", "cluster", table(header, rows), packages=["dask"])


if __name__ == "__main__":
    run(__doc__, [size, threads, memory, start_up, cluster])
