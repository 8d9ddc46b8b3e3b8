"""The picture of a scan over ranks."""

from typing import Any

import numpy as np

from .._ranks.rule import CONSISTENT, STABLE
from .._ranks.scan import RankScan
from .._typing import Array
from ._axes import make_axes


def plot_rank_scan(scan: RankScan, *, axes: Any = None) -> Array:
    """Plot each column of a scan's table against the rank, with the suggestion circled.

    Dotted lines mark the least core consistency and stability that raise no doubt. A core
    consistency below zero is drawn at zero, as a triangle.

    Parameters
    ----------
    scan : RankScan
        The result of `scan_ranks`.
    axes : array of four Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
        The four panels.

    Examples
    --------
    >>> from sklearn_enr import datasets, plotting, scan_ranks
    >>> X, _ = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
    >>> [ax.get_ylabel() for ax in plotting.plot_rank_scan(scan_ranks(X, random_state=0))]
    ['explained', 'validation error', 'core consistency', 'stability']
    """
    if not isinstance(scan, RankScan):
        raise ValueError(f"scan must be the result of scan_ranks(X); got {type(scan).__name__}.")
    columns = dict(scan.table)
    ranks = columns.pop("rank")
    consistency = columns["core_consistency"]
    columns["core_consistency"] = np.maximum(consistency, 0)
    chosen = ranks == scan.rank
    axes = make_axes(axes, len(columns), width=3)
    verdict = "suggested" if scan.reliable else "suggested, not reliable"
    for ax, (name, column) in zip(axes, columns.items(), strict=True):
        ax.plot(ranks, column, "o-", ms=4)
        ax.plot(ranks[chosen], column[chosen], "ko", ms=11, mfc="none", label=verdict)
        ax.set(xlabel="rank", ylabel=name.replace("_", " "), xlim=(ranks[0] - 0.5, ranks[-1] + 0.5))
        ax.locator_params("x", integer=True, min_n_ticks=1)
    first, _, core, stability = axes
    core.plot(ranks[consistency < 0], 0 * ranks[consistency < 0], "C0v", ms=9)
    for ax, level, top in ((core, CONSISTENT, 100), (stability, STABLE, 1)):
        ax.axhline(level, color="grey", ls=":")
        ax.set_ylim(-0.05 * top, 1.05 * top)
    if np.isnan(consistency).all():
        core.set_title("does not apply to a matrix", size="medium")
    first.legend(loc="lower right")
    return axes
