"""A year of days: `partial_fit`, beside a daily refit and a model that is never updated."""

import pickle
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from cases import simulated_sensors
from common import outside, publish, run, table, timed

from sklearn_enr import ENRCompleter

METHODS = [
    "`partial_fit`",
    "Refit on all the days so far",
    "First fit, with recent days",
    "First fit, the day alone",
]
# The first fit is on this many days. A refit is slow, so it is made on one day in so many.
HISTORY = 56
REFIT_EVERY = 24


def networks(options: Namespace) -> Iterator[tuple[str, pd.DataFrame]]:
    """Hourly readings. Their dates are nominal."""
    if options.quick:
        yield "Simulated sensors", pd.DataFrame(simulated_sensors())
        return
    for name, file in {"ETTh1": "etth1", "UCI air": "uci_air"}.items():
        if options.only.lower() in name.lower() and (data := outside(options, file)) is not None:
            yield name, pd.DataFrame(data[: 24 * (HISTORY + 365)])


def day_by_day(truth: pd.DataFrame, history: int, refit_every: int) -> list[list[object]]:
    """A row for each method. Each day one sensor is dead, and its readings never arrive."""
    truth = truth.set_axis(pd.date_range("2024", periods=len(truth), freq="h")).add_prefix("x")
    given = truth.copy()
    spreads = truth.std()
    rng = np.random.default_rng(0)
    first = ENRCompleter(random_state=0).fit(given[: 24 * history])
    running = ENRCompleter(random_state=0).partial_fit(given[: 24 * history])

    errors = defaultdict(dict)
    seconds = defaultdict(list)
    sizes = defaultdict(list)

    def update(end: int) -> tuple[ENRCompleter, pd.DataFrame]:
        return running.partial_fit(given[end - 24 : end]), given[end - 24 : end]

    def refit(end: int) -> tuple[ENRCompleter, pd.DataFrame]:
        return ENRCompleter(random_state=0).fit(given[:end]), given[:end]

    def with_context(end: int) -> tuple[ENRCompleter, pd.DataFrame]:
        return first, given[end - 24 * history : end]

    def alone(end: int) -> tuple[ENRCompleter, pd.DataFrame]:
        return first, given[end - 24 : end]

    for day in range(history, len(truth) // 24):
        end = 24 * (day + 1)
        today = truth[end - 24 : end]
        alive = today.columns[today.notna().any()]
        dead = rng.choice(alive) if len(alive) > 1 else None
        if dead is not None:
            given.loc[today.index, dead] = np.nan
        for name, method in zip(METHODS, (update, refit, with_context, alone), strict=True):
            if method is refit and (day - history + 1) % refit_every:
                continue
            (model, batch), fit_seconds = timed(method, end)
            filled, fill_seconds = timed(model.transform, batch)
            seconds[name].append(fit_seconds + fill_seconds)
            sizes[name].append(len(pickle.dumps(model)) / 1000)
            if dead is not None:
                errors[name][day] = abs(filled[dead][-24:] - today[dead]).mean() / spreads[dead]

    by_day = pd.DataFrame(errors)
    rows = []
    for name in METHODS:
        every_day = by_day[name].mean(skipna=False)
        sampled = by_day.dropna()[name].mean()
        rows.append([name, every_day, sampled, np.mean(seconds[name]), max(sizes[name])])
    return rows


def daily(options: Namespace) -> None:
    history, refit_every = (9, 2) if options.quick else (HISTORY, REFIT_EVERY)
    blocks = []
    for name, truth in networks(options):
        title = f"{name}, {truth.shape[1]} sensors, {len(truth) // 24 - history} days"
        header = [
            title,
            "Error",
            "Error on the refit's days",
            "Seconds a day",
            "Largest pickle (kB)",
        ]
        blocks.append(table(header, day_by_day(truth, history, refit_every)))
    publish(options, "docs/benchmarks.md", "daily", *blocks)


if __name__ == "__main__":
    run(__doc__, [daily])
