"""`backtest` and its report."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._checks import check_flag, check_integer, is_integer
from .._inputs.seeds import read_random_state
from .._typing import Array
from .angles import find_angles
from .cells import Cells
from .hiding import choose_hidden
from .lengths import gap_lengths, length_classes, warn_if_too_short
from .methods import Judged, check_methods, judge, request_of


def backtest(
    X: Any,
    methods: Mapping[Any, Any],
    *,
    n_repeats: int = 3,
    coverage: float = 0.9,
    random_state: Any = None,
    verbose: bool = False,
) -> dict[str, Array]:
    """Hide known cells in the shape of the real gaps, and measure how well each method fills them.

    Each repeat hides about a tenth of the readings of the variables that have the most gaps, and
    fewer of the others. Every method gets the same data. The pattern of the gaps is copied to other
    places, so outages and clouds keep their form. Keys and complete variables are left alone, as
    they are there to help with the real gaps too. If `X` has no gap at all, scattered cells of
    every variable are hidden.

    Parameters
    ----------
    X : array-like of order 2 or more
        Anything in memory that `ENRCompleter` accepts. It is not changed. If an estimator among
        the `methods` names `keys` or `missing_values`, `X` is read by the first that does.
    methods : dict
        Maps names to estimators, which are cloned, or to functions of `X`. Each gets its own copy
        of `X`, with NaN in the gaps and in the hidden cells. It must return that copy filled, in
        the same order and units, and may leave out a table's keys and text. The scalers among a
        Pipeline's steps are undone for it. scikit-learn's imputers, alone or with such scalers, get
        only the numbers, as a matrix, so they work on any `X`.
    n_repeats : int, default=3
        How many times cells are hidden. Each method runs once a repeat.
    coverage : float in (0, 1), default=0.9
        The coverage to ask of each estimator that has ``predict_interval(X, coverage)``.
    random_state : int, RandomState or Generator, optional
        Seeds the choice of cells. The methods keep their own seeds.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    dict of ndarray
        Columns for ``pandas.DataFrame``, with a row for each method, variable and class of lengths
        in which cells were hidden. Errors are in each variable's own unit, and those of an angle
        go the short way round.

        method
            The method's name.
        variable
            The label or position of a table's column, a Dataset's variable, or a slice of an
            array's last axis. If the units differ along another axis or key, it is a slice of
            that. A picture or a stack of maps is one variable, with its own name or "value".
        gap
            The longest run in the class, in steps: 1, 2, 4 for runs of 3 or 4, 8 for 5 to 8, and
            so on. A run includes any real gap that it touches. It lies along the dates, or else
            along the first ordered axis. Where nothing has an order, it is 1.
        count
            The number of hidden cells, over all repeats. Weigh rows by it to pool them.
        mae, rmse, bias
            The mean absolute error, the root mean squared error, and the mean of fill minus truth.
        coverage
            The share of the cells that the bands held, or NaN for a method with no bands.

    Raises
    ------
    ValueError
        If a method returns another shape or order, or leaves a hidden cell open.

    See Also
    --------
    sklearn_enr.plotting.plot_backtest : Draws the result.

    Notes
    -----
    A value that cannot be a reading, such as a code of -999 or a column's total, is never hidden.
    Categories and the traits of a panel's series are not judged. An absent row is no gap to copy,
    so give it as a row of NaN if it wants a fill.

    Only readings can be hidden. So if values go missing because they are extreme, the real errors
    are larger than these. A gap that covers more than about a hundredth of `X` may be copied in
    pieces. A warning says so if that leaves the hidden gaps much shorter than the real ones.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn.impute import SimpleImputer
    >>> from sklearn_enr import ENRCompleter, backtest
    >>> wave = np.sin(np.arange(400) / 5) + np.random.default_rng(0).normal(0, 0.1, 400)
    >>> hours = pd.date_range("2025-01-01", periods=400, freq="h")
    >>> table = pd.DataFrame({"inside": 20 + wave, "outside": 10 + 5 * wave.round(1)}, hours)
    >>> table.iloc[100:106, 0] = np.nan
    >>> methods = {
    ...     "ours": ENRCompleter(random_state=0),
    ...     "line": lambda X: X.interpolate(limit_direction="both"),
    ...     "mean": SimpleImputer(),
    ... }
    >>> report = pd.DataFrame(backtest(table, methods, random_state=0))
    >>> list(report)
    ['method', 'variable', 'gap', 'count', 'mae', 'rmse', 'bias', 'coverage']
    >>> report[report.gap == 8].sort_values("mae").method.tolist()
    ['ours', 'line', 'mean']
    """
    check_methods(methods)
    check_integer("n_repeats", n_repeats)
    if not (isinstance(coverage, Real) and 0 < coverage < 1):
        raise ValueError(f"coverage must be a number in (0, 1), such as 0.9; got {coverage!r}.")
    if not is_integer(verbose):
        check_flag("verbose", verbose)
    seed = int(read_random_state(random_state).randint(2**31 - 1))

    request = request_of(methods.values())
    cells = Cells.read(X, request)
    masks = choose_hidden(cells, n_repeats, seed)
    variables = np.concatenate([cells.variables[hidden] for hidden in masks])
    lengths = np.concatenate([gap_lengths(cells, hidden) for hidden in masks])
    warn_if_too_short(cells, lengths)
    angles = find_angles(X, request, cells, seed)

    judged: dict[Any, list[Judged]] = {name: [] for name in methods}
    n_runs = len(masks) * len(methods)
    with tqdm(total=n_runs, desc="backtest", unit=" runs", disable=not verbose) as bar:
        for hidden in masks:
            for name, method in methods.items():
                bar.set_postfix_str(str(name))
                judged[name].append(judge(name, method, cells, hidden, coverage, angles))
                bar.update()
    return _report(cells, variables, length_classes(lengths), judged)


def _report(
    cells: Cells, variables: Array, gaps: Array, judged: dict[Any, list[Judged]]
) -> dict[str, Array]:
    """Average each method's results over the cells that share a variable and a class of lengths."""
    base = gaps.max() + 1
    codes, rows, counts = np.unique(
        variables * base + gaps, return_inverse=True, return_counts=True
    )
    labels = cells.variable_labels(codes // base)

    def mean_by_row(values: Array) -> Array:
        return np.bincount(rows, values) / counts

    blocks = []
    for name, repeats in judged.items():
        errors = np.concatenate([repeat.errors for repeat in repeats])
        covered = np.concatenate([repeat.covered for repeat in repeats])
        block = {
            # A label may be a tuple, which `np.array` would take apart.
            "method": np.fromiter([name] * len(codes), object),
            "variable": np.fromiter(labels, object),
            "gap": codes % base,
            "count": counts,
            "mae": mean_by_row(abs(errors)),
            "rmse": np.sqrt(mean_by_row(errors**2)),
            "bias": mean_by_row(errors),
            "coverage": mean_by_row(covered),
        }
        blocks.append(block)
    return {column: np.concatenate([block[column] for block in blocks]) for column in blocks[0]}
