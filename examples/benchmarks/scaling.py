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
from common import hide, peak_bytes, publish, run, table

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
    cube, thin = ((10, 10, 10), (10, 3, 3, 10)) if options.quick else ((100,) * 3, (512, 3, 3, 512))
    given = {"rank": 1 if options.quick else 5, "random_state": 0}
    rng = np.random.default_rng(0)
    walks = hide(rng.standard_normal(cube).cumsum(1), 0.3)
    fits = [
        (ENRCompleter, "low-rank", datasets.make_completion(cube, **given)[0]),
        (ENRCompleter, "series, with local fills", walks),
        (ENRCompleter, "series, with local fills", walks.astype(np.float32)),
        (ENRCompleter, "low-rank", datasets.make_completion(thin, **given)[0].astype(np.float32)),
        (
            ENRCompleter,
            "with local fills",
            hide(rng.standard_normal(thin).cumsum(1), 0.3).astype(np.float32),
        ),
        (ENRRobustPCA, "low-rank", datasets.make_corrupted(cube, **given)[0]),
        (
            ENRRobustPCA,
            "low-rank",
            datasets.make_corrupted(cube, missing_rate=0.4, **given)[0].astype(np.float32),
        ),
    ]
    rows = []
    for kind, label, X in fits[:1] if options.quick else fits:
        fit, shape = kind(random_state=0).fit, " x ".join(map(str, X.shape))
        fit(X)  # Compiling is no part of the measure.
        described = f"{shape}, {X.dtype}, {np.isnan(X).mean():.0%} gaps, {label}"
        rows.append([f"`{kind.__name__}`", described, peak_bytes(fit, X) / X.nbytes])
    publish(options, PAGE, "memory", table(["Estimator", "Input", "Peak, in inputs"], rows))


def start_up(options: Namespace) -> None:
    """Timed in a new process, from after scikit-learn's own import."""
    code = """
import sys, time, numpy as np, sklearn.datasets
X = np.tile(sklearn.datasets.load_wine().data, (int(sys.argv[1]), 1))
X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
start = time.perf_counter()
import sklearn_enr
sklearn_enr.ENRCompleter(random_state=0).fit_transform(X)
print(time.perf_counter() - start)
"""
    rows = []
    for copies in [1] if options.quick else [1, 20, 40]:
        with tempfile.TemporaryDirectory() as empty:
            command, cache = [sys.executable, "-c", code, str(copies)], {"NUMBA_CACHE_DIR": empty}
            runs = [
                float(subprocess.check_output(command, env=os.environ | cache)) for _ in range(2)
            ]
        rows.append([f"{178 * copies:,} x 13", *runs])
    header = ["Import and fill a table", "First process, seconds", "Later ones"]
    publish(options, PAGE, "start_up", table(header, rows))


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
