"""What each rule of the search is worth: a suite's errors and times with that rule off.

Each figure is the geometric mean, over the cases and two seeds, of the ratio to the defaults.
"""

import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from cases import deviations, real_cases, runs
from common import outside, publish, run, speckle, table
from faults import clean_series, with_spikes
from scipy.signal import lfilter
from sklearn.datasets import load_sample_image

from sklearn_enr import ENRCompleter, ENRRobustPCA, _tuning, datasets
from sklearn_enr.metrics import relative_error

Rules = dict[str, dict[str, float]]

HEADER = ["Without this rule", "Error", "Processor time", "Worst error"]

# The constants that switch each rule off.
COMPLETION_RULES: Rules = {
    "Standardize variables": {"UNIT_RATIO": math.inf, "PLAIN_RATIO": math.inf},
    "Find ordered modes": {"ALIKE": 0},
    "Shape validation like the gaps": {"GAP_CORRELATION": math.inf},
    "Temper the worst validation errors": {"TEMPERED_GROUPS": 0},
    "Slow down while the rank catches up": {"SLOW_FALL": _tuning.FALL},
    "Jump to the residuals' level": {"MOST_SPREADS": math.inf},
    "Wait for components to lock in": {"LOCK_IN": math.inf},
    "Stop once only noise is left": {"NEAR_NOISE": 0},
    "Looser trials of a smooth model": {"LOOSE_TRIAL_TOL": _tuning.TRIAL_TOL},
    "Merge down to a clear rank": {"CLIFF": math.inf},
    "Centre the field on shared patterns": {"SHARED_PATTERNS": 0},
    "Move the blend's weights from their prior": {"BLEND_PRIOR": 1e12},
    "Try a root scale": {"ROOT_GAIN": math.inf},
    "Try seasons": {"SEASON_GAIN": math.inf},
}
ROBUST_RULES: Rules = {
    "Keep the threshold above the peaks": {"MOST_HEADROOM": 1},
    "Drop components that validation does not confirm": {"CONFIRMED": -math.inf},
    "Stop before a smooth model follows outliers": {"MOST_LEVERAGE": math.inf},
    "Start below gross errors": {"GROSS_GAP": math.inf},
    "Leave a common value out of the spread": {"COMMON_VALUE_SHARE": math.inf},
}
SYNTHETIC = [((50,) * 3, 10, 0.9), ((50,) * 3, 10, 0.97), ((50,) * 3, 50, 0.9), ((60, 40), 3, 0.5)]
# One of each kind, without those that take over five seconds.
REAL = [
    *["Beijing air, outages", "UCI air, outages", "ETTh1, 50%", "Gapminder, decades", "AQI-36"],
    *["Picture, 80% hidden", "Hangzhou, 40% of days", "Hangzhou, 90% of entries"],
    *["Birmingham, 30% of days", "Solar power, day-long gaps", "Taxi demand, day-long gaps"],
    *["Daily rain, month-long gaps", "UCI air, scattered", "Gapminder, scattered"],
]


class Job(NamedTuple):
    name: str
    X: np.ndarray
    error: Callable[[np.ndarray], float]


def completion_jobs(options: Namespace, seed: int) -> Iterator[Job]:
    for shape, rank, rate in [((12, 10, 8), 2, 0.5)] if options.quick else SYNTHETIC:
        X, truth = datasets.make_completion(shape, rank, missing_rate=rate, random_state=seed)
        yield Job(f"rank {rank}, {rate:.0%} missing", X, partial(relative_error, truth))
    X, truth = datasets.make_completion(
        (10 if options.quick else 40,) * 3, 5, noise=0, random_state=seed
    )
    yield Job("no noise", X, lambda filled: max(relative_error(truth, filled), 1e-4))
    yield from (Job(case.name, case.X, case.error) for case in real_cases(options, REAL))


def robust_jobs(options: Namespace, seed: int) -> Iterator[Job]:
    """The error is that of the low-rank part, which these rules shape."""
    rng, side = np.random.default_rng(seed), 12 if options.quick else 40
    for density in (0.1, 0.4):
        X, truth = datasets.make_corrupted(
            (side,) * 3, side // 8, density=density, random_state=seed
        )
        yield Job(f"{density:.0%} outliers", X, partial(relative_error, truth))
    factors, bad = rng.standard_normal((3, side, 3)), rng.random((side,) * 3) < 0.05
    for name, parts in {"long tails": factors**3, "mostly zeros": factors.clip(0)}.items():
        truth = np.einsum("ir,jr,kr->ijk", *parts)
        noise = np.where(bad, 10.0 ** rng.uniform(0, 4, bad.shape), 0.01 * (truth != 0))
        X = truth + truth.std() * noise * rng.standard_normal(bad.shape)
        yield Job(name, X, partial(relative_error, truth))
    step = 40 if options.quick else 4
    for name in ("china.jpg", "flower.jpg"):
        truth = load_sample_image(name)[::step, ::step] / 255
        yield Job(name, speckle(truth, seed), partial(relative_error, truth))
    for name, clean, axis in clean_series(options):
        if name in ("Simulated sensors", "UCI air", "ETTh1", "Daily rain"):
            X, hit, *_ = with_spikes(clean[:3000], axis, seed)
            yield Job(name, X, partial(_at_spikes, clean[:3000], hit))


