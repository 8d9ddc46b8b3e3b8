"""The defaults on real data, beside simple methods, other libraries and published results.

It needs --data, except with --quick.
"""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from cases import Case, deviations, real_cases, simulated_sensors
from common import cell, installed, outside, publish, run, table, timed
from rivals import RIVALS, best_run, interpolate, on_table
from scipy.ndimage import median_filter
from sklearn.metrics import average_precision_score, precision_recall_curve

from sklearn_enr import ENRCompleter, ENRRobustPCA

PAGE = "docs/benchmarks.md"
OURS = "sklearn_enr"
WITH_INTERVALS = [
    "UCI air, outages",
    "ETTh1, 10%",
    "Beijing air, outages",
    "Sea surface, clouds",
    "Hangzhou, 40% of entries",
]
IN_THE_README = [
    "Beijing air, scattered",
    "ETTh1, 50%",
    "Gapminder, decades",
    "PhysioNet, scattered",
    "Hangzhou, 40% of entries",
    "AQI-36",
]
# Each file's name in the table, and its time axis.
SPIKED = {
    "uci_air": ("UCI air", 0),
    "etth1": ("ETTh1", 0),
    "gapminder": ("Gapminder", 1),
    "beijing_air": ("Beijing air", 1),
}


class Result(NamedTuple):
    """Each method's error and seconds on one case."""

    case: Case
    errors: dict[str, float]
    seconds: dict[str, float]

    @property
    def best_other(self) -> tuple[str, float]:
        others = [(name, error) for name, error in self.errors.items() if name != OURS]
        if self.case.published:
            others.append((f"{self.case.published[0]}, published", self.case.published[1]))
        return min((pair for pair in others if np.isfinite(pair[1])), key=lambda pair: pair[1])

    @property
    def lost(self) -> bool:
        return self.best_other[1] < self.errors[OURS]


def cells(figures: Mapping[str, float], best: float = np.nan) -> list[str]:
    texts = {name: "stopped" if np.isinf(x) else cell(x) for name, x in figures.items()}
    return [f"**{text}**" if figures[name] == best else text for name, text in texts.items()]


def error_row(result: Result) -> list[str]:
    case, best = result.case, min(result.errors[OURS], result.best_other[1])
    published = "-"
    if case.published:
        published = f"{cells(dict([case.published]), best)[0]} ({case.published[0]})"
    name = case.name + " (**lost**)" * result.lost
    return [name, case.metric, *cells(result.errors, best), published]


def losses(results: Sequence[Result]) -> str:
    lines = [
        f"- {r.case.name}: {r.errors[OURS] / r.best_other[1] - 1:.1%} more error than "
        f"{r.best_other[0]}."
        for r in results
        if r.lost
    ]
    return "\n".join([f"We lose {len(lines)} of the {len(results)} cases.\n", *lines]).strip()


def headline(results: Sequence[Result]) -> list[str]:
    rows = [
        [
            r.case.name,
            f"{cell(r.errors[OURS])} in {r.seconds[OURS]:.1f} s",
            r.errors["Interpolation"],
            f"{cell(r.best_other[1])} ({r.best_other[0]})",
        ]
        for r in results
        if r.case.name in IN_THE_README
    ]
    ratio = np.median([r.errors[OURS] / r.errors["Interpolation"] for r in results])
    return [
        table(["Error in the gaps", OURS, "Interpolation", "Best other method"], rows),
        f"Of {len(results)} real cases, the defaults have the lowest error in "
        f"{sum(not r.lost for r in results)}. In the median case their error is {ratio:.0%} of "
        "interpolation's.",
    ]


def coverage(case: Case, model: Any) -> list[Any]:
    (lower, upper), seconds = timed(model.predict_interval, case.X)
    inside = (lower <= case.truth) & (case.truth <= upper)
    width = ((upper - lower) / case.unit)[case.scored].mean()
    return [case.name, f"{inside[case.scored].mean():.1%}", width, seconds]


