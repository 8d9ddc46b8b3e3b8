"""From a scan's table to a suggested rank, and to the reasons for doubting it.

Beside its public columns, the table here has "cancellation", the lowest cosine between two
components; "penalized", which is True where the penalty was raised to stop them cancelling;
"noise_gain", the most that another component could explain if the residuals were noise; and
"alike", which is True where the components are too alike to have a core consistency.
"""

import numpy as np

from .._typing import Array

Table = dict[str, Array]

# Below this core consistency, the components' mixtures rival the components.
CONSISTENT = 50.0
# Refits that match less well than this have found other components.
STABLE = 0.9
# Two components whose cosine is below this mostly cancel.
DEGENERATE = -0.8
# A smaller share of the sum of squares is usually a flaw of the instrument, and not a source.
_LEAST_GAIN = 1e-3
# Validation errors within this ratio are level.
_LEVEL = 1.01
# A component predicts far better if it multiplies the validation error by no more than this.
_FAR_BETTER = 0.85
# Above this validation error, a model predicts under a tenth of the held-out sum of squares.
_PREDICTS_LITTLE = 0.95


def _gains(table: Table) -> Array:
    """Return the share of the sum of squares that each row gains for each component it adds."""
    return np.diff(table["explained"], prepend=0) / np.diff(table["rank"], prepend=0)


def _past_best(table: Table) -> Array:
    return table["rank"] > table["rank"][np.argmin(table["validation_error"])]


def _is_complete(table: Table) -> Array:
    """Mark the rows after which a higher rank was tried, and found only noise or a faint flaw."""
    errors = table["validation_error"]
    negligible = np.maximum(table["noise_gain"], _LEAST_GAIN)
    nothing_next = np.append(_gains(table)[1:] < negligible[:-1], False)
    return nothing_next & (errors <= _LEVEL * errors.min())


def _predicts_far_better(table: Table) -> Array:
    """Mark the rows whose added components each remove much of the validation error."""
    errors = table["validation_error"]
    # With no components, the relative error is 1.
    earlier = np.append(1, errors[:-1])
    return errors <= earlier * _FAR_BETTER ** np.diff(table["rank"], prepend=0)


def useful(table: Table) -> Array:
    """Mark the rows that predict and explain more than those below, whatever their components."""
    return ~_past_best(table) & (_gains(table) >= _LEAST_GAIN)


def _failures(table: Table) -> dict[str, Array]:
    """Mark the rows that fail each test. A core consistency of NaN fails nothing."""
    is_stable = table["stability"] >= STABLE
    # Noise lowers the core consistency of many or similar components, even true ones. So it is
    # waived for a stable model that leaves nothing to find.
    waived = is_stable & _is_complete(table)
    inconsistent = (table["core_consistency"] < CONSISTENT) & ~waived
    # Where it says nothing at all, the refits must speak for the components in its place.
    unproven = table["alike"] & ~waived & ~(is_stable & _predicts_far_better(table))
    return {
        "it predicts no better": _past_best(table),
        f"its core consistency is under {CONSISTENT:g}": inconsistent,
        "its components are alike, and the refits do not clearly support them": unproven,
        f"it explains under {_LEAST_GAIN:.1%} more a component": _gains(table) < _LEAST_GAIN,
        "it is degenerate": table["cancellation"] < DEGENERATE,
    }


def _reasons(table: Table, row: int) -> str:
    """Name the tests that a row fails. The text is empty if the row passes."""
    return " and ".join(reason for reason, failed in _failures(table).items() if failed[row])


def suggested_row(table: Table) -> int:
    """Return the last row that passes every test, or else the first.

    A failure lower down does not count: too few components may each be a blend of several.
    """
    fails = np.any(list(_failures(table).values()), axis=0)
    return int(np.flatnonzero(~fails).max(initial=0))


def is_reliable(table: Table, row: int) -> bool:
    """Say whether the row passes every test, is stable, and predicts more than a little."""
    is_stable = table["stability"][row] >= STABLE
    predicts = table["validation_error"][row] <= _PREDICTS_LITTLE
    return bool(is_stable and predicts and not _reasons(table, row))


def doubts(table: Table, row: int) -> list[str]:
    """List what speaks against the row."""
    return _own_doubts(table, row) + _other_ranks(table, row) + _degeneracies(table, row)


def _own_doubts(table: Table, row: int) -> list[str]:
    rank = table["rank"][row]
    errors = table["validation_error"]
    stability = table["stability"][row]
    reasons = _reasons(table, row)
    notes = []
    if errors.min() >= 1:
        notes.append("No rank predicts held-out entries better than zero does: X may be noise.")
    elif errors[row] > _PREDICTS_LITTLE:
        notes.append(f"Rank {rank} predicts little: its validation error is {errors[row]:.2f}.")
    if reasons:
        notes.append(f"No rank passes. Rank {rank} is returned, but {reasons}.")
    elif table["core_consistency"][row] < CONSISTENT:
        notes.append(
            f"The diagnostics disagree: rank {rank} is stable and more components gain nothing, "
            "but its core consistency is low. That is usual with many or similar components."
        )
    elif table["alike"][row]:
        notes.append(
            f"At rank {rank} the components are too alike for core consistency to test them, so "
            "the suggestion rests on their stability and their predictions."
        )
    if stability < STABLE:
        notes.append(
            f"The diagnostics disagree: rank {rank} has stability {stability:.2f}, so "
            "refits find other components. Be wary of naming them."
        )
    return notes


def _other_ranks(table: Table, row: int) -> list[str]:
    ranks = table["rank"]
    errors = table["validation_error"]
    rank = ranks[row]
    notes = []
    if row == 0 and rank > 1:
        notes.append(f"No rank below {rank} was fitted, so fewer components may do as well.")
    if row == len(ranks) - 1:
        notes.append(f"No rank above {rank} was fitted, so the scan does not rule one out.")
    rivals = (ranks > rank) & (errors < errors[row]) & (table["stability"] >= STABLE)
    if rivals.any():
        rival = int(rivals.argmax())
        notes.append(
            f"The diagnostics disagree: rank {ranks[rival]} predicts better and is "
            f"stable, but {_reasons(table, rival)}. Compare its components."
        )
    return notes


def _degeneracies(table: Table, row: int) -> list[str]:
    notes = []
    if table["penalized"][row]:
        notes.append(
            f"At rank {table['rank'][row]}, two components grew and cancelled, so the penalty was "
            "raised until they did not. Their shapes depend on it."
        )
    degenerate = table["rank"][table["cancellation"] < DEGENERATE]
    if len(degenerate):
        notes.append(
            f"At rank {', '.join(map(str, degenerate))}, components are degenerate: two mostly "
            "cancel, and mean nothing apart. Use fewer, or make some modes nonnegative."
        )
    return notes
