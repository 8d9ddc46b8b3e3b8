"""Rerun the experiments of Fan et al. (TMLR 2023), for docs/paper.md.

The fits run side by side, one to a core.
"""

from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common import (
    PLAIN,
    hide,
    indian_pines,
    outside,
    pictures,
    publish,
    run,
    save,
    speckle,
    table,
    timed,
)
from joblib import Parallel, delayed
from matplotlib.colors import LogNorm
from sklearn.base import clone
from tensorly import cp_to_tensor
from tensorly.decomposition import robust_pca

from sklearn_enr import ENRCompleter, ENRRobustPCA, bounds, datasets, metrics

PAGE = "docs/paper.md"
EXPONENTS = {"1": 1, "2/3": 2 / 3, "1/3": 1 / 3, "1/6": 1 / 6, "1/10": 0.1}
COMPLETION_SOLVERS = {
    "ALS": {"solver": "als"},
    "BCDE": {"solver": "bcde"},
    "BCDE, asymmetric": {"solver": "bcde", "regularizer": "asymmetric"},
    "L-BFGS": {"solver": "lbfgs"},
    "direct Schatten-p": {"solver": "direct_schatten"},
}
ROBUST_SOLVERS = {
    "ADMM": {"solver": "admm"},
    "ADMM, asymmetric": {"solver": "admm", "regularizer": "asymmetric"},
}
# Fan et al. tune the penalty for each solver against the truth. These multiply the automatic one.
ALPHA_FACTORS = (1 / 4, 1, 2, 4)
# tensorly's weight on the outliers is tuned against the truth too, over these values.
TENSORLY_WEIGHTS = (0.1, 0.14, 0.2, 0.28)
PUBLISHED_PSNR = {
    "Fan et al., p = 2/3": [34.23, 35.44, 34.82, 34.23, 37.14, 35.09, 33.67, 35.66, 36.12],
    "Fan et al., p = 1/10": [35.45, 37.14, 37.76, 35.38, 38.28, 35.18, 34.57, 36.71, 38.01],
}
Curves = Mapping[str, Sequence[float]]
Make = Callable[..., tuple[np.ndarray, np.ndarray]]
plain_completer = partial(ENRCompleter, local=False, **PLAIN)


def in_parallel(options: Namespace, function: Any, jobs: Iterable[Sequence[Any]]) -> np.ndarray:
    return np.array(Parallel(1 if options.quick else -1)(delayed(function)(*job) for job in jobs))


def recover(make: Make, model: Any) -> tuple[float, float]:
    """The error, in the gaps if there are any, and the seconds taken."""
    X, truth = make(random_state=0)
    estimate, seconds = timed(model.set_params(random_state=0).fit_transform, X)
    gaps = np.isnan(X)
    return metrics.relative_error(truth, estimate, where=gaps if gaps.any() else None), seconds


def race(make: Make, model: Any, solvers: Mapping[str, Any], p: float) -> list[Any]:
    """The error and seconds of the automatic fit, then of each solver alone from one start."""
    automatic = clone(model).set_params(p=p)
    recover(make, automatic)  # A new worker has yet to load the kernels.
    results = [recover(make, automatic)]
    chosen = automatic.chosen_params_
    fixed = {name: chosen[name] for name in chosen if name.startswith("outlier")}
    for given in solvers.values():
        alone = clone(model).set_params(p=p, init="random", **fixed, **given)
        # At order 3, no asymmetric regularizer has p = 1.
        factors = () if p == 1 and "regularizer" in given else ALPHA_FACTORS
        runs = [recover(make, alone.set_params(alpha=f * chosen["alpha"])) for f in factors]
        results.append(min(runs, default=(np.nan, np.nan)))
    return results


def against_p(
    options: Namespace, make: Make, model: Any, solvers: Mapping[str, Any]
) -> tuple[Curves, str]:
    """Each solver's error at each p, and a table of them with the seconds."""
    ps = exponents(options)
    model = clone(model).set_params(max_iter=20 if options.quick else 500)
    results = in_parallel(options, race, [(make, model, solvers, p) for p in ps.values()])
    by_solver = dict(zip(["automatic start", *solvers], results.swapaxes(0, 1), strict=True))
    rows = [
        [label, *("-" if np.isnan(e) else f"{e:.4f} ({s:.2f} s)" for e, s in pairs)]
        for label, pairs in by_solver.items()
    ]
    curves = {label: pairs[:, 0] for label, pairs in by_solver.items()}
    return curves, table(["Solver", *(f"p = {label}" for label in ps)], rows)


