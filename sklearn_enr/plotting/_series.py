"""Pictures of the data beside their fills: a slice, or a series."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, move
from .._checks import is_integer
from .._inputs.arrays.numbers import to_floats
from .._inputs.reading import read_like
from .._inputs.series import Series
from .._typing import Array
from ._axes import label_positions, make_axes

# This many flagged steps in a row are shaded, and not ringed one by one.
_STRETCH = 5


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
    axes, (rows, columns) = make_axes(axes, 2), pictures["After"].shape
    aspect = "equal" if 0.5 <= rows / columns <= 2 else "auto"
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        image = ax.imshow(picture, vmin=low, vmax=high, aspect=aspect, interpolation="nearest")
        ax.set_title(title)
        ax.locator_params(integer=True, nbins=5)
    axes[1].figure.colorbar(image, ax=list(axes), shrink=0.85)
    return axes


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

    For an `ENRRobustPCA` the line is the cleaned series. Flagged entries are ringed, and stretches
    of them are shaded.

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
    first = getattr(estimator, "estimators_", [estimator])[0]
    request, roles = first._request(), first._schema.roles
    source = read_like(X, request, roles)
    read = partial(read_like, request=request._replace(missing_values=None), roles=roles)
    series = Series.pick(source, index, read)
    observed, band = series.values(source), None
    if hasattr(estimator, "decompose"):
        fitted = copy(estimator).set_params(output="cleaned").transform(X)
        outliers = estimator.decompose(X)[1] if outliers is None else outliers
    else:
        if coverage is not None:
            band = [series.take(bound) for bound in estimator.predict_interval(X, coverage)]
        if single.output == "scores":
            estimator = copy(estimator).set_params(output="completed")
        fitted = estimator.transform(X)
    fitted, gaps = series.take(fitted), np.isnan(observed)

    (ax,) = make_axes(ax, 1, width=9)
    x = label_positions(ax, series.labels)
    if band is not None and coverage is not None:
        ax.fill_between(x, *band, color="C0", alpha=0.25, lw=0, label=f"{100 * coverage:g}% band")
    ax.plot(x, fitted, "C0-", lw=1)
    ax.plot(x[~gaps], observed[~gaps], "k.", ms=4, label="observed")
    ax.plot(x[gaps], fitted[gaps], "C0.", ms=4, label="filled")
    if outliers is not None:
        flagged = (np.nan_to_num(series.take(outliers)) != 0) & ~gaps
        edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)
        for number, (start, stop) in enumerate(edges[np.diff(edges)[:, 0] >= _STRETCH]):
            label = None if number else "stretch"
            ax.axvspan(x[start], x[stop - 1], color="C3", alpha=0.2, lw=0, label=label)
            flagged[start:stop] = False
        ax.plot(x[flagged], observed[flagged], "C3o", ms=8, mfc="none", label="outlier")
    ax.set(xlabel=series.name, ylabel=series.quantity, title=series.title)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax
