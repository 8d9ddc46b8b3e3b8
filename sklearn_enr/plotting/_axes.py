"""Axes and their ticks. Matplotlib is imported only once something is drawn."""

from typing import Any

import numpy as np

from .._typing import Array

_MOST_TICK_LABELS = 16

VERBATIM = {"parse_math": False, "usetex": False}
"""The style of the caller's own text, in which two dollar signs do not enclose a formula."""


def make_axes(given: Any, count: int, width: float = 4.2) -> Array:
    """Return the caller's `count` axes, or a row of new ones."""
    if given is not None:
        axes = np.ravel(given)
        if len(axes) != count:
            raise ValueError(f"This plot needs {count} axes; got {len(axes)}.")
        return axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as missing:
        raise ImportError("Plotting needs Matplotlib: pip install matplotlib.") from missing
    size = width * count, 3.6
    return plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]


def plain_log_ticks(axis: Any, values: Array) -> None:
    """Label a logarithmic axis with ordinary numbers, unless it spans many powers of ten."""
    from matplotlib import ticker

    if values.max() < 1000 * values.min():
        narrow = values.max() < 5 * values.min()
        axis.set_major_locator(
            ticker.MaxNLocator(5) if narrow else ticker.LogLocator(subs=(1, 2, 5))
        )
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def named_positions(ax: Any, labels: Array) -> Array:
    """Space places evenly on the x axis, with as many of their labels as can be read."""
    positions = np.arange(len(labels))
    step = -(-len(labels) // _MOST_TICK_LABELS)
    texts = map(str, labels[::step])
    ax.set_xticks(positions[::step], texts, rotation=60, ha="right", **VERBATIM)
    return positions


def label_positions(ax: Any, labels: Array) -> Array:
    """Return where a series' points go on the x axis, and give that axis ticks to suit."""
    from matplotlib import dates

    if labels.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return labels
    if labels.dtype.kind in "iuf":
        ax.locator_params("x", integer=labels.dtype.kind != "f")
        return labels
    return named_positions(ax, labels)
