"""Real series with planted faults, or with those that technicians corrected."""

from argparse import Namespace
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from cases import deviations, simulated_sensors
from common import outside
from rivals import interpolate, on_table
from scipy.ndimage import median_filter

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


class Faulty(NamedTuple):
    X: np.ndarray
    bad: np.ndarray
    time: int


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
