"""Tensor completion as regression on keys."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags

from .._fitted import KeyedResults, fit_entries
from .._fitted.entries import labels_of_keys
from .._fitted.features import check_features
from .._inputs.tables.long import as_table
from .._typing import Array, Tensor
from ..regularizers import Regularizer
from ..solvers import Solver
from .base import HOW_TO_VALIDATE, ENRBase
from .docstrings import with_shared_docs
from .pickling import PickleMixin


@with_shared_docs
class ENRRegressor(ENRBase, PickleMixin, RegressorMixin, BaseEstimator):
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
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        # scikit-learn's test problem has continuous features, which mean nothing as labels.
        tags.regressor_tags.poor_score = True
        return tags

    @property
    def categories_(self) -> list[Array]:
        """Each mode's labels, in the order of its factor's rows."""
        return labels_of_keys(self._fitted.schema)

    def _apply(self, X: Any) -> KeyedResults:
        """Get ready to give any result at the keys `X`. This is the only way to one."""
        fitted = self._fitted
        table = as_table(X)
        check_features(self, table, table.shape[1])
        return KeyedResults(fitted, X, table, self._config())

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
        earlier = None
        if self.warm_start and self.__sklearn_is_fitted__():
            table = as_table(X)
            check_features(self, table, table.shape[1])
            earlier = self._fitted
        self._state = fit_entries(X, y, sample_weight, self._config(), earlier)[0]
        return self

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
        return self._apply(X).predictions()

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
        return self._apply(X).bands(coverage, HOW_TO_VALIDATE)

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
        return self._apply(X).score(y, sample_weight)