def completion(options: Namespace) -> None:
    rivals = [name for name in RIVALS if name != "Qolmat" or installed(options, "qolmat")]
    results, bands = [], []
    for case in real_cases(options):
        model = ENRCompleter(random_state=0)
        filled, seconds = timed(model.fit_transform, case.X)
        runs = {OURS: (case.error(filled), seconds)} | {n: best_run(n, case) for n in rivals}
        errors, times = ({name: pair[k] for name, pair in runs.items()} for k in (0, 1))
        results.append(Result(case, errors, times))
        print(*error_row(results[-1]), sep="; ", flush=True)
        if options.quick or case.name in WITH_INTERVALS:
            bands.append(coverage(case, model))
    if not results:
        return
    methods, packages = [OURS, *rivals], ["qolmat"] * ("Qolmat" in rivals)
    text = table(["Case", "Metric", *methods, "Published"], map(error_row, results))
    publish(options, PAGE, "errors", text, losses(results), packages=packages)
    text = table(["Seconds", *methods], [[r.case.name, *cells(r.seconds)] for r in results])
    publish(options, PAGE, "seconds", text, packages=packages)
    publish(options, PAGE, "coverage", table(["Case", "Covered", "Mean width", "Seconds"], bands))
    publish(options, "README.md", "real_data", *headline(results))


def rolling_median_scores(X: np.ndarray, time: int) -> np.ndarray:
    """Distances from the median of five steps, in each variable's standard deviations."""
    filled: Any = on_table(interpolate, X, (time,))
    return (X - median_filter(filled, 5, mode="mirror", axes=(time,))) / deviations(X)


def spike_row(name: str, clean: np.ndarray, time: int) -> list[Any]:
    """2% of the entries are moved by two to five standard deviations."""
    rng, seen = np.random.default_rng(0), ~np.isnan(clean)
    spikes = rng.random(clean.shape) < 0.02
    sizes = rng.choice([-1, 1], clean.shape) * rng.uniform(2, 5, clean.shape)
    X = np.where(spikes, clean + sizes * deviations(clean), clean)
    model, seconds = timed(ENRRobustPCA(random_state=0).fit, X)
    flags = model.decompose(X)[1] != 0
    precisions = [
        round(average_precision_score(spikes[seen], abs(scores[seen])), 3)
        for scores in (model.outlier_scores(X), rolling_median_scores(X, time))
    ]
    shares = [f"{flags[seen & kind].mean():.1%}" for kind in (spikes, ~spikes)]
    return [
        name + " (**lost**)" * int(precisions[0] < precisions[1]),
        *precisions,
        *shares,
        seconds,
    ]


def spikes(options: Namespace) -> None:
    rows = [spike_row("Simulated sensors", simulated_sensors(), 0)] if options.quick else []
    for file, (name, time) in {} if options.quick else SPIKED.items():
        if options.only.lower() in name.lower() and (clean := outside(options, file)) is not None:
            rows.append(spike_row(name, clean, time))
    header = ["Data", OURS, "Rolling median", "Spikes flagged", "Others flagged", "Seconds"]
    publish(options, PAGE, "spikes", table(header, rows))


def simulated_video() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, moving = np.random.default_rng(0), np.zeros((20, 12, 24), bool)
    for t in range(20):
        moving[t, 4:7, t : t + 3] = True
    scene = np.outer(rng.random(12), rng.random(24)) + rng.normal(0, 0.01, moving.shape)
    return np.where(moving, 2, scene), moving, np.ones_like(moving)


def video(options: Namespace) -> None:
    if options.quick:
        frames, moving, scored = simulated_video()
    elif (frames := outside(options, "highway")) is not None:
        moving, scored = (outside(options, "highway", key) > 0 for key in ("foreground", "scored"))
    else:
        return
    backgrounds = {
        OURS: ENRRobustPCA(random_state=0).fit_transform,
        "Median frame": lambda frames: np.median(frames, axis=0),
    }
    rows = []
    for name, method in backgrounds.items():
        background, seconds = timed(method, frames)
        curve = precision_recall_curve(moving[scored], abs(frames - background)[scored])
        rows.append([name, np.nanmax(2 / (1 / curve[0] + 1 / curve[1])), seconds])
    publish(options, PAGE, "video", table(["Background", "Best F1", "Seconds"], rows))


if __name__ == "__main__":
    run(__doc__, [completion, spikes, video])
