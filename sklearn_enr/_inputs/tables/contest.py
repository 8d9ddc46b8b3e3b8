"""Which reading of a table lets its values be predicted best.

Each observed value is left out in turn, and predicted by a linear regression on a few things that
any fit could use: the rest of its row, its neighbours in its series, that series' mean, and the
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
_FURTHER_GAIN = 0.03
_RIDGE = 0.02
_MOST_COLUMNS = 12
_FEWEST_VALUES = 20


class _Values(NamedTuple):
    """A table's values, column by column, with NaN in the gaps."""

    ranks: Array
    """The centred ranks are used, so that a few large places or outliers do not decide."""
    residuals: Array
    """What the rest of each row leaves unexplained."""

    @classmethod
    def of(cls, table: Array) -> "_Values":
        table = table[:, (~np.isnan(table)).sum(axis=0) >= _FEWEST_VALUES][:, :_MOST_COLUMNS]
        gaps = np.isnan(table)
        ranks = rankdata(table, axis=0, nan_policy="omit") / (~gaps).sum(axis=0) - 0.5
        known = np.nan_to_num(ranks)
        ridge = 1e-3 * np.eye(table.shape[1])
        for _ in range(3):
            precision = np.linalg.inv(known.T @ known / len(known) + ridge)
            residuals = known @ precision / precision.diagonal()
            known = np.where(gaps, known - residuals / 2, known)
        return cls(ranks.T, np.where(gaps, np.nan, residuals).T)


def _mean_of_others(values: Array, groups: Array) -> Array:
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


def _error(values: _Values, timeline: Timeline) -> float:
    """Return the mean absolute error of values that are left out, over the columns."""
    moments = np.unique(timeline.steps, return_inverse=True)[1]
    errors = []
    for ranks, residuals in zip(values.ranks, values.residuals, strict=True):
        seen = ~np.isnan(ranks)
        sides = list(timeline.nearest(seen))
        columns = [np.ones(len(ranks)), ranks - residuals]
        means = []
        for own in (ranks, residuals):
            level = _mean_of_others(own, timeline.series)
            columns.append(_interpolated(own, sides))
            means += [level, _mean_of_others(own - level, moments)]
        design = np.transpose([*columns, *means])[seen]
        # A mean that leaves a value out falls a little as that value rises. Without a ridge, a huge
        # negative coefficient would recover the value, and any few groups would seem to predict it.
        ridge = np.zeros(design.shape[1])
        ridge[len(columns) :] = _RIDGE * np.sum(ranks[seen] ** 2)
        gram = design.T @ design + np.diag(ridge)
        fitted = design @ np.linalg.lstsq(gram, design.T @ ranks[seen], rcond=None)[0]
        errors.append(abs(ranks[seen] - fitted).mean())
    return float(np.mean(errors)) + 1e-9


def _timeline(keys: Sequence[Key]) -> Timeline:
    *places, time = keys
    steps = time.codes.astype(float)
    if time.stamps is not None:
        steps = as_seconds(time.stamps.times - time.stamps.times[0])[time.codes]
    return Timeline(series_of(places, len(steps)), steps)


def order_matters(values: Array, keys: Sequence[Key]) -> bool:
    """Whether the last key's own order predicts clearly better than a random one."""
    prepared = _Values.of(values)
    if not len(prepared.ranks):
        return False
    *places, time = keys
    codes = np.random.default_rng(0).permutation(len(time.labels))[time.codes]
    shuffled = [*places, time._replace(codes=codes)]
    return _error(prepared, _timeline(keys)) < (1 - _GAIN) * _error(prepared, _timeline(shuffled))


def try_readings(
    values: Array, readings: Sequence[Sequence[Key]], needs_time: bool
) -> tuple[int | None, list[dict[str, Any]]]:
    """Return the position of the best reading, or None, and each one's line for a report.

    They are compared with the rows as they come. If other parameters `needs_time`, one is taken.
    """
    prepared = _Values.of(values)
    if not len(prepared.ranks):
        return (0 if needs_time else None), []
    n_rows = len(values)
    flat = _error(prepared, Timeline(np.zeros(n_rows, int), np.arange(n_rows, dtype=float)))
    ratios = [_error(prepared, _timeline(keys)) / flat for keys in readings]
    best = None
    to_beat = np.inf if needs_time else 1 - _GAIN
    for place, ratio in enumerate(ratios):
        if ratio < to_beat:
            best = place
            to_beat = (1 - _FURTHER_GAIN) * ratio
    return best, [{"error_ratio": ratio, "kept": k == best} for k, ratio in enumerate(ratios)]
