"""Whether a table's rows come in groups, and whether a group's rows are visits in some order."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._filling.categories import Timeline
from ..._typing import Array
from ..labels.keys import Key
from .columns import TableColumn
from .contest import (
    FEWEST_VALUES,
    FURTHER_GAIN,
    MOST_COLUMNS,
    Values,
    errors_by_column,
    mean_of_others,
    order_matters,
    rows_as_given,
    timeline_of_keys,
)
from .identify import key_of_places, series_of
from .names import names_a_time, names_an_identifier
from .readings import SLIPS, Reading, holds_labels, names_of, possible_places
from .visits import propose_visits

# Fewer groups than this are only the levels of a category.
_FEWEST_GROUPS = 4
# Only the most promising columns get a trial as groups, and only the first as their time.
_MOST_TRIALS = 3
# The error of a column with no gap counts for this much of that of a column that is to be filled.
_WEIGHT_OF_COMPLETE = 0.25
# Rows are unlike if their squared difference is over this share of that of any two rows.
_UNLIKE = 0.5
# A correlation is real if it is this many standard errors from zero.
_BEYOND_CHANCE = 3


class Found(NamedTuple):
    """How a table is to be read: as series, as rows in `groups`, or as neither."""

    reading: Reading | None = None
    groups: Sequence[Key] = ()
    in_order: bool = False
    """Whether the rows in those groups also follow on from each other, as they were given."""
    is_ranked: bool = False
    """Whether the groups' labels are numbers whose size informs the values, as a year's does."""
    unused: Sequence[Key] = ()
    """The named keys that only number the rows in those groups."""
    tried: Sequence[dict[str, Any]] = ()


@dataclass(frozen=True)
class JudgedColumns:
    """The columns of numbers on which readings are judged, those with gaps first."""

    values: Values
    positions: Array
    weights: Array

    @classmethod
    def of(cls, table: Array, positions: Sequence[int | None]) -> "JudgedColumns":
        counts = (~np.isnan(table)).sum(axis=0)
        is_complete = counts == len(table)
        order = np.argsort(is_complete, kind="stable")
        order = order[counts[order] >= FEWEST_VALUES][:MOST_COLUMNS]
        weights = np.where(is_complete[order], _WEIGHT_OF_COMPLETE, 1)
        return cls(Values.of(table[:, order]), np.array(positions)[order], weights)

    def _are_among(self, sources: Sequence[TableColumn]) -> Array:
        positions = {position for source in sources for position in source.positions}
        return np.array([position in positions for position in self.positions], bool)

    def unscored(self, sources: Sequence[TableColumn]) -> "JudgedColumns":
        """Return a copy in which these `sources` predict other columns, but are not predicted."""
        return JudgedColumns(self.values, self.positions, self.weights * ~self._are_among(sources))

    def without(self, sources: Sequence[TableColumn]) -> "JudgedColumns":
        kept = ~self._are_among(sources)
        if kept.all():
            return self
        values = Values.of_ranks(self.values.ranks[kept])
        return JudgedColumns(values, self.positions[kept], self.weights[kept])

    def error(
        self,
        timeline: Timeline | None = None,
        groups: Array | None = None,
        ranked: Array | None = None,
    ) -> float:
        """Return the error of a reading, which is 1 if there is nothing to judge it on."""
        if not self.weights.any():
            return 1.0
        errors = errors_by_column(self.values, timeline, groups, ranked)
        return float(np.average(errors, weights=self.weights))

    def has_a_trait(self, key: Key) -> bool:
        """Whether some column differs between the groups of a `key`, but within none."""
        for ranks in self.values.ranks:
            seen = ~np.isnan(ranks)
            levels = np.zeros(len(key.labels))
            levels[key.codes[seen]] = ranks[seen]
            if np.ptp(ranks[seen]) and (levels[key.codes[seen]] == ranks[seen]).all():
                return True
        return False

    def promise(self, key: Key) -> float:
        """Return roughly what share of the residuals' variance the groups of a `key` explain."""
        shares = []
        for residuals in self.values.residuals:
            others = mean_of_others(residuals, key.codes) * ~np.isnan(residuals)
            own = np.nan_to_num(residuals)
            shares.append(max(own @ others, 0) ** 2 / ((own @ own) * (others @ others) + 1e-12))
        return float(np.mean(self.unscored([key.source]).weights * shares))


def possible_groups(sources: Sequence[TableColumn]) -> list[Key]:
    """Return the columns of labels, whole numbers or dates that have several rows for a label."""
    keys = possible_places(sources)
    for source in sources:
        if source.kind == "other" and source.absent.mean() <= SLIPS:
            with suppress(TypeError, ValueError):  # The items cannot be labels.
                keys.append(key_of_places(source))
    possible = []
    for key in keys:
        # A number with gaps is one to be filled.
        is_to_be_filled = not holds_labels(key) and key.source.absent.any()
        if _FEWEST_GROUPS <= len(key.labels) <= len(key.codes) / 2 and not is_to_be_filled:
            possible.append(key)
    return possible


def _ratio_of_groups(columns: JudgedColumns, key: Key) -> float:
    """Return the error with the groups of a `key`, over that with independent rows.

    The groups of a number must add to what its size says, or any measurement would make them.
    """
    if holds_labels(key):
        columns = columns.without([key.source])
        return columns.error(groups=key.codes) / columns.error()
    columns = columns.unscored([key.source])
    return columns.error(groups=key.codes, ranked=key.codes) / columns.error(ranked=key.codes)


def _is_ranked(columns: JudgedColumns, key: Key) -> bool:
    """Whether the groups' means in some column follow their numbers, or their neighbours."""
    if holds_labels(key):
        return False
    if names_a_time(key.name):
        return True
    for ranks in columns.without([key.source]).values.ranks:
        counts = np.bincount(key.codes, ~np.isnan(ranks))
        means = np.bincount(key.codes, np.nan_to_num(ranks))[counts > 0] / counts[counts > 0]
        means -= means.mean()
        trend = np.arange(len(means)) - (len(means) - 1) / 2
        chance = _BEYOND_CHANCE * np.linalg.norm(means) / np.sqrt(len(means))
        follows_the_trend = abs(means @ trend) > chance * np.linalg.norm(trend)
        if follows_the_trend or means[1:] @ means[:-1] > chance * np.linalg.norm(means):
            return True
    return False


def _best_groups(columns: JudgedColumns, possible: Sequence[Key]) -> tuple[Key, float] | None:
    """Return the key whose groups predict best, and their ratio of errors, if they clearly help."""
    keys = sorted(possible, key=lambda key: -columns.promise(key))
    best = None
    to_beat = 1.0
    # A number must clearly beat a label, since it may only be a trait of that label's groups.
    for key in sorted(keys[:_MOST_TRIALS], key=lambda key: not holds_labels(key)):
        ratio = _ratio_of_groups(columns, key)
        # A few large groups are also the levels of a category, which other fillers know of.
        if ratio < min(to_beat, 1 - FURTHER_GAIN - 1 / len(key.labels)):
            best = key, ratio
            to_beat = (1 - FURTHER_GAIN) * ratio
    return best


def _line(reading: str, ratio: float, kept: bool) -> dict[str, Any]:
    return {"reading": reading, "error_ratio": ratio, "kept": kept}


def _best_visits(
    columns: JudgedColumns, sources: Sequence[TableColumn], key: Key, order: Timeline
) -> tuple[Reading, float] | None:
    """Return the best series for the groups of a `key`, and its error over that of the groups.

    It must be no worse than the rows are in their present `order`.
    """
    proposals = list(islice(propose_visits(sources, [key]), _MOST_TRIALS))
    if not proposals:
        return None
    columns = columns.unscored([visits.reading.time for visits in proposals])
    as_groups = columns.error(groups=key.codes)
    to_beat = (1 - FURTHER_GAIN) * columns.error(order)
    best = None
    for reading, is_surely_time in sorted(proposals, key=lambda visits: not visits.is_surely_time):
        keys = reading.keys
        error = columns.error(timeline_of_keys(keys))
        # Two visits predict each other alike in either order.
        needs_no_proof = is_surely_time or len(keys[-1].labels) == 2
        # Times that all groups share were planned. They win a tie, since a draw must respect them.
        is_planned = needs_no_proof and not reading.by_visit
        margin = -FURTHER_GAIN if is_planned else FURTHER_GAIN
        if error >= min(to_beat, (1 - margin) * as_groups):
            continue
        if needs_no_proof or order_matters(columns.without([reading.time]).values.ranks.T, keys):
            best = reading, error / as_groups
            to_beat = (1 - FURTHER_GAIN) * error
    return best


def describe_groups(names: Sequence[str]) -> str:
    return f"rows in groups by {' and '.join(names)}"


def rows_follow_on(
    columns: JudgedColumns, keys: Sequence[Key], order: Timeline | None = None
) -> bool:
    """Whether the `order` of the rows, by default as given, says more than their groups do."""
    groups = series_of(keys, len(keys[0].codes))
    columns = columns.without([key.source for key in keys])
    in_order = columns.error(order or rows_as_given(len(groups)), groups)
    return in_order < (1 - FURTHER_GAIN) * columns.error(groups=groups)


def only_share_dates(columns: JudgedColumns, series: Reading) -> bool:
    """Whether a series is only records that share their dates, as bookings do.

    Its dates then have various numbers of rows, and the last row of one says little about the first
    of the next. That does not hold of a log with coarse stamps, or of several series in turn.
    """
    codes = series.keys[0].codes
    counts = np.bincount(codes)
    if np.median(counts) < 2 or np.mean(counts == np.median(counts)) > 1 - SLIPS:
        return False
    ranks = columns.without([series.time]).values.ranks[:, np.argsort(codes, kind="stable")]
    firsts = np.cumsum(counts)[:-1]
    ratios = []
    for column in ranks:
        jumps = (column[firsts] - column[firsts - 1]) ** 2
        if np.isfinite(jumps).any() and np.nanvar(column):
            ratios.append(np.nanmean(jumps) / (2 * np.nanvar(column)))
    return bool(ratios) and np.median(ratios) > _UNLIKE


def find_groups(
    columns: JudgedColumns,
    possible: Sequence[Key],
    sources: Sequence[TableColumn],
    series: Reading | None,
) -> Found:
    """Try the `possible` groups in a table that is one `series` or independent rows.

    Their times are looked for among the `sources`.
    """
    best = _best_groups(columns, possible) if len(columns.weights) else None
    if best is None:
        return Found(series)
    key, ratio = best
    title = describe_groups(names_of([key]))
    is_ranked = _is_ranked(columns, key)
    columns = columns.without([key.source])
    order = rows_as_given(len(key.codes))
    if series is not None:
        order = timeline_of_keys(series.keys)
        columns = columns.unscored([series.time])

    visits = _best_visits(columns, sources, key, order)
    if visits is not None:
        reading, further_ratio = visits
        tried = [_line(title, ratio, False), _line(reading.describe(), ratio * further_ratio, True)]
        return Found(reading, tried=tried)

    in_order = rows_follow_on(columns, [key], order)
    if in_order:
        # The neighbours in a series often share a label too, such as that of their month.
        adds = columns.error(order, key.codes) < (1 - FURTHER_GAIN) * columns.error(order)
        is_evident = names_an_identifier(key.name) or columns.has_a_trait(key)
        if series is not None or not (adds or is_evident):
            return Found(series)
    return Found(None, [key], in_order, is_ranked, tried=[_line(title, ratio, True)])
