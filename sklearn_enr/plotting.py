"""Pictures of a fitted estimator. These need Matplotlib, the `plot` extra."""

from copy import copy
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._backend import NUMPY, move
from ._checks import check_integer, is_integer
from ._inputs.numbers import to_floats
from ._inputs.series import Series
from ._inputs.tensors import read_tensor
from ._typing import Array

__all__ = ["plot_convergence", "plot_factors", "plot_path", "plot_series", "plot_slice"]

_MOST_TICK_LABELS = 16


def _axes(given: Any, count: int, width: float = 4.2) -> Array:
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


def _check_single(estimator: Any) -> None:
    check_is_fitted(estimator)
    if not hasattr(estimator, "rank_"):
        raise ValueError(
            f"{type(estimator).__name__} is not a single ENR model. Plot one of an ensemble's "
            "estimators_, or a pipeline's step."
        )


def plot_factors(estimator: Any, n_components: int = 5, *, axes: Any = None) -> Array:
    """The leading components' vectors, in one panel a mode, with the input's labels.

    Parameters
    ----------
    estimator : ENRCompleter, ENRRobustPCA or ENRRegressor
        A fitted estimator.
    n_components : int, default=5
        How many components to draw.
    axes : array of Axes, optional
        One for each mode.

    Returns
    -------
    ndarray of Axes
        The panels.

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets, plotting
    >>> X, _ = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
    >>> len(plotting.plot_factors(ENRCompleter(random_state=0).fit(X)))
    3
    """
    _check_single(estimator)
    check_integer("n_components", n_components)
    model = estimator._model
    axes = _axes(axes, len(model.factors))
    for mode, (ax, factor) in enumerate(zip(axes, model.factors, strict=True)):
        labels, positions = estimator._mode_labels[mode], np.arange(len(factor))
        named = labels is not None and labels.dtype.kind not in "iufM"
        if named:
            step = -(-len(labels) // _MOST_TICK_LABELS)
            ax.set_xticks(positions[::step], map(str, labels[::step]), rotation=60, ha="right")
        elif labels is not None:
            positions = labels
            ax.tick_params("x", labelrotation=45 if labels.dtype.kind == "M" else 0)
        if positions.dtype.kind in "iu" and not named:
            ax.locator_params("x", integer=True)
        # A line between unordered labels would suggest a trend.
        style = "o" if named and not model.smooth[mode] else "-" if len(factor) > 12 else "o-"
        order = np.argsort(positions)
        for k, weight in enumerate(model.weights[:n_components]):
            ax.plot(positions[order], factor[order, k], style, ms=4, label=f"{k}: {weight:.3g}")
        ax.set_xlabel(estimator._mode_names[mode] or f"mode {mode}")
    axes[0].set_ylabel("loading")
    if estimator.rank_:
        axes[-1].legend(title="component: weight", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def _plain_log_ticks(axis: Any, values: Array) -> None:
    from matplotlib import ticker

    if values.max() < 1000 * values.min():
        narrow = values.max() < 5 * values.min()
        axis.set_major_locator(
            ticker.MaxNLocator(5) if narrow else ticker.LogLocator(subs=(1, 2, 5))
        )
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def plot_path(estimator: Any, *, ax: Any = None) -> Any:
    """The validation error of each trial against its alpha, with ranks and the chosen point.

    Parameters
    ----------
    estimator : ENRCompleter, ENRRobustPCA or ENRRegressor
        An estimator fitted with an automatic choice.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The plot.

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets, plotting
    >>> X, _ = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
    >>> plotting.plot_path(ENRCompleter(random_state=0).fit(X)).get_xlabel()
    'alpha'
    """
    _check_single(estimator)
    if not hasattr(estimator, "path_"):
        raise ValueError("This fit chose nothing, so it has no path_. Fit with alpha='auto'.")
    path, (ax,) = estimator.path_, _axes(ax, 1, width=6)
    alphas, errors, exponents = path["alpha"], path["held_out_error"], np.nan_to_num(path["p"])
    for number, p in enumerate(np.unique(exponents)[::-1]):
        # Of several trials at one alpha, the best stands for all.
        rows = np.flatnonzero(exponents == p)
        rows = rows[np.lexsort((errors[rows], alphas[rows]))]
        rows = rows[np.unique(alphas[rows], return_index=True)[1]]
        label = f"p = {p:.3g}" if p else "given regularizer"
        (line,) = ax.loglog(alphas[rows], errors[rows], "o-", ms=4, label=label)
        for row in rows:
            place, offset = (alphas[row], errors[row]), (0, -13 if number else 7)
            style = {"ha": "center", "size": 8, "color": line.get_color()}
            ax.annotate(path["rank"][row], place, offset, textcoords="offset points", **style)
    chosen = path["chosen"]
    ax.plot(alphas[chosen], errors[chosen], "ko", ms=11, mfc="none", label="chosen")
    ax.set(xlabel="alpha", ylabel="validation error", title="Selection path, with ranks")
    ax.margins(y=0.15)
    for axis, values in ((ax.xaxis, alphas), (ax.yaxis, errors)):
        _plain_log_ticks(axis, values)
    ax.legend()
    return ax


def plot_convergence(estimator: Any, *, ax: Any = None) -> Any:
    """The objective after each iteration of the final solve.

    Parameters
    ----------
    estimator : ENRCompleter, ENRRobustPCA or ENRRegressor
        A fitted estimator.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The plot.

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, datasets, plotting
    >>> X, _ = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
    >>> plotting.plot_convergence(ENRCompleter(random_state=0).fit(X)).get_xlabel()
    'iteration'
    """
    _check_single(estimator)
    history, (ax,) = estimator.objective_history_, _axes(ax, 1, width=5)
    ax.plot(np.arange(1, len(history) + 1), history, ".-")
    if 0 < 10 * history.min() < history.max():
        ax.set_yscale("log")
    ax.locator_params("x", integer=True)
    ax.set(xlabel="iteration", ylabel="objective", title="Convergence")
    return ax


def _picture(tensor: Any, index: Any, name: str) -> Array:
    tensor = move(to_floats(tensor, name=name), NUMPY)
    if index is None:
        index = (..., *(length // 2 for length in tensor.shape[2:]))
    picture = tensor[(..., index) if is_integer(index) else index]
    if picture.ndim != 2:
        raise ValueError(f"index={index!r} leaves {picture.ndim} axes of {name}, and must leave 2.")
    return picture


def plot_slice(before: Any, after: Any, index: Any = None, *, axes: Any = None) -> Array:
    """One slice before and after, on one colour scale, with gaps in white.

    Parameters
    ----------
    before, after : array-like
        Tensors of one shape.
    index : int or tuple, optional
        A position on the last axis, or an index such as ``np.s_[3, :, :]`` that leaves two axes.
        The default is the middle of each mode after the second.
    axes : array of two Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
        The two panels.

    Examples
    --------
    >>> from sklearn_enr import datasets, plotting
    >>> X, truth = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
    >>> [ax.get_title() for ax in plotting.plot_slice(X, truth, 4)]
    ['Before', 'After']
    """
    if np.shape(before) != np.shape(after):
        raise ValueError(f"before has shape {np.shape(before)}, but after has {np.shape(after)}.")
    pictures = {
        "Before": _picture(before, index, "before"),
        "After": _picture(after, index, "after"),
    }
    low, high = np.nanquantile(pictures["After"], [0.005, 0.995])
    axes, (rows, columns) = _axes(axes, 2), pictures["After"].shape
    aspect = "equal" if 0.5 <= rows / columns <= 2 else "auto"
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        image = ax.imshow(picture, vmin=low, vmax=high, aspect=aspect, interpolation="nearest")
        ax.set_title(title)
        ax.locator_params(integer=True, nbins=5)
    axes[1].figure.colorbar(image, ax=list(axes), shrink=0.85)
    return axes


def _label_positions(ax: Any, labels: Array) -> Array:
    """Where a series' points go on the x axis, which gets ticks to suit."""
    from matplotlib import dates

    if labels.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return labels
    if labels.dtype.kind in "iuf":
        ax.locator_params("x", integer=labels.dtype.kind != "f")
        return labels
    positions, step = np.arange(len(labels)), -(-len(labels) // _MOST_TICK_LABELS)
    ax.set_xticks(positions[::step], map(str, labels[::step]), rotation=60, ha="right")
    return positions


def plot_series(
    estimator: Any,
    X: Any,
    index: Any = None,
    *,
    coverage: float | None = 0.9,
    outliers: Any = None,
    ax: Any = None,
) -> Any:
    """One series of `X`: its observations, its fills, their band, and any outliers.

    Parameters
    ----------
    estimator : ENRCompleter, ENRRobustPCA, or an ENREnsemble of either
        A fitted estimator.
    X : array-like of shape (n_samples, ...)
        Samples shaped like the fitted ones. Its names and labels go on the axes.
    index : tuple, dict or label, optional
        A tuple such as ``np.s_[3, :, 0]`` has one slice, along which the series runs, and a
        position or a label for each other mode. A dict such as ``{"station": "Oslo"}`` gives the
        labels of all modes but one by name; a Dataset's last mode is "variable". For a table,
        a column's label will do. The default is the first series along mode 0.
    coverage : float in (0, 1) or None, default=0.9
        That of the band. None draws none, and so does an `ENRRobustPCA` alone.
    outliers : array-like, optional
        Shaped like `X`, and non-zero at the entries to flag. An `ENRRobustPCA` flags its own.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The plot.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_enr import ENRCompleter, datasets, plotting
    >>> X, _ = datasets.make_completion((20, 15, 10), rank=2, random_state=0)
    >>> model = ENRCompleter(random_state=0).fit(X)
    >>> plotting.plot_series(model, X, np.s_[3, :, 0]).get_title()
    'mode 0: 3, mode 2: 0'
    """
    check_is_fitted(estimator)
    single = getattr(estimator, "estimator", estimator)
    if not hasattr(single, "sample_shape"):
        raise ValueError(
            f"plot_series needs a model of a tensor, not {type(single).__name__}. Give an "
            "ENRCompleter or an ENRRobustPCA, or an ENREnsemble of one."
        )
    source = read_tensor(X, single.missing_values, single.sample_shape)
    series = Series.pick(source, index)
    observed, band = series.values(source), None
    if hasattr(estimator, "decompose"):
        fitted, found = estimator.decompose(X)
        outliers = found if outliers is None else outliers
    else:
        if coverage is not None:
            band = [series.take(bound) for bound in estimator.predict_interval(X, coverage)]
        if single.output == "scores":
            estimator = copy(estimator).set_params(output="completed")
        fitted = estimator.transform(X)
    fitted, gaps = series.take(fitted), np.isnan(observed)

    (ax,) = _axes(ax, 1, width=9)
    x = _label_positions(ax, series.labels)
    if band is not None and coverage is not None:
        ax.fill_between(x, *band, color="C0", alpha=0.25, lw=0, label=f"{100 * coverage:g}% band")
    ax.plot(x, fitted, "C0-", lw=1)
    ax.plot(x[~gaps], observed[~gaps], "k.", ms=4, label="observed")
    ax.plot(x[gaps], fitted[gaps], "C0.", ms=4, label="filled")
    if outliers is not None:
        flagged = (np.nan_to_num(series.take(outliers)) != 0) & ~gaps
        ax.plot(x[flagged], observed[flagged], "C3o", ms=8, mfc="none", label="outlier")
    ax.set(xlabel=series.name, ylabel=series.quantity, title=series.title)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax
