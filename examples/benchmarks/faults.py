"""Faults that people labelled in real records, beside four simple methods.

It needs --data, except with --quick. The series with planted faults serve real_data.py.
"""

from argparse import Namespace
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from cases import deviations, simulated_sensors
from common import outside, publish, run, table
from numpy.lib.stride_tricks import sliding_window_view
from rivals import interpolate, on_table
from scipy.ndimage import median_filter
from sklearn.linear_model import Ridge
from sklearn.metrics import average_precision_score, euclidean_distances

from sklearn_enr import ENRRobustPCA

# Each name's file, the part of it that is used, and its time axis.
SERIES = {
    "UCI air": ("uci_air", np.s_[:5000], 0),
    "ETTh1": ("etth1", np.s_[:6000], 0),
    "Gapminder": ("gapminder", np.s_[:], 1),
    "Beijing air": ("beijing_air", np.s_[:], 1),
    "Flux tower": ("flux", np.s_[4000:10_000], 0),
    "Solar power": ("solar", np.s_[8000:20_000], 0),
    "Daily rain": ("rain", np.s_[:2000], 0),
    "Road speeds": ("metr_la", np.s_[:, :60], 0),
}
# Each labelled record's file. Its array `bad` marks readings, or else whole steps.
LABELLED = {
    "Logan River, Main Street": "logan",
    "Logan River, Mendon": "mendon",
    "Logan River, Franklin Basin": "franklin",
    "Drinking water": "gecco",
}
# Further records, from the folder `faults` of the data. Their first `train` steps have no labels.
FURTHER = {
    "Blacksmith Fork, 2015": "lro_BlackSmithFork2015",
    "Tony Grove, 2014": "lro_TonyGrove2014",
    "Water Lab, 2019": "lro_WaterLab2019",
    "Pioneer River": "odd_pioneer",
    "NAB, tweets": "nab_Twitter_volume_FB",
    "NAB, processor load": "nab_cpu_utilization_asg_misconfiguration",
    "NAB, latency": "nab_ec2_request_latency_system_failure",
    "NAB, road occupancy": "nab_occupancy_6005",
    "NAB, road speed": "nab_speed_6005",
    "ASD server 1": "asd_1",
    "ASD server 4": "asd_4",
    "SMD server 1-7": "smd_1-7",
    "SMD server 2-2": "smd_2-2",
    "SMD server 3-4": "smd_3-4",
}


class Faulty(NamedTuple):
    X: np.ndarray
    bad: np.ndarray
    time: int
    first_labelled: int = 0


def clean_series(options: Namespace) -> Iterator[tuple[str, np.ndarray, int]]:
    if options.quick:
        yield "Simulated sensors", simulated_sensors(), 0
        return
    for name, (file, part, time) in SERIES.items():
        if options.only.lower() in name.lower() and (data := outside(options, file)) is not None:
            yield name, data[part], time


def with_spikes(clean: np.ndarray, time: int, seed: int = 0) -> Faulty:
    """1% of the entries are moved by two to five standard deviations."""
    rng = np.random.default_rng(seed)
    bad = rng.random(clean.shape) < 0.01
    sizes = rng.choice([-1, 1], clean.shape) * rng.uniform(2, 5, clean.shape)
    return Faulty(np.where(bad, clean + sizes * deviations(clean), clean), bad, time)


def with_stretches(clean: np.ndarray, time: int, seed: int = 0) -> Faulty:
    """About 1% of the entries, in runs of 12 to 48 steps, are moved by two to four."""
    rng, sizes = np.random.default_rng(seed), np.zeros(clean.shape)
    for _ in range(clean.size // 3000 + 1):
        where, length = list(rng.integers(clean.shape)), rng.integers(12, 49)
        start = rng.integers(clean.shape[time] - length)
        where[time] = slice(start, start + length)
        sizes[tuple(where)] = rng.choice([-1, 1]) * rng.uniform(2, 4)
    return Faulty(clean + sizes * deviations(clean), sizes != 0, time)


def corrected(options: Namespace) -> Faulty | None:
    if options.quick or (X := outside(options, "logan")) is None:
        return None
    return Faulty(X, outside(options, "logan", "bad") > 0, 0)


def hampel_scores(X: np.ndarray, time: int) -> np.ndarray:
    """Distances from the median of seven steps, over the median distance around them.

    A tenth of the variable's deviation is added to that, or flat stretches would divide by zero.
    """
    filled = np.asarray(on_table(interpolate, X, (time,)))
    distances = filled - median_filter(filled, 7, mode="mirror", axes=(time,))
    spreads = 1.48 * median_filter(abs(distances), 7, mode="mirror", axes=(time,))
    return distances / (spreads + 0.1 * deviations(X))


def median_scores(X: np.ndarray) -> np.ndarray:
    """Distances from each series' median, in robust standard deviations.

    A coarse series can sit on its median most of the time. Its mean distance then stands in.
    """
    distances = X - np.nanmedian(X, axis=0)
    spreads = 1.48 * np.nanmedian(abs(distances), axis=0)
    return distances / np.where(spreads > 0, spreads, np.nanmean(abs(distances), axis=0))


def regression_scores(X: np.ndarray) -> np.ndarray:
    """The residuals of a ridge regression of each series on the others at the same step."""
    filled = np.asarray(on_table(interpolate, X, (0,)))
    if X.shape[1] == 1:
        return median_scores(X)
    columns = (filled - filled.mean(axis=0)) / filled.std(axis=0).clip(1e-9)
    residuals = np.empty_like(columns)
    for k, column in enumerate(columns.T):
        others = np.delete(columns, k, axis=1)
        residuals[:, k] = column - Ridge().fit(others, column).predict(others)
    return median_scores(residuals)


def window_scores(X: np.ndarray, width: int = 25, n_windows: int = 2000) -> np.ndarray:
    """The distance from the window around each step to the nearest one that it does not overlap.

    The windows span all the series, so every reading of a step gets the same score.
    """
    columns = np.nan_to_num(median_scores(np.asarray(on_table(interpolate, X, (0,)))))
    padded = np.pad(columns, [(width // 2, width // 2), (0, 0)], "edge").astype(np.float32)
    windows = sliding_window_view(padded, width, axis=0).reshape(len(X), -1)
    known = np.arange(0, len(X), len(X) // n_windows + 1)
    distances = euclidean_distances(windows, windows[known])
    distances[abs(np.arange(len(X))[:, None] - known) < width] = np.inf
    scores = median_scores(distances.min(axis=1, keepdims=True)).clip(0)
    return np.broadcast_to(scores, X.shape)


METHODS = {
    "sklearn_enr": lambda X: ENRRobustPCA(random_state=0).fit(X).outlier_scores(X),
    "Hampel filter": lambda X: hampel_scores(X, 0),
    "Distance from the median": median_scores,
    "Regression on the others": regression_scores,
    "Nearest window": window_scores,
}


def labelled_records(options: Namespace) -> Iterator[tuple[str, Faulty]]:
    if options.quick:
        yield "Simulated sensors", with_stretches(simulated_sensors(), 0)
        return
    for name, file in LABELLED.items():
        if options.only.lower() in name.lower() and (X := outside(options, file)) is not None:
            yield name, Faulty(X, outside(options, file, "bad") > 0, 0)
    for name, stem in FURTHER.items():
        file = f"faults/{stem}"
        if options.only.lower() in name.lower() and (X := outside(options, file)) is not None:
            bad = outside(options, file, "bad") > 0
            yield name, Faulty(X, bad, 0, int(outside(options, file, "train")))


def measure(scores: np.ndarray, record: Faulty) -> tuple[float, float, float]:
    """The average precision, and the shares beyond 4 of the faults and of the rest."""
    seen = ~np.isnan(record.X)
    seen[: record.first_labelled] = False
    sizes = np.where(seen, np.nan_to_num(abs(scores)), 0)
    if record.bad.ndim == 1:
        # A step is as suspect as its worst reading.
        sizes = sizes.max(axis=1)
        seen = seen.any(axis=1)
    sizes = sizes[seen]
    bad = record.bad[seen]
    return average_precision_score(bad, sizes), np.mean(sizes[bad] > 4), np.mean(sizes[~bad] > 4)


def row_of(name: str, results: np.ndarray) -> list[str]:
    """Format what `measure` gave for each method, with the best average precision in bold."""
    row = [name]
    for precision, found, false in results:
        figure = f"{precision:.2f}"
        if precision == results[:, 0].max():
            figure = f"**{figure}**"
        row.append(f"{figure} ({found:.0%}, {false:.1%})")
    return row


def labelled_faults(options: Namespace) -> None:
    results = {}
    for name, record in labelled_records(options):
        results[name] = np.array([measure(method(record.X), record) for method in METHODS.values()])
    if results:
        results["Mean"] = np.mean(list(results.values()), axis=0)
    rows = [row_of(name, own) for name, own in results.items()]
    publish(options, "docs/benchmarks.md", "labelled_faults", table(["Record", *METHODS], rows))


if __name__ == "__main__":
    run(__doc__, [labelled_faults])
