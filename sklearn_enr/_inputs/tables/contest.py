"""Which reading of a table lets its values be predicted best.

Each observed value is left out in turn, and predicted by a linear regression on a few things that
any fit could use: the rest of its row, its neighbours in its series, its group's mean, and the
other series at its step. This costs a sort for each reading, where a fit would take seconds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from ..._filling.categories import Timeline
from ..._typing import Array
from ..labels.keys import Key
from ..labels.stamps import as_seconds
from .identify import series_of

# A reading must save this share of the error of independent rows.
_GAIN = 0.1
# A later reading must save this share of the error of an earlier one.
FURTHER_GAIN = 0.03
_RIDGE = 0.02
MOST_COLUMNS = 12
FEWEST_VALUES = 20


class Values(NamedTuple):
    """A table's values, column by column, with NaN in the gaps."""

    ranks: Array
    """The centred ranks are used, so that a few large places or outliers do not decide."""
    residuals: Array
    """What the rest of each row leaves unexplained."""

    @classmethod
    def of(cls, table: Array) -> "Values":
        table = table[:, (~np.isnan(table)).sum(axis=0) >= FEWEST_VALUES][:, :MOST_COLUMNS]
        gaps = np.isnan(table)
        ranks = rankdata(table, axis=0, nan_policy="omit") / (~gaps).sum(axis=0) - 0.5
        return cls.of_ranks(ranks.T)

    @classmethod
    def of_ranks(cls, ranks: Array) -> "Values":
        gaps = np.isnan(ranks.T)
        known = np.nan_to_num(ranks.T)
        ridge = 1e-3 * np.eye(len(ranks))
        for _ in range(3):
            precision = np.linalg.inv(known.T @ known / len(known) + ridge)
            residuals = known @ precision / precision.diagonal()
            known = np.where(gaps, known - residuals / 2, known)
        return cls(ranks, np.where(gaps, np.nan, residuals).T)


def mean_of_others(values: Array, groups: Array) -> Array:
    """Return the mean of the rest of each row's group, drawn towards zero as by one more value."""
    seen = ~np.isnan(values)
    values = np.nan_to_num(values)
    totals = np.bincount(groups, values)[groups] - values
    return totals / (np.bincount(groups, seen)[groups] - seen + 1)


def _interpolated(values: Array, sides: Sequence[tuple[Array, Array]]) -> Array:
    """Interpolate each row from the nearest other row on each side, and its distance."""
    total = np.zeros(len(values))
    weight = np.full(len(values), 1e-300)
    for rows, distances in sides:
        nearness = 1 / np.maximum(distances, 1e-9)
        total += nearness * np.nan_to_num(values[rows])
        weight += nearness
    return total / weight


def _mean_of_adjacent(values: Array, codes: Array) -> Array:
    """Return the mean of the rows whose code is one or two above or below each row's own."""
    window = np.array([1, 1, 0, 1, 1])
    totals = np.convolve(np.bincount(codes, np.nan_to_num(values)), window)[2:]
    counts = np.convolve(np.bincount(codes, ~np.isnan(values)), window)[2:]
    return (totals / (counts + 1))[codes]


def errors_by_column(
    values: Values,
    timeline: Timeline | None = None,
    groups: Array | None = None,
    ranked: Array | None = None,
) -> Array:
    """Return each column's mean absolute error, when its values are left out one by one.

    A value may draw on its neighbours in a `timeline`, on the rest of its group, and on the rows
    whose codes in `ranked` are near its own.
    """
    if timeline is not None:
        moments = np.unique(timeline.steps, return_inverse=True)[1]
        if groups is None:
            groups = timeline.series
    errors = []
    for ranks, residuals in zip(values.ranks, values.residuals, strict=True):
        seen = ~np.isnan(ranks)
        sides = [] if timeline is None else list(timeline.nearest(seen))
        columns = [np.ones(len(ranks)), ranks - residuals]
        means = []
        for own in (ranks, residuals):
            if ranked is not None:
                means.append(_mean_of_adjacent(own, ranked))
            if groups is not None:
                level = mean_of_others(own, groups)
                means.append(level)
            if timeline is not None:
                columns.append(_interpolated(own, sides))
                means.append(mean_of_others(own - level, moments))
        design = np.transpose([*columns, *means])[seen]
        # A mean that leaves a value out falls a little as that value rises. Without a ridge, a huge
        # negative coefficient would recover the value, and any few groups would seem to predict it.
        ridge = np.zeros(design.shape[1])
        ridge[len(columns) :] = _RIDGE * np.sum(ranks[seen] ** 2)
        gram = design.T @ design + np.diag(ridge)
        fitted = design @ np.linalg.lstsq(gram, design.T @ ranks[seen], rcond=None)[0]
        errors.append(abs(ranks[seen] - fitted).mean())
    return np.array(errors) + 1e-9


def _error(values: Values, timeline: Timeline) -> float:
    return float(errors_by_column(values, timeline).mean())


def timeline_of_keys(keys: Sequence[Key]) -> Timeline:
    """Order the rows by the last of the `keys`, in a series for each combination of the others."""
    *places, time = keys
    steps = time.codes.astype(float)
    if time.stamps is not None:
        steps = as_seconds(time.stamps.times - time.stamps.times[0])[time.codes]
    return Timeline(series_of(places, len(steps)), steps)


def rows_as_given(n_rows: int) -> Timeline:
    return Timeline(np.zeros(n_rows, int), np.arange(n_rows, dtype=float))


def order_matters(values: Array, keys: Sequence[Key]) -> bool:
    """Whether the last key's own order predicts clearly better than a random one."""
    prepared = Values.of(values)
    if not len(prepared.ranks):
        return False
    *places, time = keys
    codes = np.random.default_rng(0).permutation(len(time.labels))[time.codes]
    shuffled = timeline_of_keys([*places, time._replace(codes=codes)])
    return _error(prepared, timeline_of_keys(keys)) < (1 - _GAIN) * _error(prepared, shuffled)


def try_readings(
    values: Array, readings: Sequence[Sequence[Key]], needs_time: bool
) -> tuple[int | None, list[dict[str, Any]]]:
    """Return the position of the best reading, or None, and each one's line for a report.

    They are compared with the rows as they come. If other parameters `needs_time`, one is taken.
    """
    prepared = Values.of(values)
    if not len(prepared.ranks):
        return (0 if needs_time else None), []
    flat = _error(prepared, rows_as_given(len(values)))
    ratios = [_error(prepared, timeline_of_keys(keys)) / flat for keys in readings]
    best = None
    to_beat = np.inf if needs_time else 1 - _GAIN
    for place, ratio in enumerate(ratios):
        if ratio < to_beat:
            best = place
            to_beat = (1 - FURTHER_GAIN) * ratio
    return best, [{"error_ratio": ratio, "kept": k == best} for k, ratio in enumerate(ratios)]
