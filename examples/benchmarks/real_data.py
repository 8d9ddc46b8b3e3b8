"""The defaults on real data, beside simple methods, other libraries and published results.

It needs --data, except with --quick.
"""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from cases import Case, real_cases
from common import cell, headline, installed, outside, publish, run, table, timed
from faults import Faulty, clean_series, corrected, hampel_scores, with_spikes, with_stretches
from rivals import MOST_SECONDS, RIVALS, best_run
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
    "Flux tower, two-day gaps",
    "Gapminder, decades",
    "Hangzhou, 40% of entries",
    "AQI-36",
]
NEEDS = {"Qolmat": "qolmat", "STL": "statsmodels"}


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
    def slowest_rival(self) -> float:
        seconds = [each for name, each in self.seconds.items() if name != OURS]
        return min(float(np.nanmax(seconds)), MOST_SECONDS)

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


def publish_headlines(options: Namespace, results: Sequence[Result]) -> None:
    for result in results:
        if result.case.name in IN_THE_README:
            ours = f"{cell(result.errors[OURS])} in {result.seconds[OURS]:.1f} s"
            rival, error = result.best_other
            headline(
                options, result.case.name, result.case.metric, ours, f"{cell(error)} ({rival})"
            )


def coverage(case: Case, model: Any) -> list[Any]:
    (lower, upper), seconds = timed(model.predict_interval, case.X)
    inside = (lower <= case.truth) & (case.truth <= upper)
    width = ((upper - lower) / case.unit)[case.scored].mean()
    return [case.name, f"{inside[case.scored].mean():.1%}", width, seconds]


def completion(options: Namespace) -> None:
    rivals = [name for name in RIVALS if name not in NEEDS or installed(options, NEEDS[name])]
    results, bands = [], []
    for case in real_cases(options):
        # A planted cloud may hide a place in every map, and it would then be left empty as land.
        model = ENRCompleter(fill_unobserved=True, random_state=0)
        filled, seconds = timed(model.fit_transform, case.X)
        runs = {OURS: (case.error(filled), seconds)} | {n: best_run(n, case) for n in rivals}
        errors, times = ({name: pair[k] for name, pair in runs.items()} for k in (0, 1))
        results.append(Result(case, errors, times))
        print(*error_row(results[-1]), sep="; ", flush=True)
        if options.quick or case.name in WITH_INTERVALS:
            bands.append(coverage(case, model))
    if not results:
        return
    methods, packages = [OURS, *rivals], [NEEDS[name] for name in rivals if name in NEEDS]
    rows = [[*error_row(r), r.seconds[OURS], f"{r.slowest_rival:.1f}"] for r in results]
    text = table(["Case", "Metric", *methods, "Published", "Our seconds", "Slowest rival's"], rows)
    publish(options, PAGE, "errors", text, losses(results), packages=packages)
    publish(options, PAGE, "coverage", table(["Case", "Covered", "Mean width", "Seconds"], bands))
    publish_headlines(options, results)


def detection(faulty: Faulty) -> tuple[list[str], float]:
    """Our average precision and Hampel's; the shares of the bad entries flagged, and of others."""
    X, bad, time, _ = faulty
    scores, seconds = timed(lambda: ENRRobustPCA(random_state=0).fit(X).outlier_scores(X))
    seen, flags = ~np.isnan(X), abs(scores) > 4
    both = {OURS: scores, "Hampel": hampel_scores(X, time)}
    precisions = {n: average_precision_score(bad[seen], abs(s[seen])) for n, s in both.items()}
    shares = f"{flags[seen & bad].mean():.0%}, {flags[seen & ~bad].mean():.1%}"
    return [", ".join(cells(precisions, max(precisions.values()))), shares], seconds


def faults(options: Namespace) -> None:
    rows = []
    for name, clean, time in clean_series(options):
        cleaned = ENRRobustPCA(output="cleaned", random_state=0).fit_transform(clean)
        changes, columns = abs(cleaned - clean), tuple(range(clean.ndim - 1))
        variation = np.nansum(abs(clean - np.nanmedian(clean, columns)), columns)
        flagged = np.mean(changes[~np.isnan(clean)] > 0)
        harm = f"{flagged:.1%}, {np.mean(np.nansum(changes, columns) / variation):.1%}"
        spikes, seconds = detection(with_spikes(clean, time))
        rows.append([name, harm, *spikes, *detection(with_stretches(clean, time))[0], seconds])
    header = ["Data", "As recorded: flagged, changed", "Spikes: precision", "Flagged"]
    blocks = [table([*header, "Stretches: precision", "Flagged", "Seconds"], rows)]
    if (river := corrected(options)) is not None:
        longer = Faulty(np.tile(river.X, (10, 1)), np.tile(river.bad, (10, 1)), 0)
        results = {f"{each.X.size:,}": detection(each) for each in (river, longer)}
        rows = [[size, *found, seconds] for size, (found, seconds) in results.items()]
        blocks.append(table(["Logan River, readings", "Precision", "Flagged", "Seconds"], rows))
    publish(options, PAGE, "faults", *blocks)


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
    run(__doc__, [completion, faults, video])
