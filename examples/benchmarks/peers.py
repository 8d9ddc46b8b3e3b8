"""sklearn_enr beside its peers, on the same inputs.

Each peer runs at the setting that is best for it against the truth, and is charged for
that one run alone. sklearn_enr runs at its defaults, and is charged for its whole search.
"""

import logging
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from common import (
    cell,
    headline,
    hide,
    indian_pines,
    installed,
    peak_bytes,
    pictures,
    publish,
    run,
    speckle,
    table,
    timed,
)
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from tensorly.decomposition import parafac, robust_pca

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets, metrics

Method = Callable[[np.ndarray, Any, int], np.ndarray]
# A method, its setting, and the iteration counts to try.
Peers = Mapping[str, tuple[Method, Any, Sequence[int]]]


class Run(NamedTuple):
    error: float
    seconds: float
    iterations: int


def tensorly_parafac(X: np.ndarray, rank: int, iterations: int) -> np.ndarray:
    mask = (~np.isnan(X)).astype(float)
    return tl.cp_to_tensor(
        parafac(np.nan_to_num(X), rank, iterations, "random", mask=mask, random_state=0)
    )


def pyttb_gcp_opt(X: np.ndarray, rank: int, iterations: int) -> np.ndarray:
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    logging.disable(logging.WARNING)
    np.random.seed(0)
    data, mask = pyttb.tensor(np.nan_to_num(X)), pyttb.tensor(1.0 * ~np.isnan(X))
    model = pyttb.gcp_opt(
        data, rank, Objectives.GAUSSIAN, LBFGSB(maxiter=iterations), mask=mask, printitn=0
    )[0]
    return model.full().data


def pygenten_gcp_sgd(X: np.ndarray, rank: int, iterations: int) -> np.ndarray:
    """Run GenTen on the observed entries. An iteration is an epoch of 100 steps of Adam."""
    import pygenten
    import pyttb

    logging.disable(logging.WARNING)
    seen = ~np.isnan(X)
    entries = pyttb.sptensor(np.ascontiguousarray(np.argwhere(seen)), X[seen][:, None], X.shape)
    # GenTen takes no mask. It reads the other cells as zeros, so their samples get no weight.
    no_zeros = {
        "w_f_z": 0.0,
        "w_g_z": 0.0,
        "num_samples_zeros_value": 1,
        "num_samples_zeros_grad": 1,
    }
    model = pygenten.gcp_sgd(
        entries,
        rank=rank,
        maxiters=iterations,
        epoch_iters=100,
        max_fails=2,
        rate=0.03,
        num_samples_nonzeros_grad=max(300, entries.nnz // 200),
        gcp_seed=1,
        printitn=0,
        **no_zeros,
    )[0]
    return model.full().data


def tensortools_mcp_als(X: np.ndarray, rank: int, iterations: int) -> np.ndarray:
    from tensortools import mcp_als

    return mcp_als(
        np.nan_to_num(X), rank, ~np.isnan(X), 0, max_iter=iterations, verbose=False
    ).factors.full()


def tensorly_robust_pca(X: np.ndarray, reg_e: float, iterations: int) -> np.ndarray:
    return robust_pca(X, reg_E=reg_e, n_iter_max=iterations, verbose=0)[0]


def impute(imputer: Any, X: np.ndarray, setting: Any, iterations: int) -> np.ndarray:
    """The last mode is the features."""
    return imputer.fit_transform(X.reshape(-1, X.shape[-1])).reshape(X.shape)


def ours(kind: Any, X: np.ndarray, setting: Any, iterations: int) -> np.ndarray:
    return kind(random_state=0).fit_transform(X)


def best_run(
    method: Method, setting: Any, counts: Sequence[int], X: np.ndarray, truth: np.ndarray
) -> Run:
    gaps, runs = np.isnan(X), []
    for count in counts:
        estimate, seconds = timed(method, X, setting, count)
        error = metrics.relative_error(truth, estimate, where=gaps if gaps.any() else None)
        runs.append(Run(error, seconds, count))
    return min(runs)


def compare(
    options: Namespace, name: str, task: str, X: Any, truth: Any, kind: Any, peers: Peers
) -> None:
    rows, runs = [], {}
    methods = {"sklearn_enr": (partial(ours, kind), None, [1]), **peers}
    for label, (method, setting, counts) in methods.items():
        runs[label] = best = best_run(method, setting, [2] if options.quick else counts, X, truth)
        given = "-" if setting is None else f"{setting}, up to {best.iterations} iterations"
        memory = np.nan if options.quick else peak_bytes(method, X, setting, 1) // 10**6
        rows.append([label, given, best.error, best.seconds, memory])
    text = table(["Method", "Rank or `reg_E`", "Error", "Seconds", "Peak MB"], rows)
    packages = sorted({label.split()[0] for label in peers if " " in label})
    publish(options, "docs/benchmarks.md", name, text, packages=packages)

    rival = min(peers, key=runs.__getitem__)
    own, best = (
        f"{cell(r.error)} in {r.seconds:.2g} s" for r in (runs["sklearn_enr"], runs[rival])
    )
    headline(options, task, "relative", own, f"{best} ({rival})")


def cp_peers(options: Namespace, settings: Mapping[Method, tuple[int, Sequence[int]]]) -> Peers:
    names = {method: method.__name__.split("_", 1) for method in settings}
    return {
        f"{package} `{function}`": (method, *settings[method])
        for method, (package, function) in names.items()
        if installed(options, package)
    }


def imputers(*given: Any) -> Peers:
    return {f"`{type(one).__name__}`": (partial(impute, one), None, [1]) for one in given}


def hyperspectral(options: Namespace) -> None:
    truth = indian_pines(options)
    X = hide(truth, 0.8 if options.quick else 0.95)
    # The best of ranks 10, 30 and 50, and of the iteration counts that take under half a minute.
    settings = {
        pyttb_gcp_opt: (50, [100]),
        pygenten_gcp_sgd: (50, [150]),
        tensorly_parafac: (10, [100]),
    }
    peers = cp_peers(options, settings)
    scale, peers = np.nanstd(X), {**peers, **imputers(SimpleImputer())}
    task = "Indian Pines, 95% hidden"
    compare(options, "hyperspectral", task, X / scale, truth / scale, ENRCompleter, peers)


def denoising(options: Namespace) -> None:
    truth = pictures(options)[0]
    # The best of 0.1, 0.15 and 0.2.
    peers = {"tensorly `robust_pca`": (tensorly_robust_pca, 0.15, [100])}
    task = "A picture, 10% corrupted"
    compare(options, "denoising", task, speckle(truth), truth, ENRRobustPCA, peers)


def synthetic(options: Namespace) -> None:
    shape, rank, rate = ((15,) * 3, 2, 0.5) if options.quick else ((50,) * 3, 10, 0.9)
    X, truth = datasets.make_completion(shape, rank, missing_rate=rate, random_state=0)
    methods = (tensortools_mcp_als, tensorly_parafac, pyttb_gcp_opt, pygenten_gcp_sgd)
    peers = cp_peers(options, dict.fromkeys(methods, (rank, [30, 400])))
    peers = {**peers, **imputers(IterativeImputer(max_iter=5), KNNImputer(), SimpleImputer())}
    scale, task = np.nanstd(X), "Exactly low-rank, peers told the rank"
    compare(options, "synthetic", task, X / scale, truth / scale, ENRCompleter, peers)


if __name__ == "__main__":
    run(__doc__, [hyperspectral, denoising, synthetic])