def draw(
    options: Namespace,
    name: str,
    ticks: Sequence[object],
    ylabel: str,
    panels: Mapping[str, Curves],
) -> None:
    figure, axes = plt.subplots(
        1, len(panels), figsize=(4 * len(panels) + 2, 3.4), layout="constrained", squeeze=False
    )
    for ax, (title, curves) in zip(axes[0], panels.items(), strict=True):
        for (label, ys), marker in zip(curves.items(), "osD^vx+*", strict=False):
            ax.plot(list(map(str, ticks)), ys, marker=marker, mfc="none", label=label)
        values = np.array(list(curves.values()))
        wide = np.nanmax(values) > 4 * np.nanmin(values)
        ax.set(title=title, xlabel="p", yscale="log" if wide else "linear")
    axes[0, 0].set_ylabel(ylabel)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    save(options, figure, name)
    plt.close(figure)


def size(options: Namespace, length: int, rank: int, order: int = 3) -> tuple[tuple[int, ...], int]:
    return ((length // 4,) * order, 1) if options.quick else ((length,) * order, rank)


def exponents(options: Namespace) -> dict[str, float]:
    return {"1/3": 1 / 3} if options.quick else EXPONENTS


def completion_solvers(options: Namespace) -> None:
    (shape, rank), panels, blocks = size(options, 50, 10), {}, []
    for noise, rate in [(0.1, 0.8), (0.3, 0.9)][: 1 if options.quick else None]:
        make = partial(datasets.make_completion, shape, rank, missing_rate=rate, noise=noise)
        title = f"Noise {noise}, {rate:.0%} missing"
        panels[title], text = against_p(
            options, make, plain_completer(2 * rank), COMPLETION_SOLVERS
        )
        bare = plain_completer(2 * rank, alpha=0, init="random")
        error = recover(make, bare)[0]
        blocks += [f"**{title}.** With no penalty, ALS's error is {error:.4f}.", text]
    draw(options, "error_against_p", list(exponents(options)), "relative error", panels)
    publish(options, PAGE, "completion_solvers", *blocks)


def robust_solvers(options: Namespace) -> None:
    shape, rank = size(options, 50, 25)
    make = partial(datasets.make_corrupted, shape, rank, density=0.3)
    model = ENRRobustPCA(2 * rank, outlier_p=1, **PLAIN)
    publish(options, PAGE, "robust_solvers", against_p(options, make, model, ROBUST_SOLVERS)[1])


def error_table(options: Namespace, makes: Mapping[str, Make], models: Mapping[str, Any]) -> str:
    """The error of each model on each problem."""
    jobs = [(make, model) for model in models.values() for make in makes.values()]
    errors = in_parallel(options, recover, jobs)[:, 0].reshape(len(models), -1)
    return table(["", *makes], [[label, *row] for label, row in zip(models, errors, strict=True)])


def missing_rate(options: Namespace) -> None:
    def makes(shape: tuple[int, ...], rank: int, rates: Sequence[float]) -> dict[str, Make]:
        make = partial(datasets.make_completion, shape, rank)
        rates = rates[:1] if options.quick else rates
        return {f"{rate:.0%} missing": partial(make, missing_rate=rate) for rate in rates}

    shape, rank = size(options, 50, 50)
    models = {
        "order 3, defaults": ENRCompleter(),
        "order 3, no penalty": plain_completer(2 * rank, alpha=0, init="random", max_iter=200),
    }
    third = error_table(options, makes(shape, rank, [0.7, 0.8, 0.9]), models)
    models = {"order 4, defaults": ENRCompleter()}
    fourth = error_table(options, makes(*size(options, 30, 50, 4), [0.7, 0.9]), models)
    publish(options, PAGE, "missing_rate", third, fourth)


def hidden_scene(scene: np.ndarray, rate: float, random_state: int) -> tuple[Any, Any]:
    return hide(scene, rate, random_state), scene


def multispectral(options: Namespace) -> None:
    scene = None if options.quick else outside(options, "balloons")
    scene = indian_pines(options) if scene is None else scene
    rates = [0.8] if options.quick else [0.95, 0.99]
    models = {"defaults": ENRCompleter()} | {
        f"plain model, p = {label}": plain_completer(100, p=p)
        for label, p in exponents(options).items()
        if p > 0.1
    }
    makes = {f"{rate:.0%} missing": partial(hidden_scene, scene, rate) for rate in rates}
    publish(options, PAGE, "multispectral", error_table(options, makes, models))


def outlier_density(options: Namespace) -> None:
    make = partial(datasets.make_corrupted, *size(options, 50, 25))
    densities = [0.1] if options.quick else [0.1, 0.3, 0.5]
    makes = {f"{density:.0%} outliers": partial(make, density=density) for density in densities}
    models = {"defaults": ENRRobustPCA()}
    publish(options, PAGE, "outlier_density", error_table(options, makes, models))


def errors_on_a_cube(side: int, sparse: bool, rank: int, share: float) -> tuple[float, float]:
    """Return the relative errors of ENRRobustPCA and of tensorly, with a `share` of outliers."""
    rng = np.random.default_rng(0)
    size = (3, side, rank)
    if sparse:
        factors = rng.exponential(size=size) * (rng.random(size) < 0.4)
    else:
        factors = rng.standard_normal(size)
    truth = cp_to_tensor((None, list(factors)))
    truth /= truth.std()
    outliers = rng.uniform(-5, 5, truth.shape) * (rng.random(truth.shape) < share)
    X = truth + 0.02 * rng.standard_normal(truth.shape) + outliers

    ours = ENRRobustPCA(random_state=0).fit_transform(X)
    theirs = [
        robust_pca(X, reg_E=weight, n_iter_max=150, verbose=0)[0] for weight in TENSORLY_WEIGHTS
    ]
    error = partial(metrics.relative_error, truth)
    return error(ours), min(map(error, theirs))


def recovery_map(options: Namespace) -> None:
    side = 8 if options.quick else 25
    ranks = [1] if options.quick else [2, 5, 10, 20]
    shares = [0.05] if options.quick else [0.05, 0.15, 0.3, 0.45]
    jobs = product([side], [False, True], ranks, shares)
    errors = in_parallel(options, errors_on_a_cube, jobs).reshape(2, len(ranks), len(shares), 2)

    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    for (row, column), ax in np.ndenumerate(axes):
        panel = errors[row, :, :, column].T
        image = ax.imshow(
            panel, norm=LogNorm(0.002, 1), cmap="viridis_r", origin="lower", aspect="auto"
        )
        for (y, x), error in np.ndenumerate(panel):
            colour = "black" if error < 0.05 else "white"
            ax.text(x, y, f"{error:.3f}", ha="center", va="center", color=colour)
        method = ["ENRRobustPCA", "tensorly, tuned"][column]
        factors = ["Gaussian", "sparse"][row]
        ax.set(title=f"{method}: {factors} factors", xlabel="rank", ylabel="outliers")
        ax.set_xticks(range(len(ranks)), ranks)
        ax.set_yticks(range(len(shares)), [f"{share:.0%}" for share in shares])
    figure.colorbar(image, ax=axes, label="relative error")
    save(options, figure, "recovery_map")
    plt.close(figure)


def denoised_psnr(image: np.ndarray, seed: int) -> float:
    return metrics.psnr(image, ENRRobustPCA(random_state=0).fit_transform(speckle(image, seed)))


def nine_images(options: Namespace) -> None:
    images = pictures(options)
    ours = in_parallel(options, denoised_psnr, [(image, k) for k, image in enumerate(images)])
    scores = (PUBLISHED_PSNR if len(images) == 9 else {}) | {"sklearn_enr, defaults": ours}
    rows = [[label, *psnr, np.mean(psnr)] for label, psnr in scores.items()]
    publish(options, PAGE, "nine_images", table(["Image", *range(1, len(ours) + 1), "Mean"], rows))


def bounds_against_p(options: Namespace) -> None:
    rng, ps = np.random.default_rng(0), [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1]
    vectors = [np.linalg.qr(rng.standard_normal((100, 20)))[0] for _ in range(3)]
    panels: dict[str, dict[str, list[float]]] = {
        "orthogonal": {},
        "Schatten-p": {},
        "robust PCA": {},
    }
    for decay in (1, 10, 50):
        sizes = (np.arange(20, 0, -1) / 20) ** decay
        sizes *= 1000 / sizes.sum()
        factors = [vector * sizes ** (1 / 3) for vector in vectors]
        tensor = np.einsum("ir,jr,kr", *factors, optimize=True)
        given = {"n_observed": 100_000, "peak": float(abs(tensor).max())}
        for curves, bound in zip(
            panels.values(),
            [
                partial(bounds.orthogonal_completion, sizes, length=100, order=3, **given),
                partial(bounds.schatten_completion, factors, **given),
                partial(
                    bounds.robust_pca,
                    sizes,
                    0 * tensor,
                    noise=0.1 * tensor.std(),
                    peak=given["peak"],
                ),
            ],
            strict=True,
        ):
            curves[f"decay {decay}"] = [bound(p) / bound(1) for p in ps]
    titled = {f"{name} bound": curves for name, curves in panels.items()}
    draw(options, "bounds_against_p", ps, "bound, over that at p = 1", titled)


if __name__ == "__main__":
    completion = [completion_solvers, missing_rate, multispectral]
    robust = [robust_solvers, outlier_density, recovery_map, nine_images]
    run(__doc__, [*completion, *robust, bounds_against_p])
