"""Pictures of a fit: its components, its search and its convergence."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks import check_integer
from .._estimators.components import named_modes
from .._inputs.labels.mode import modes_of_axes
from .._typing import Array
from ._axes import VERBATIM, make_axes, named_positions, plain_log_ticks


def _check_single(estimator: Any) -> None:
    check_is_fitted(estimator)
    if not hasattr(estimator, "rank_"):
        raise ValueError(
            f"{type(estimator).__name__} is not a single ENR model. Plot one of an ensemble's "
            "estimators_, or a pipeline's step."
        )


def _plot_factor(ax: Any, labels: Array, factor: Array, weights: Array, is_ordered: bool) -> None:
    are_names = labels.dtype.kind not in "iufM"
    positions = named_positions(ax, labels) if are_names else labels
    if labels.dtype.kind == "M":
        ax.tick_params("x", labelrotation=45)
    elif labels.dtype.kind in "iu":
        ax.locator_params("x", integer=True, nbins=6)

    if are_names and not is_ordered:
        style = "o"  # A line between unordered labels would suggest a trend.
    elif len(factor) > 12:
        style = "-"
    else:
        style = "o-"
    order = np.argsort(positions)
    for k, weight in enumerate(weights):
        ax.plot(positions[order], factor[order, k], style, ms=4, label=f"{k}: {weight:.3g}")


def plot_factors(estimator: Any, n_components: int = 5, *, axes: Any = None) -> Array:
    """Plot the leading components' vectors, in one panel a mode, with the input's labels.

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
    model = estimator._fitted.member.whole_model
    schema = estimator._fitted.schema
    modes = named_modes(model, schema)
    factors = [factor[mode.places] for mode, factor in zip(modes, model.factors, strict=True)]
    ordered = model.ordered
    if axes is not None and np.size(axes) == len(schema.names) < len(modes):
        # The caller has a panel for each axis of a table, so its keys share one.
        factors = schema.by_axis(model.factors)
        modes = modes_of_axes(schema.names, schema.labels, [len(factor) for factor in factors])
        ordered = (False,) * len(modes)

    axes = make_axes(axes, len(modes))
    weights = model.weights[:n_components]
    for number, (ax, mode) in enumerate(zip(axes, modes, strict=True)):
        _plot_factor(ax, mode.labels, factors[number], weights, ordered[number])
        is_named = mode.name not in (None, f"mode_{number}")
        ax.set_xlabel(mode.name if is_named else f"mode {number}", **VERBATIM)
    axes[0].set_ylabel("loading")
    if estimator.rank_:
        axes[-1].legend(title="component: weight", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def plot_path(estimator: Any, *, ax: Any = None) -> Any:
    """Plot the validation error of each trial against its alpha, with ranks and the chosen point.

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
    (ax,) = make_axes(ax, 1, width=6)
    path = estimator.path_
    alphas = path["alpha"]
    errors = path["held_out_error"]
    exponents = np.nan_to_num(path["p"])
    for number, p in enumerate(np.unique(exponents)[::-1]):
        # The best trial at each alpha stands for the others there.
        rows = np.flatnonzero(exponents == p)
        rows = rows[np.lexsort((errors[rows], alphas[rows]))]
        rows = rows[np.unique(alphas[rows], return_index=True)[1]]
        label = f"p = {p:.3g}" if p else "given regularizer"
        (line,) = ax.loglog(alphas[rows], errors[rows], "o-", ms=4, label=label)
        for row in rows:
            place = (alphas[row], errors[row])
            offset = (0, -13 if number else 7)
            style = {"ha": "center", "size": 8, "color": line.get_color()}
            ax.annotate(path["rank"][row], place, offset, textcoords="offset points", **style)
    chosen = path["chosen"]
    ax.plot(alphas[chosen], errors[chosen], "ko", ms=11, mfc="none", label="chosen")
    ax.set(xlabel="alpha", ylabel="validation error", title="Selection path, with ranks")
    ax.margins(y=0.15)
    for axis, values in ((ax.xaxis, alphas), (ax.yaxis, errors)):
        plain_log_ticks(axis, values)
    ax.legend()
    return ax


def plot_convergence(estimator: Any, *, ax: Any = None) -> Any:
    """Plot the objective after each iteration of the final solve.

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
    (ax,) = make_axes(ax, 1, width=5)
    history = estimator.objective_history_
    ax.plot(np.arange(1, len(history) + 1), history, ".-")
    if 0 < 10 * history.min() < history.max():
        ax.set_yscale("log")
    ax.locator_params("x", integer=True)
    ax.set(xlabel="iteration", ylabel="objective", title="Convergence")
    return ax
