"""A picture of one series, with its fills or its faults."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy.special import erfinv
from sklearn.utils.validation import check_is_fitted

from .._checks import check_number
from .._inputs.reading import read_like
from .._inputs.recent.batches import roles_in_batch
from .._inputs.series import Series
from .._typing import Array
from ._axes import VERBATIM, label_positions, make_axes

# This many flagged steps in a row are shaded, and not ringed one by one.
_STRETCH = 5


Band = list[Array] | None


def _filled(estimator: Any, X: Any, series: Series, coverage: float | None) -> tuple[Array, Band]:
    band = None
    if coverage is not None:
        band = [series.take(bound) for bound in estimator.predict_interval(X, coverage)]
    if getattr(estimator, "output", None) == "scores":
        estimator = copy(estimator).set_params(output="completed")
    return series.take(estimator.transform(X)), band


def _expected(estimator: Any, X: Any, series: Series, coverage: float | None) -> tuple[Array, Band]:
    expected, deviations = map(series.take, estimator._apply(X).pair("expectation"))
    if coverage is None:
        return expected, None
    check_number("coverage", coverage, 0, 1)
    reach = np.sqrt(2) * erfinv(coverage) * deviations
    return expected, [expected - reach, expected + reach]


def _mark(ax: Any, x: Array, observed: Array, flagged: Array) -> None:
    """Shade the stretches of flagged steps, and ring the others."""
    ringed = flagged.copy()
    runs = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)
    for number, (start, stop) in enumerate(runs[runs[:, 1] - runs[:, 0] >= _STRETCH]):
        label = "stretch" if number == 0 else None
        ax.axvspan(x[start], x[stop - 1], color="C3", alpha=0.2, lw=0, label=label)
        ringed[start:stop] = False
    ax.plot(x[ringed], observed[ringed], "C3o", ms=8, mfc="none", label="outlier")


def plot_series(
    estimator: Any,
    X: Any,
    index: Any = None,
    *,
    coverage: float | None = 0.9,
    outliers: Any = None,
    ax: Any = None,
) -> Any:
    """Plot one series of `X`: its observations, its fills, their band, and any outliers.

    For an `ENRRobustPCA` the line is what each reading was expected to be. Flagged entries are
    ringed, and stretches of them are shaded.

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
        a column's label will do, and for a panel in rows, a dict of its places and its
        "variable". The default is the first series along mode 0.
    coverage : float in (0, 1) or None, default=0.9
        The share of values that the band should hold. None draws no band.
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
    request = first._config().request
    schema = first._fitted.schema
    roles = roles_in_batch(X, schema)
    read = partial(read_like, request=request._replace(missing_values=None), roles=roles)
    source = read_like(X, request, roles)
    series = Series.pick(source, index, read, schema.time_key)
    observed = series.values(source)
    gaps = np.isnan(observed)
    if hasattr(estimator, "decompose"):
        line, band = _expected(estimator, X, series, coverage)
        if outliers is None:
            outliers = estimator.decompose(X)[1]
    else:
        line, band = _filled(estimator, X, series, coverage)

    (ax,) = make_axes(ax, 1, width=9)
    x = label_positions(ax, series.labels)
    if band is not None and coverage is not None:
        ax.fill_between(x, *band, color="C0", alpha=0.25, lw=0, label=f"{100 * coverage:g}% band")
    ax.plot(x, line, "C0-", lw=1, label="expected" if hasattr(estimator, "decompose") else None)
    ax.plot(x[~gaps], observed[~gaps], "k.", ms=4, label="observed")
    if gaps.any():
        ax.plot(x[gaps], line[gaps], "C0.", ms=4, label="filled")
    if outliers is not None:
        _mark(ax, x, observed, (np.nan_to_num(series.take(outliers)) != 0) & ~gaps)
    ax.set_xlabel(series.name, **VERBATIM)
    ax.set_ylabel(series.quantity, **VERBATIM)
    ax.set_title(series.title, **VERBATIM)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax
