"""The length of the gap in which each hidden cell lies."""

import numpy as np

from .._typing import Array
from .._warnings import warn
from .cells import Cells


def gap_lengths(cells: Cells, hidden: Array) -> Array:
    """Count the steps between the readings on either side of each `hidden` cell.

    Real gaps and absent dates that adjoin the cell count too, as a method must bridge them all.
    """
    if cells.modes.time is None:
        return np.ones(np.count_nonzero(hidden), int)
    n_steps = cells.source.shape[cells.modes.time]
    steps = cells.steps[hidden]

    # A gap at either end of a series reaches as far as the caller has cells for that series.
    given = np.sort(cells.steps, axis=None)
    start = steps - steps % n_steps
    first = given[np.searchsorted(given, start)]
    last = given[np.searchsorted(given, start + n_steps) - 1]

    shown = np.sort(cells.steps[cells.observed & ~hidden])
    shown = np.concatenate([[-1], shown, [given[-1] + 1]])
    following = np.searchsorted(shown, steps)
    before = np.maximum(shown[following - 1], first - 1)
    after = np.minimum(shown[following], last + 1)
    return after - before - 1


def warn_if_too_short(cells: Cells, hidden_lengths: Array) -> None:
    """Warn if the typical real gap is more than twice as long as the typical hidden one."""
    if not cells.gaps.any():
        return
    real = np.median(gap_lengths(cells, cells.gaps))
    hidden = np.median(hidden_lengths)
    if real > 2 * hidden:
        warn(
            f"A typical missing cell of X lies in a gap of {real:.0f} steps, but a typical hidden "
            f"one in a gap of only {hidden:.0f}, since X is too small to copy such gaps whole. "
            "The real errors may be larger than those reported."
        )


def length_classes(lengths: Array) -> Array:
    """Round each length up to a power of two."""
    return 2 ** np.ceil(np.log2(lengths)).astype(int)
