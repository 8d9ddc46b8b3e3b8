"""From a scan's table to a suggested rank, and to the reasons for doubting it."""

import numpy as np

from .._typing import Array

Table = dict[str, Array]

# Below this core consistency, the components' mixtures rival the components.
CONSISTENT = 50.0
# A smaller share of the sum of squares is usually a flaw of the instrument, and not a source.
_LEAST_GAIN = 1e-3
# Refits that match less well than this have found other components.
STABLE = 0.9
# Two components whose cosine is below this mostly cancel.
_DEGENERATE = -0.8
# Validation errors within this ratio are level.
_LEVEL = 1.01


def _gains(table: Table) -> Array:
    return np.diff(table["explained"], prepend=0) / np.diff(table["rank"], prepend=0)


def _past_best(table: Table) -> Array:
    return table["rank"] > table["rank"][np.argmin(table["validation_error"])]


def useful(table: Table) -> Array:
    """The rows that pass every test but that of core consistency."""
    return ~_past_best(table) & (_gains(table) >= _LEAST_GAIN)


def _failures(table: Table) -> dict[str, Array]:
    """For each test, the rows that fail it. A core consistency of NaN fails nothing."""
    errors, ranks = table["validation_error"], table["rank"]
    # Noise lowers the core consistency of many or similar components, even true ones. So it is
    # waived for a stable model that higher ranks were tried on, and left nothing for them to find.
    complete = (errors <= _LEVEL * errors.min()) & (ranks < ranks[-1])
    waived = complete & (table["stability"] >= STABLE)
    inconsistent = (table["core_consistency"] < CONSISTENT) & ~waived
    return {
        "it predicts no better": _past_best(table),
        f"its core consistency is under {CONSISTENT:g}": inconsistent,
        f"it explains under {_LEAST_GAIN:.1%} more a component": _gains(table) < _LEAST_GAIN,
    }


def suggested_row(table: Table) -> int:
    """The last row that passes every test, or else the first.

    A failure lower down does not count: too few components may each be a blend of several.
    """
    return int(np.flatnonzero(~np.any(list(_failures(table).values()), axis=0)).max(initial=0))


def doubts(table: Table, row: int, consistency: float, cosines: Array) -> list[str]:
    """What speaks against that row, whose best fit has this core consistency.

    `cosines` has, for every row, the lowest cosine between two components.
    """
    rank, errors, stability = table["rank"][row], table["validation_error"], table["stability"]
    failures, notes = _failures(table), []

    def reasons(row: int) -> str:
        return " and ".join(reason for reason, failed in failures.items() if failed[row])

    if errors.min() >= 1:
        notes.append("No rank predicts held-out entries better than zero does: X may be noise.")
    if reasons(row):
        notes.append(f"No rank passes. Rank {rank} is the lowest scanned, and {reasons(row)}.")
    elif table["core_consistency"][row] < CONSISTENT:
        notes.append(
            f"The diagnostics disagree: rank {rank} is stable and more components gain nothing, "
            "but its core consistency is low. That is usual with many or similar components."
        )
    elif consistency < CONSISTENT:
        notes.append(
            f"The starts disagree: one at rank {rank} is consistent, but the one that fits best, "
            f"which is the estimator, has core consistency {consistency:.0f}. Look for outliers."
        )
    if row == 0 and rank > 1:
        notes.append(f"No rank below {rank} was fitted, so fewer components may do as well.")
    if row == len(errors) - 1:
        notes.append(f"No rank above {rank} was fitted, so the scan does not rule one out.")
    rivals = (table["rank"] > rank) & (errors < errors[row]) & (stability >= STABLE)
    if rivals.any():
        rival = int(rivals.argmax())
        notes.append(
            f"The diagnostics disagree: rank {table['rank'][rival]} predicts better and is "
            f"stable, but {reasons(rival)}. Compare its components."
        )
    if stability[row] < STABLE:
        notes.append(
            f"The diagnostics disagree: rank {rank} has stability {stability[row]:.2f}, so "
            "refits find other components. Be wary of naming them."
        )
    if degenerate := table["rank"][cosines < _DEGENERATE].tolist():
        notes.append(
            f"At rank {', '.join(map(str, degenerate))}, components are degenerate: two mostly "
            "cancel, and mean nothing apart. Use fewer, or nonnegative=True."
        )
    return notes
