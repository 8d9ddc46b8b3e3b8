"""Tensor completion as regression on keys."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _tuning as tuning
from .._backend import NUMPY, backend_of
from .._filling import Labels
from .._inputs.arrays.containers import check_same_order
from .._inputs.arrays.partitions import is_lazy
from .._inputs.labels.keys import Column, place
from .._inputs.labels.modes import compare_with_fit, warn_of_doubtful_labels
from .._inputs.libraries import columns_of
from .._inputs.parameters import check_reading
from .._inputs.tables.long import (
    as_table,
    column_names,
    map_rows,
    observe_table,
    read_keys,
    score_rows,
)
from .._search.bands.averaging import Errors
from .._threads import use_threads
from .._typing import Array, Tensor
from ..regularizers import Regularizer
from ..solvers import Solver
from ..solvers._penalty import keep_columns
from .base import HOW_TO_VALIDATE, ENRBase
from .docstrings import with_shared_docs

AtKeys = Callable[[Sequence[Labels]], Array]


def _on_rows(function: AtKeys, fitted: tuple[Any, ...], n_threads: int | None, table: Any) -> Array:
    """`fitted` are the fit's labels, time zones and ordered modes."""
    if not len(table):
        return np.empty(0)
    columns, names = read_keys(table), column_names(table)
    compare_with_fit(columns, names, *fitted)
    with use_threads(n_threads, len(table)):
        return function(list(map(place, columns, fitted[0], names)))


