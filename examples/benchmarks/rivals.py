"""The methods that a user would otherwise fill a real case with.

Each returns the filled tensor, or None where it would take too long.
"""

import signal
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from typing import Any

import numpy as np
from cases import Case
from common import timed
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import Ridge

Fill = Callable[[np.ndarray], np.ndarray | None]
WIDEST, MOST_SERIES = 150, 10
MOST_SECONDS = 20


def on_table(fill: Fill, X: np.ndarray, rows: tuple[int, ...]) -> np.ndarray | None:
    """Apply `fill` to standardized columns, with the axes `rows` joined into rows.

    Empty columns get the mean of their slice of the last axis.
    """
    front = range(len(rows))
    moved = np.moveaxis(X, rows, front)
    columns = moved.reshape(np.prod(moved.shape[: len(rows)]), -1).copy()
    used = ~np.isnan(columns).all(axis=0)
    centres, scales = np.nanmean(columns[:, used], 0), np.nanstd(columns[:, used], 0)
    scales[scales == 0] = 1
    if (filled := fill((columns[:, used] - centres) / scales)) is None:
        return None
    columns[:, used] = filled * scales + centres
    result = np.moveaxis(columns.reshape(moved.shape), front, rows)
    means = np.nan_to_num(np.nanmean(X.reshape(-1, X.shape[-1]), 0), nan=np.nanmean(X))
    return np.where(np.isnan(result), means, result)


def interpolate(columns: np.ndarray) -> np.ndarray:
    steps = np.arange(len(columns))
    pairs = zip(columns.T, ~np.isnan(columns.T), strict=True)
    return np.transpose([np.interp(steps, steps[seen], column[seen]) for column, seen in pairs])


def nearest_rows(columns: np.ndarray) -> np.ndarray | None:
    too_slow = len(columns) > 4000
    return None if too_slow else KNNImputer().fit_transform(columns)


def chained_regressions(columns: np.ndarray) -> np.ndarray | None:
    too_slow = columns.size * columns.shape[1] > 6e7
    return None if too_slow else IterativeImputer(Ridge(), max_iter=5).fit_transform(columns)


def qolmat_var(columns: np.ndarray) -> np.ndarray | None:
    """Qolmat's EM for a vector autoregression of order 1."""
    import pandas as pd
    from qolmat.imputations.imputers import ImputerEM

    imputer = ImputerEM(model="VAR", method="mle", p=1, max_iter_em=10, random_state=0)
    with redirect_stderr(StringIO()):  # Its progress bars.
        return imputer.fit_transform(pd.DataFrame(columns).rename(columns=str)).to_numpy()


def seasonal_decomposition(period: int, columns: np.ndarray) -> np.ndarray:
    """statsmodels' STL season, and straight lines through what it leaves. Twice, from lines."""
    from statsmodels.tsa.seasonal import STL

    filled, jumps = interpolate(columns), {"trend_jump": period // 8, "low_pass_jump": period // 8}
    for _ in range(2):
        seasons = np.transpose(
            [STL(c, period, seasonal=25, **jumps).fit().seasonal for c in filled.T]
        )
        filled = seasons + interpolate(columns - seasons)
    return filled


def with_period(case: Case) -> list[Callable[[], Any]]:
    fill = partial(seasonal_decomposition, case.period or 0)
    return [partial(on_table, fill, case.X, case.time)] if case.period else []


def along_each_axis(fill: Fill, case: Case) -> list[Callable[[], Any]]:
    axes = {case.time, *((axis,) for axis in range(case.X.ndim))}
    return [partial(on_table, fill, case.X, rows) for rows in sorted(axes)]


def as_features(fill: Fill, case: Case) -> list[Callable[[], Any]]:
    """A column for each series if they are few, and otherwise for each slice of a short axis."""
    shape, rows = case.X.shape, case.time
    if case.X.size > WIDEST * np.prod([shape[axis] for axis in rows]):
        rows = tuple(axis for axis in range(len(shape)) if axis != np.argmin(shape))
    return [partial(on_table, fill, case.X, rows)]


def as_series(fill: Fill, case: Case) -> list[Callable[[], Any]]:
    """Only where the series are few, since an autoregression on many takes minutes."""
    few = case.X.size <= MOST_SERIES * np.prod([case.X.shape[axis] for axis in case.time])
    return [partial(on_table, fill, case.X, case.time)] if few else []


# For a case, each gives the runs to try. The best against the truth counts.
RIVALS: dict[str, Callable[[Case], list[Callable[[], Any]]]] = {
    "Mean": partial(along_each_axis, np.nan_to_num),
    "Interpolation": partial(along_each_axis, interpolate),
    "STL": with_period,
    "KNNImputer": partial(as_features, nearest_rows),
    "IterativeImputer": partial(as_features, chained_regressions),
    "Qolmat": partial(as_series, qolmat_var),
}


def _give_up(*_: Any) -> None:
    raise TimeoutError


def best_run(name: str, case: Case) -> tuple[float, float]:
    """A rival's error and seconds: NaN if it is skipped, and infinite if it is stopped."""
    # Windows has no alarm, so there each run goes on to its end.
    alarm = getattr(signal, "alarm", lambda seconds: None)
    if hasattr(signal, "SIGALRM"):
        signal.signal(signal.SIGALRM, _give_up)
    try:
        alarm(MOST_SECONDS)
        results = [timed(attempt) for attempt in RIVALS[name](case)]
    except TimeoutError:
        return np.inf, np.inf
    finally:
        alarm(0)
    scores = [(case.error(filled), seconds) for filled, seconds in results if filled is not None]
    return min(scores, default=(np.nan, np.nan))