def _series_job(name: str, truth: np.ndarray, gaps: np.ndarray) -> Job:
    unit = deviations(truth)

    def error(filled: np.ndarray) -> float:
        return float(np.nanmean((abs(filled - truth) / unit)[gaps]))

    return Job(name, np.where(gaps, np.nan, truth), error)


def short_series(options: Namespace, seed: int) -> Iterator[Job]:
    """Yield stretches of 500 steps with outages, where one split holds only a few gaps."""
    for name in ("etth1", "uci_air", "taxi_demand"):
        record = None if options.quick else outside(options, name)
        if record is None:
            yield from curved_series(options, seed)
            return
        for start in range(0, 4000, 500):
            truth = record[start : start + 500]
            gaps = np.roll(runs(0, 12)(truth.shape), start // 7, axis=0)
            yield _series_job(f"{name} from step {start}", truth, gaps)


def curved_series(options: Namespace, seed: int) -> Iterator[Job]:
    """Yield series with long gaps, whose relations to each other are not linear."""
    rng = np.random.default_rng(seed)
    n_steps = 300 if options.quick else 4000
    cause = lfilter([0.25], [1, -0.97], rng.standard_normal(n_steps))
    truth = np.c_[cause, np.tanh(3 * cause), cause**2, cause.clip(0)]
    truth += rng.normal(0, 0.05, truth.shape)
    yield _series_job("curves of one cause", truth, runs(0, 48)(truth.shape))
    for case in real_cases(options, ["Flux tower, two-day gaps"]):
        yield Job(case.name, case.X, case.error)


def high_ranks(options: Namespace, seed: int) -> Iterator[Job]:
    """Yield real tensors on which the path passes rank 64."""
    names = ["PhysioNet, scattered", "Gapminder, scattered", "Hangzhou, 40% of entries"]
    for case in real_cases(options, names):
        yield Job(case.name, case.X, case.error)


def _at_spikes(clean: np.ndarray, hit: np.ndarray, low_rank: np.ndarray) -> float:
    return float(np.nanmean((abs(low_rank - clean) / np.nanstd(clean, 0))[hit]))


def ablate(options: Namespace, kind: Any, jobs: Any, rules: Rules) -> list[list[Any]]:
    """Return a row of the table for each rule."""
    fits = [(job, seed) for seed in range(2 - options.quick) for job in jobs(options, seed)]
    if options.quick:
        fits = fits[:1]
        # All the constants are still set, so a name that has gone is noticed.
        rules = {"All": {name: value for each in rules.values() for name, value in each.items()}}

    def measure(job: Job, seed: int, constants: dict[str, float]) -> tuple[float, float]:
        with patch.multiple(_tuning, **constants) if constants else nullcontext():
            start = time.process_time()
            result = kind(n_threads=1, random_state=seed).fit_transform(job.X)
            return job.error(result), time.process_time() - start

    # A case's fits follow each other, with the defaults in their midst, since machines drift.
    settings, rows = list(rules.values()), []
    settings.insert(middle := len(rules) // 2, {})
    results = np.array([[measure(*each, constants) for constants in settings] for each in fits])
    relative = np.delete(results / results[:, [middle]], middle, axis=1)
    for rule, ratios in zip(rules, relative.swapaxes(0, 1), strict=True):
        worst = int(ratios[:, 0].argmax())
        harm = f"{ratios[worst, 0]:.2f} on {fits[worst][0].name}"
        rows.append([rule, *np.exp(np.log(ratios).mean(axis=0)), harm])
    return rows


def completion(options: Namespace) -> None:
    # A planted cloud may hide a place in every map, and it would then be left empty as land.
    completer = partial(ENRCompleter, fill_unobserved=True)
    rows = ablate(options, completer, completion_jobs, COMPLETION_RULES)
    publish(options, "docs/method.md", "ablation", table(HEADER, rows))


def special(options: Namespace) -> None:
    """Measure the rules that serve one kind of data, each on that kind."""
    rows = []
    for jobs, rule, constants in [
        (short_series, "Add splits on small data", {"MOST_SPLITS": 1}),
        (high_ranks, "Stop once the fill gains nothing", {"MINOR_WEIGHT": 0}),
        (curved_series, "Try a mixture on series", {"MIXTURE_GAIN": math.inf}),
    ]:
        rows += ablate(options, ENRCompleter, jobs, {rule: constants})
    publish(options, "docs/method.md", "special_ablation", table(HEADER, rows))


def robust(options: Namespace) -> None:
    rows = ablate(options, ENRRobustPCA, robust_jobs, ROBUST_RULES)
    publish(options, "docs/method.md", "robust_ablation", table(HEADER, rows))


if __name__ == "__main__":
    run(__doc__, [completion, special, robust])
