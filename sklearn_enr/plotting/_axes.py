"""Axes and their ticks. Matplotlib is imported only once something is drawn."""

import math
from typing import Any

import numpy as np

from .._typing import Array

_MOST_TICK_LABELS = 16

VERBATIM = {"parse_math": False, "usetex": False}
"""The style of the caller's own text, in which two dollar signs do not enclose a formula."""


def make_axes(given: Any, count: int, width: float = 4.2, most_columns: int | None = None) -> Array:
    """Return the caller's `count` axes, or new ones in rows of at most `most_columns`."""
    if given is not None:
        axes = np.ravel(given)
        if len(axes) != count:
            raise ValueError(f"This plot needs {count} axes; got {len(axes)}.")
        return axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as missing:
        raise ImportError("Plotting needs Matplotlib: pip install matplotlib.") from missing
    n_columns = min(count, most_columns or count)
    n_rows = math.ceil(count / n_columns)
    figure = plt.figure(figsize=(width * n_columns, 3.6 * n_rows), layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)])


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
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return labels
    if labels.dtype.kind in "iuf":
        ax.locator_params("x", integer=labels.dtype.kind != "f")
        return labels
    return named_positions(ax, labels)
