"""A year of days: `partial_fit`, beside a daily refit and a model that is never updated."""

import pickle
from argparse import Namespace
from collections import defaultdict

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
REFIT_EVERY = 12


def day_by_day(truth: pd.DataFrame, history: int, refit_every: int) -> list[list[object]]:
    """A row for each method. Each day one sensor is dead, and its readings never arrive."""
    # The readings are hourly, and their dates are nominal.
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
        dead = rng.choice(today.columns)
        given.loc[today.index, dead] = np.nan
        for name, method in zip(METHODS, (update, refit, with_context, alone), strict=True):
            if method is refit and (day - history + 1) % refit_every:
                continue
            (model, batch), fit_seconds = timed(method, end)
            filled, fill_seconds = timed(model.transform, batch)
            seconds[name].append(fit_seconds + fill_seconds)
            sizes[name].append(len(pickle.dumps(model)) / 1000)
            errors[name][day] = abs(filled[dead][-24:] - today[dead]).mean() / spreads[dead]

    by_day = pd.DataFrame(errors)
    rows = []
    for name in METHODS:
        every_day = by_day[name].mean(skipna=False)
        sampled = by_day.dropna()[name].mean()
        rows.append([name, every_day, sampled, np.mean(seconds[name]), max(sizes[name])])
    return rows


def daily(options: Namespace) -> None:
    if options.quick:
        rows = day_by_day(pd.DataFrame(simulated_sensors()), history=9, refit_every=2)
    elif (readings := outside(options, "etth1")) is not None:
        rows = day_by_day(pd.DataFrame(readings[: 24 * (HISTORY + 365)]), HISTORY, REFIT_EVERY)
    else:
        return
    header = [
        "Method",
        "Error",
        "Error on the refit's days",
        "Seconds a day",
        "Largest pickle (kB)",
    ]
    publish(options, "docs/benchmarks.md", "daily", table(header, rows))


if __name__ == "__main__":
    run(__doc__, [daily])
