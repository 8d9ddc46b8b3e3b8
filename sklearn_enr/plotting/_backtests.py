"""The picture of a backtest."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from .._checks import check_choice
from .._inputs.labels.naming import list_labels
from .._inputs.libraries import columns_of
from .._typing import Array
from ._axes import VERBATIM, make_axes

_METRICS = {
    "mae": "mean absolute error",
    "rmse": "root mean squared error",
    "bias": "bias",
    "coverage": "coverage",
}
_PANELS_IN_A_ROW = 4
_MOST_PANELS = 24
# The markers tell methods apart once the ten colours have been used.
_MARKERS = "osD^vPX"


def plot_backtest(
    report: Any, metric: str = "mae", *, variables: Sequence[Any] | None = None, axes: Any = None
) -> Array:
    """Plot each method's error against the length of the gap, in one panel a variable.

    Parameters
    ----------
    report : dict or DataFrame
        The result of `backtest`, or some of its rows.
    metric : {"mae", "rmse", "bias", "coverage"}, default="mae"
        The column to draw.
    variables : list, optional
        The labels of the variables to draw. The default is all of them, if there are at most 24.
    axes : array of Axes, optional
        One for each variable.

    Returns
    -------
    ndarray of Axes
        The panels.

    Examples
    --------
    >>> from sklearn.impute import KNNImputer, SimpleImputer
    >>> from sklearn_enr import backtest, datasets, plotting
    >>> X, _ = datasets.make_completion((100, 3), rank=1, missing_rate=0.2, random_state=0)
    >>> report = backtest(X, {"mean": SimpleImputer(), "neighbours": KNNImputer()}, random_state=0)
    >>> [ax.get_title() for ax in plotting.plot_backtest(report)]
    ['0', '1', '2']
    """
    check_choice("metric", metric, _METRICS)
    lines = _lines(report, metric)
    variables = _variables_to_draw(list(lines), variables, axes is not None)
    methods = dict.fromkeys(method for panel in lines.values() for method in panel)
    styles = {
        method: {"color": f"C{place}", "marker": marker}
        for place, (method, marker) in enumerate(zip(methods, cycle(_MARKERS)))
    }

    axes = make_axes(axes, len(variables), most_columns=_PANELS_IN_A_ROW)
    handles = {}
    for ax, variable in zip(axes, variables, strict=True):
        for method, points in lines[variable].items():
            gaps, figures = np.transpose(sorted(points))
            (line,) = ax.plot(gaps, figures, ms=4, label=str(method), **styles[method])
            if not np.isnan(figures).all():
                handles[method] = line
        ticks = sorted({gap for points in lines[variable].values() for gap, _ in points})
        _label_panel(ax, variable, metric, ticks)

    top_right = axes[:_PANELS_IN_A_ROW][-1]
    names = map(str, handles)
    legend = top_right.legend(handles.values(), names, loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set(**VERBATIM)
    return axes


def _lines(report: Any, metric: str) -> dict[Any, dict[Any, list[tuple[int, float]]]]:
    """Sort the points of a report by variable, and then by method."""
    needed = ["variable", "method", "gap", metric]
    names = list(report) if isinstance(report, dict) else columns_of(report) or []
    if not set(needed) <= set(names) or not len(report["gap"]):
        raise ValueError(
            f"report must be a result of backtest, with the columns {needed} and at least one row."
        )
    lines: dict[Any, dict[Any, list[tuple[int, float]]]] = {}
    columns = [np.asarray(report[name]).tolist() for name in needed]
    for variable, method, gap, figure in zip(*columns, strict=True):
        lines.setdefault(variable, {}).setdefault(method, []).append((gap, figure))
    return lines


def _variables_to_draw(known: list[Any], asked: Any, has_axes: bool) -> list[Any]:
    if asked is None:
        if len(known) > _MOST_PANELS and not has_axes:
            raise ValueError(
                f"The report has {len(known)} variables, which are too many panels to read. "
                f"Choose some, as with variables={list_labels(known[:3])}."
            )
        return known
    wanted = [] if isinstance(asked, str) or not np.iterable(asked) else list(asked)
    if not wanted or any(variable not in known for variable in wanted):
        raise ValueError(
            f"variables must be a list of some of {list_labels(known)}; got {asked!r}."
        )
    return wanted


def _label_panel(ax: Any, variable: Any, metric: str, gaps: list[int]) -> None:
    ax.set_xscale("log", base=2)
    ax.set_xticks(gaps, [f"{gap:.0f}" for gap in gaps])
    ax.minorticks_off()
    ax.set(xlabel="gaps of up to so many steps", ylabel=_METRICS[metric])
    ax.set_title(str(variable), **VERBATIM)
    if metric == "bias":
        ax.axhline(0, color="grey", ls=":")
    elif metric == "coverage":
        ax.set_ylim(0, 1.05)
    else:
        # The margin above the largest error is measured from zero too.
        ax.update_datalim([(1, 0)], updatex=False)
        ax.autoscale_view(scalex=False)
        ax.set_ylim(bottom=0)