@with_shared_docs
class ENRRegressor(ENRBase, RegressorMixin, BaseEstimator):
    """Tensor completion on a long table: `X` holds an entry's keys, and `y` its value.

    This is the model of `ENRCompleter`. Memory follows the number of entries, and ordinary
    cross-validation splits them. Keys are labels: integers, strings, dates or categoricals.
    Repeated keys are repeated measurements, and rows whose `y` is missing are ignored.

    Parameters
    ----------
    {model_parameters}
    {offsets}
    {run_parameters}

    Attributes
    ----------
    categories_ : list of ndarray
        Each mode's labels, in the order of its factor's rows: sorted, or as in an ordered
        categorical. Numbers and dates held as text sort as text, unless their mode is in
        `smooth_modes`. The indices of `reconstruct` are positions in these.
    {attributes}

    Examples
    --------
    >>> from sklearn_enr import ENRRegressor
    >>> price, people = {"tea": 2, "jam": 3, "oil": 5}, {"Oslo": 7, "Lima": 97, "Pune": 31}
    >>> keys = [(item, city) for item in price for city in people][:-1]
    >>> sales = [price[item] * people[city] for item, city in keys]
    >>> model = ENRRegressor(1, alpha=1e-3, random_state=0).fit(keys, sales)
    >>> model.predict([("oil", "Pune")]).round()
    array([155.])
    """

    categories_: list[Array]

    def __init__(
        self,
        max_rank: int | str = "auto",
        *,
        alpha: float | str = "auto",
        p: float | str = "auto",
        regularizer: str | Regularizer = "symmetric",
        solver: str | Solver = "auto",
        smooth_modes: Any = "auto",
        standardize: int | str | None = "auto",
        min_value: Any = "auto",
        max_value: Any = "auto",
        nonnegative: bool | tuple[int, ...] = False,
        missing_values: float = np.nan,
        init: Any = "auto",
        max_iter: int = 500,
        tol: float | str = "auto",
        warm_start: bool = False,
        backend: str | None = None,
        n_threads: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
        offsets: bool | str = "auto",
    ) -> None:
        self._keep_parameters(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        # scikit-learn's test problem has continuous features, which mean nothing as labels.
        tags.regressor_tags.poor_score = True
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any = None, number: int | None = None) -> Errors:
        with self._all_or_nothing():
            check_reading(self.get_params(deep=False))
            if y is None:
                raise ValueError("ENRRegressor requires y to be passed, but the target y is None.")
            table = self._read_like_fitted(X) if self._continues else as_table(X)
            order = table.shape[1]
            if order < 2:
                raise ValueError(
                    f"X has {order} feature(s) (shape={table.shape}) while a minimum of 2 is "
                    "required: one column of keys for each mode."
                )
            if not self._continues:
                self._check_features(table, order, reset=True)
            settings = self._settings(order)
            named = [mode in (settings.smooth_modes or ()) for mode in range(order)]
            owner = backend_of(y) if backend_of(X) == NUMPY else backend_of(X)
            home, backend = self._backends_to_fit(owner, is_lazy(table) or is_lazy(y))
            size = np.inf if is_lazy(table) else tuning.CELLS_PER_LISTED_ENTRY * len(table)
            with use_threads(self.n_threads, size):
                data, modes, dtype_name = observe_table(
                    table, y, sample_weight, self.missing_values, named, backend
                )
                labels, names = [mode.labels for mode in modes], column_names(table)
                if not number:
                    warn_of_doubtful_labels(modes, named, names)
                task: dict[str, Any] = {"labels": [mode.order for mode in modes], "on_keys": True}
                positions = None
                if self._continues:
                    columns = [Column(each, np.arange(len(each))) for each in labels]
                    keys = list(map(place, columns, self.categories_, names))
                    task["start"] = keep_columns(self._fitted.rows(keys), self._model.interactions)
                    positions = [each.positions for each in keys]
                result = self._result_for(data, settings, number, **task)
                errors = self._keep(result, data, settings, number, positions)
            self._record_schema(
                home,
                owner,
                dtype_name,
                names=list(map(str, columns_of(table) or ())) or [None] * order,
                labels=labels,
                zones=[mode.zone for mode in modes],
            )
            self.categories_ = labels
        return errors

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to entries.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_entries, order)
            The keys. Dask arrays and DataFrames stay on their workers.
        y : array-like of shape (n_entries,)
            The values.
        sample_weight : array-like of shape (n_entries,), optional
            The weight on each squared error.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X, y, sample_weight)
        return self

    def _read_like_fitted(self, X: Any) -> Any:
        check_is_fitted(self)
        table = as_table(X)
        self._check_features(table, table.shape[1], reset=False)
        check_same_order(list(map(str, columns_of(table) or ())), self._schema.names, "its columns")
        return table

    def _by_row(self, function: AtKeys) -> Callable[[Any], Array]:
        fitted = self.categories_, self._schema.zones, self._model.ordered
        return partial(_on_rows, function, fitted, self.n_threads)

    def _interval(self, X: Any, coverage: float, remedy: str) -> tuple[Tensor, Tensor]:
        table, predictor = self._read_like_fitted(X), self._predictor
        predictor.check_coverage(coverage, remedy)
        sides = (self._by_row(partial(predictor.band_at_keys, side, coverage)) for side in (-1, 1))
        lower, upper = (map_rows(side, X, table, self._schema.dtype_name) for side in sides)
        return lower, upper

    def predict(self, X: Any) -> Tensor:
        """The model's values at some keys.

        A label not seen in `fit` gets its mode's typical factor, or in a smooth mode of numbers
        or dates, one interpolated from its neighbours.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_entries, order)
            The keys.

        Returns
        -------
        array of shape (n_entries,)
            The values; a lazy array for Dask input.
        """
        table = self._read_like_fitted(X)
        return map_rows(self._by_row(self._predictor.at_keys), X, table, self._schema.dtype_name)

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds that hold a measurement at each row's keys with about the given probability.

        They are calibrated on the fit's validation entries, so `max_rank` or `alpha` must be
        "auto". They follow each label's own errors, and are wider for a label not seen in `fit`.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_entries, order)
            The keys.
        coverage : float in (0, 1), default=0.9
            The share of entries that the intervals should hold.

        Returns
        -------
        lower, upper : array of shape (n_entries,)
            The bounds; lazy arrays for Dask input.

        Examples
        --------
        >>> from sklearn_enr import ENRRegressor, datasets, to_entries
        >>> X, _ = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
        >>> keys, y = to_entries(X)
        >>> model = ENRRegressor(random_state=0).fit(keys[::2], y[::2])
        >>> lower, upper = model.predict_interval(keys[1::2])
        >>> round(float(((lower < y[1::2]) & (y[1::2] < upper)).mean()), 1)
        0.9
        """
        return self._interval(X, coverage, HOW_TO_VALIDATE)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2 of the predictions, over the rows whose `y` is not missing.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_entries, order)
            The keys.
        y : array-like of shape (n_entries,)
            The values.
        sample_weight : array-like of shape (n_entries,), optional
            The weight on each squared error.

        Returns
        -------
        float
            1 is perfect, and 0 is no better than a constant.
        """
        table, predict = self._read_like_fitted(X), self._by_row(self._predictor.at_keys)
        return score_rows(predict, table, y, sample_weight, self.missing_values)
