"""Rerun the experiments of Fan et al. (TMLR 2023), print their tables and draw their figures."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common import hide, indian_pines, outside, pictures, print_table, run, speckle, timed
from joblib import Parallel, delayed

from sklearn_enr import ENRCompleter, ENRRobustPCA, bounds, datasets, metrics

EXPONENTS = {"1": 1, "2/3": 2 / 3, "1/3": 1 / 3, "1/6": 1 / 6, "1/10": 0.1}
SOLVERS = {
    "ALS": {"solver": "als"},
    "BCDE": {"solver": "bcde"},
    "BCDE, asymmetric": {"solver": "bcde", "regularizer": "asymmetric"},
    "L-BFGS": {"solver": "lbfgs"},
    "direct Schatten": {"solver": "direct_schatten"},
}
Curves = Mapping[str, Sequence[float]]


def recover(make: Callable[..., Any], model: Any, seed: int) -> tuple[float, float]:
    """The error, in the gaps if there are any, and the seconds taken."""
    if model is None:
        return np.nan, np.nan
    X, truth = make(random_state=seed)
    estimate, seconds = timed(model.set_params(random_state=seed).fit_transform, X)
    gaps = np.isnan(X)
    return metrics.relative_error(truth, estimate, where=gaps if gaps.any() else None), seconds


def measure(
    options: Namespace, cases: Mapping[str, Sequence[Any]], trials: int = 2
) -> tuple[Curves, Curves]:
    """Mean errors and times for each curve's (make, model) pairs."""
    seeds = range(1 if options.quick else trials)
    jobs = [
        delayed(recover)(*pair, seed)
        for pairs in cases.values()
        for pair in pairs
        for seed in seeds
    ]
    results = np.reshape(
        Parallel(1 if options.quick else -1)(jobs), (len(cases), -1, len(seeds), 2)
    ).mean(axis=2)
    return dict(zip(cases, results[..., 0], strict=True)), dict(
        zip(cases, results[..., 1], strict=True)
    )


def report(
    options: Namespace,
    name: str,
    xlabel: str,
    ticks: Sequence[object],
    panels: Mapping[str, Curves],
) -> None:
    figure, axes = plt.subplots(
        1, len(panels), figsize=(4 * len(panels) + 2, 3.4), layout="constrained", squeeze=False
    )
    for ax, (title, curves) in zip(axes[0], panels.items(), strict=True):
        print_table([f"{title}; {xlabel}", *ticks], [[label, *ys] for label, ys in curves.items()])
        for (label, ys), marker in zip(curves.items(), "osD^vx+*", strict=False):
            ax.plot(list(map(str, ticks)), ys, marker=marker, mfc="none", label=label)
        values = np.array(list(curves.values()))
        ax.set(
            title=title,
            xlabel=xlabel,
            yscale="log" if np.nanmax(values) > 10 * np.nanmin(values) else "linear",
        )
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(options.out / f"{name}.png", dpi=80)
    plt.close(figure)


