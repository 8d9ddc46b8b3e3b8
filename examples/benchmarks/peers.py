"""sklearn_enr beside its peers, on the same inputs.

Each peer gets the setting and the iteration count that did best against the truth, and is charged
for that one run alone. sklearn_enr runs at its defaults, and is charged for its whole search.
"""

import logging
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from common import hide, indian_pines, peak_bytes, pictures, print_table, run, speckle, timed
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from tensorly.decomposition import parafac, robust_pca

from sklearn_enr import ENRCompleter, ENRRobustPCA, datasets, metrics

LONGEST_RUN = 25
Method = Callable[[np.ndarray, Any, int], np.ndarray]


class Run(NamedTuple):
    error: float
    seconds: float
    setting: Any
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


def ours(kind: Any, X: np.ndarray, max_rank: Any, iterations: int) -> np.ndarray:
    return kind(max_rank, random_state=0).fit_transform(X)


def try_all(
    method: Method, settings: Sequence[Any], counts: Sequence[int], X: np.ndarray, truth: np.ndarray
) -> list[Run]:
    gaps, runs = np.isnan(X), []
    for setting in settings:
        for count, following in zip(counts, [*counts[1:], np.inf], strict=True):
            try:
                estimate, seconds = timed(method, X, setting, count)
            except np.linalg.LinAlgError:
                break
            runs.append(
                Run(
                    metrics.relative_error(truth, estimate, where=gaps if gaps.any() else None),
                    seconds,
                    setting,
                    count,
                )
            )
            if seconds * following / count > LONGEST_RUN:
                break
    return runs


def compare(
    options: Namespace,
    name: str,
    X: np.ndarray,
    truth: np.ndarray,
    kind: Any,
    peers: Mapping[str, tuple[Method, Sequence[Any], Sequence[int]]],
) -> None:
    us = partial(ours, kind)
    us(X, 2, 1)  # Loads the compiled kernels.
    own = try_all(us, ["auto"] if options.quick else [2, 5, 10, 20, 40, "auto"], [1], X, truth)
    rows = [
        [
            "**sklearn_enr**",
            "defaults",
            own[-1].error,
            own[-1].seconds,
            "",
            peak_bytes(us, X, "auto", 1) // 10**6,
        ]
    ]
    figure, ax = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
    results = {"sklearn_enr, by max_rank": own}
    for label, (method, settings, counts) in peers.items():
        settings, counts = (settings[:1], counts[:1]) if options.quick else (settings, counts)
        results[label] = runs = try_all(method, settings, counts, X, truth)
        best = min(runs)
        match = min((run.seconds for run in own if run.error <= best.error), default="never")
        setting = "" if best.setting is None else f"{best.setting}, {best.iterations} iterations"
        memory = peak_bytes(method, X, best.setting, 1) // 10**6
        rows.append([label, setting, best.error, best.seconds, match, memory])
    for label, runs in results.items():
        by_time = sorted(runs, key=lambda run: run.seconds)
        errors = np.minimum.accumulate([run.error for run in by_time])
        ax.loglog(
            [run.seconds for run in by_time], errors, "o-", drawstyle="steps-post", label=label
        )
    ax.set(xlabel="seconds", ylabel="best relative error so far", title=name)
    figure.legend(loc="outside right center")
    figure.savefig(options.out / f"peers_{name}.png", dpi=80)
    print_table(
        ["method", "best setting", "error", "seconds", "our seconds to match", "peak MB"], rows
    )


def complete(
    options: Namespace, name: str, X: np.ndarray, truth: np.ndarray, ranks: Sequence[int]
) -> None:
    counts = [8, 30, 100, 400]
    peers: dict[str, tuple[Method, Sequence[Any], Sequence[int]]] = {}
    for method in (tensorly_parafac, pyttb_gcp_opt, tensortools_mcp_als):
        package, function = method.__name__.split("_", 1)
        if find_spec(package):
            peers[f"{package} {function}"] = method, ranks, counts
        else:
            print(f"({package} is not installed: it is in the bench extra.)")
    imputers = [SimpleImputer()]
    if X.size < 10**6:  # These take many minutes on more.
        imputers += [KNNImputer(), IterativeImputer(max_iter=5)]
    peers |= {
        type(imputer).__name__: (partial(impute, imputer), [None], [1]) for imputer in imputers
    }
    scale = np.nanstd(X)
    compare(options, name, X / scale, truth / scale, ENRCompleter, peers)


def synthetic(options: Namespace) -> None:
    shape, rank = ((20,) * 3, 2) if options.quick else ((50,) * 3, 10)
    X, truth = datasets.make_completion(shape, rank, missing_rate=0.9, random_state=0)
    complete(options, "synthetic", X, truth, [rank, 2 * rank])


def hyperspectral(options: Namespace) -> None:
    truth = indian_pines(options)
    complete(
        options, "hyperspectral", hide(truth, 0.8 if options.quick else 0.95), truth, [10, 30, 50]
    )


def denoising(options: Namespace) -> None:
    truth = pictures(options)[0]
    peers = {"tensorly robust_pca": (tensorly_robust_pca, [0.1, 0.15, 0.2], [100])}
    compare(options, "denoising", speckle(truth), truth, ENRRobustPCA, peers)


if __name__ == "__main__":
    run(__doc__, [synthetic, hyperspectral, denoising])