def size(options: Namespace, length: int, rank: int, order: int = 3) -> tuple[tuple[int, ...], int]:
    return (
        ((length // 3,) * order, max(1, rank // 10)) if options.quick else ((length,) * order, rank)
    )


def exponents(options: Namespace) -> dict[str, float]:
    return {"1/3": 1 / 3} if options.quick else EXPONENTS


def error_against_p(options: Namespace) -> None:
    shape, rank = size(options, 50, 10)
    panels = {}
    for noise, rate in [(0.1, 0.8), (0.1, 0.9), (0.3, 0.9)]:
        make = partial(datasets.make_completion, shape, rank, missing_rate=rate, noise=noise)
        ps = exponents(options).values()
        cases = {
            # No asymmetric regularizer has p = 1 at order 3.
            label: [
                (
                    make,
                    None
                    if p == 1 and "regularizer" in given
                    else ENRCompleter(2 * rank, p=p, **given),
                )
                for p in ps
            ]
            for label, given in SOLVERS.items()
        }
        cases["no regularization"] = [(make, ENRCompleter(2 * rank, alpha=0))] * len(ps)
        panels[f"error, noise {noise}, {rate:.0%} missing"] = measure(options, cases)[0]
    report(options, "error_against_p", "p", list(exponents(options)), panels)


def error_against_missing_rate(options: Namespace) -> None:
    rates, panels = [0.7] if options.quick else [0.7, 0.8, 0.85, 0.9], {}
    for shape, rank in (size(options, 50, 10), size(options, 50, 50)):
        makes = [
            partial(datasets.make_completion, shape, rank, missing_rate=rate) for rate in rates
        ]
        models = {"defaults": ENRCompleter()}
        models |= {
            name: ENRCompleter(2 * rank, p=1 / 3, **SOLVERS[name])
            for name in ("BCDE", "L-BFGS", "direct Schatten")
        }
        models["no regularization"] = ENRCompleter(2 * rank, alpha=0)
        cases = {label: [(make, model) for make in makes] for label, model in models.items()}
        panels[f"error, rank {rank}"] = measure(options, cases)[0]
    report(options, "error_against_missing_rate", "missing rate", rates, panels)


def order_4(options: Namespace) -> None:
    rates = [0.7, 0.9]
    makes = [
        partial(datasets.make_completion, *size(options, 30, 50, 4), missing_rate=rate)
        for rate in rates
    ]
    errors, _ = measure(options, {"defaults": [(make, ENRCompleter()) for make in makes]})
    report(
        options, "order_4", "missing rate", rates, {"error": {**errors, "the paper": [0.03, 0.05]}}
    )


def hidden_scene(
    scene: np.ndarray, rate: float, random_state: int
) -> tuple[np.ndarray, np.ndarray]:
    return hide(scene, rate, random_state), scene


def multispectral(options: Namespace) -> None:
    scene = None if options.quick else outside(options, "balloons")
    scene = indian_pines(options) if scene is None else scene
    rates = [0.9] if options.quick else [0.95, 0.97, 0.99]
    models = {
        f"p = {label}": ENRCompleter(100, p=p) for label, p in exponents(options).items() if p > 0.1
    }
    models |= {"defaults": ENRCompleter(), "smooth": ENRCompleter(smooth_modes=(0, 1, 2))}
    cases = {
        label: [(partial(hidden_scene, scene, rate), model) for rate in rates]
        for label, model in models.items()
    }
    report(
        options, "multispectral", "missing rate", rates, {"error": measure(options, cases, 1)[0]}
    )


def admm(rank: int, p: float, regularizer: str = "symmetric") -> ENRRobustPCA:
    return ENRRobustPCA(2 * rank, p=p, regularizer=regularizer, solver="admm", outlier_p=1)


def robust_against_density(options: Namespace) -> None:
    (shape, rank), densities = size(options, 50, 25), [0.1, 0.3, 0.5]
    models = {f"ADMM, l1, p = {label}": admm(rank, p) for label, p in exponents(options).items()}
    makes = [
        partial(datasets.make_corrupted, shape, rank, density=density) for density in densities
    ]
    cases = {
        label: [(make, m) for make in makes]
        for label, m in (models | {"defaults": ENRRobustPCA()}).items()
    }
    report(
        options,
        "robust_against_density",
        "outlier density",
        densities,
        {"error": measure(options, cases)[0]},
    )


def symmetric_against_asymmetric(options: Namespace) -> None:
    shape, rank = size(options, 50, 25)
    make = partial(datasets.make_corrupted, shape, rank, density=0.3)
    ps = {label: p for label, p in exponents(options).items() if p < 0.5}
    cases = {
        kind: [(make, admm(rank, p, kind)) for p in ps.values()]
        for kind in ("symmetric", "asymmetric")
    }
    errors, seconds = measure(options, cases)
    report(
        options,
        "symmetric_against_asymmetric",
        "p",
        list(ps),
        {"error": errors, "seconds": seconds},
    )


def denoised_psnr(model: ENRRobustPCA, image: np.ndarray, seed: int) -> float:
    return metrics.psnr(image, model.set_params(random_state=0).fit_transform(speckle(image, seed)))


def nine_images(options: Namespace) -> None:
    images = pictures(options)
    models = {
        "l1, p = 2/3": ENRRobustPCA(200, p=2 / 3, outlier_p=1),
        "defaults": ENRRobustPCA(),
        "smooth": ENRRobustPCA(smooth_modes=(0, 1)),
    }
    curves = {}
    for label, model in models.items():
        scores = Parallel(1 if options.quick else -1)(
            delayed(denoised_psnr)(model, x, k) for k, x in enumerate(images)
        )
        curves[label] = [*scores, float(np.mean(scores))]
    report(options, "nine_images", "image", [*range(1, len(images) + 1), "mean"], {"PSNR": curves})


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
    report(
        options,
        "bounds_against_p",
        "p",
        ps,
        {f"{name} bound, over p = 1": c for name, c in panels.items()},
    )


if __name__ == "__main__":
    completion = [error_against_p, error_against_missing_rate, order_4, multispectral]
    robust = [robust_against_density, symmetric_against_asymmetric, nine_images]
    run(__doc__, [*completion, *robust, bounds_against_p])
