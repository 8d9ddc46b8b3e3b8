"""An average of fits, with error bars."""

import warnings
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, move
from .._checks import check_integer, check_number
from .._inputs.keys import positions_in
from .._inputs.tables import column_names, map_rows, read_keys
from .._inputs.tensors import DenseInput
from .._selection import Calibration, Errors, Kind, LeaveOut
from .._typing import Array, Tensor
from .base import ENRBase, LeftOut
from .docstrings import with_shared_docs
from .persistence import Persistent
from .regressor import ENRRegressor, score_observed
from .transformer import as_configured


def _on_keys(ensemble: Any) -> bool:
    return isinstance(ensemble.estimator, ENRRegressor)


def _on_tensors(ensemble: Any) -> bool:
    return not _on_keys(ensemble)


def _fit_member(member: Any, data: tuple[Any, ...], leave_out: LeaveOut) -> tuple[Any, LeftOut]:
    return member, member._fit(*data, leave_out=leave_out)


def _mean(members: list[Any], function: Any) -> Tensor:
    """Exact wherever the members agree, as they do on observed values."""
    first = function(members[0])
    return first + sum((function(member) - first) / len(members) for member in members[1:])


class _Averaging(Persistent):
    """The methods that return tensors, kept off the `TransformerMixin`: see `as_configured`."""

    estimator: Any
    estimators_: list[Any]
    fit: Any

    def _average(self, batch: DenseInput) -> Tensor:
        return _mean(self.estimators_, lambda member: member._output_for(member.output, batch))

    def _transform(self, X: Any, warn: bool) -> Any:
        check_is_fitted(self)
        first = self.estimators_[0]
        source = first._read_like_fitted(X)
        if warn:
            first._warn_of_empty_samples(source)
        return as_configured(
            self, X, source.container.wrap(first._map(source, copy(self)._average))
        )

    @available_if(_on_tensors)
    def transform(self, X: Any) -> Any:
        """The mean of the members' `transform`.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.

        Returns
        -------
        array
            Shaped like `X`, and in its container.
        """
        return self._transform(X, warn=True)

    @available_if(_on_tensors)
    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit to `X`, then transform it.

        Parameters
        ----------
        X : array-like of order 2 or more
            The tensor, with samples on axis 0.
        y : None
            Ignored.

        Returns
        -------
        array
            The same as ``fit(X).transform(X)``.
        """
        return self.fit(X)._transform(X, warn=False)


@with_shared_docs
class ENREnsemble(_Averaging, MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """The mean of several fits, with intervals from the entries that each one left out.

    Each member is fitted without a different few of the entries, including whole fibres if the
    gaps are whole fibres. Once its errors on those are measured, it is refined on all entries.
    The intervals assume that the entries to be predicted resemble the ones left out.

    Parameters
    ----------
    estimator : ENRCompleter, ENRRobustPCA or ENRRegressor
        The members' parameters. Its output cannot be "scores", since components differ by member.
    n_estimators : int, default=5
        The number of members.
    n_jobs : int, optional
        How many members joblib fits at once.
    random_state : int or RandomState, optional
        Seeds the members, in place of their own seed, and the entries that they leave out.

    Attributes
    ----------
    estimators_ : list
        The fitted members.
    n_features_in_ : int
        The length of axis 1 of `X`.
    feature_names_in_ : ndarray of str
        The column names, if `X` had any.

    Examples
    --------
    >>> from sklearn_enr import ENRCompleter, ENREnsemble, datasets
    >>> X, _ = datasets.make_completion((20, 20, 20), rank=3, random_state=0)
    >>> ensemble = ENREnsemble(ENRCompleter(), n_estimators=3, random_state=0).fit(X)
    >>> lower, upper = ensemble.predict_interval(X, coverage=0.9)
    >>> bool((lower <= ensemble.transform(X)).all())
    True
    """

    def __init__(
        self,
        estimator: Any,
        n_estimators: int = 5,
        *,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.n_estimators = n_estimators
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.estimator)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the members, and measure their errors on the entries that they left out.

        Parameters
        ----------
        X : array-like
            What the wrapped estimator takes: a tensor, or keys.
        y : array-like of shape (n_entries,), optional
            The values, for a regressor.
        sample_weight : array-like of shape (n_entries,), optional
            The weights, for a regressor.

        Returns
        -------
        self
            The fitted ensemble.
        """
        if not isinstance(self.estimator, ENRBase):
            raise ValueError(
                "estimator must be an ENRCompleter, ENRRobustPCA or ENRRegressor instance; got "
                f"{self.estimator!r}."
            )
        if getattr(self.estimator, "output", None) == "scores":
            raise ValueError(
                "output='scores' cannot be averaged: components differ by member. Use another."
            )
        if sample_weight is not None and _on_tensors(self):
            raise ValueError("sample_weight needs an ENRRegressor. Fit one on to_entries(X).")
        check_integer("n_estimators", self.n_estimators)
        *seeds, shared = map(
            int,
            check_random_state(self.random_state).randint(2**31 - 2, size=self.n_estimators + 1),
        )
        data = (X, y, sample_weight) if _on_keys(self) else (X,)
        fits = Parallel(self.n_jobs)(
            delayed(_fit_member)(
                clone(self.estimator).set_params(random_state=seed),
                data,
                LeaveOut(shared, number, len(seeds)),
            )
            for number, seed in enumerate(seeds)
        )
        with self._all_or_nothing():
            self.estimators_ = [member for member, _ in fits]
            first = self.estimators_[0]
            self._calibrate(
                [left_out for _, left_out in fits], None if _on_keys(self) else self._misfits(X)
            )
            self.__dict__.pop("feature_names_in_", None)
            self.__dict__.update(
                {name: value for name, value in vars(first).items() if name.endswith("_in_")}
            )
        return self

    def _calibrate(self, left_outs: list[LeftOut], misfits: Array | None) -> None:
        self._calibrations: dict[Kind, dict[str, Any]] = {}
        shape = self.estimators_[0]._model.shape
        for kind in left_outs[0]:
            indices, predictions, residuals = Errors.of_the_mean(
                [out[kind] for out in left_outs if kind in out]
            )
            if len(residuals):
                fitted = Calibration.fit(indices, predictions, residuals, shape, kind, misfits)
                self._calibrations[kind] = vars(fitted)

    def _misfits(self, X: Any) -> Array:
        first = self.estimators_[0]
        source = first._read_like_fitted(X)
        misfits = source.map_samples(copy(self)._batch_misfits, [], first._model.smooth[0])
        return np.asarray(move(misfits, NUMPY), float)

    def _mean_model(self, batch: DenseInput) -> Tensor:
        return _mean(self.estimators_, lambda member: member._low_rank(batch))

    def _batch_misfits(self, batch: DenseInput, low_rank: Tensor | None = None) -> Array:
        """Each sample's typical error on its observed entries; -1 if it has none."""
        xp, rows = batch.owner.xp, batch.shape[0]
        low_rank = self._mean_model(batch) if low_rank is None else low_rank
        errors = abs(batch.values - low_rank).reshape(rows, -1)
        # A geometric mean, which outliers barely move.
        seen, floor = ~xp.isnan(errors), 1e-9 * self.estimators_[0]._model.scale
        logs = batch.owner.fetch(xp.where(seen, xp.log(errors + floor), 0.0).sum(1))
        counts = batch.owner.fetch(seen.sum(1))
        return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), -1.0)

    def _bounds_on_tensor(self, coverage: float, batch: DenseInput) -> Tensor:
        backend, xp, first = batch.owner, batch.owner.xp, self.estimators_[0]
        low_rank, gaps = self._mean_model(batch), xp.isnan(batch.values)
        grid = np.indices(batch.shape, sparse=True)
        place = coverage, grid, low_rank, self._batch_misfits(batch, low_rank), backend
        width = None
        for along in sorted(self._calibrations):
            own = Calibration(**self._calibrations[along]).half_width(*place)
            width = (
                own if width is None else xp.where(gaps.all(along[0], keepdims=True), own, width)
            )
        if first.output == "completed":
            low_rank, width = (
                first._compose("completed", batch, low_rank),
                xp.where(gaps, width, 0.0),
            )
        elif first.output == "cleaned":
            low_rank = self._average(batch)
        return xp.stack([low_rank - width, low_rank + width], 1)

    def _predict_table(self, sign: int, coverage: float, table: Any) -> Array:
        if not len(table):
            return np.empty(0)
        columns, names = read_keys(table), column_names(table)
        mean = _mean(self.estimators_, lambda member: member._predict_columns(columns, names))
        if not sign:
            return mean
        known = zip(self.estimators_[0].categories_, columns, names, strict=True)
        indices = [
            positions_in(labels, column.labels, name)[column.codes]
            for labels, column, name in known
        ]
        calibration = Calibration(**next(iter(self._calibrations.values())))
        return mean + sign * calibration.half_width(coverage, indices, mean)

    def _map_keys(self, X: Any, sign: int = 0, coverage: float = 0) -> Tensor:
        check_is_fitted(self)
        first, function = self.estimators_[0], partial(copy(self)._predict_table, sign, coverage)
        return map_rows(function, X, first._read_like_fitted(X), np.dtype(first._result_dtype))

    @available_if(_on_keys)
    def predict(self, X: Any) -> Tensor:
        """The mean of the members' `predict`.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_entries, order)
            The keys.

        Returns
        -------
        array of shape (n_entries,)
            The values.
        """
        return self._map_keys(X)

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Any, Any]:
        """Bounds that hold a measurement at each entry with about the given probability.

        Parameters
        ----------
        X : array-like
            What `transform` or `predict` takes.
        coverage : float in (0, 1), default=0.9
            The share of entries that the intervals should hold.

        Returns
        -------
        lower, upper : array
            Shaped like the mean. With ``output="completed"``, both equal `X` where it is observed.
        """
        check_is_fitted(self)
        check_number("coverage", coverage, 0, 1)
        count = min((stored["count"] for stored in self._calibrations.values()), default=0)
        if coverage == 1 or not count:
            raise ValueError(
                f"coverage={coverage} cannot be promised from {count} left-out entries. It must "
                "be below 1, and the data must have entries to spare."
            )
        if coverage > count / (count + 1):
            warnings.warn(
                f"{count} left-out entries are too few for coverage={coverage}, so the intervals "
                "may be too narrow. Lower it, or raise n_estimators.",
                stacklevel=2,
            )
        if _on_keys(self):
            return self._map_keys(X, -1, coverage), self._map_keys(X, 1, coverage)
        first = self.estimators_[0]
        if first.output == "outliers":
            raise ValueError("output='outliers' has no intervals. Use 'low_rank' or 'cleaned'.")
        source = first._read_like_fitted(X)
        bounds = first._map(source, partial(copy(self)._bounds_on_tensor, coverage), 2)
        return source.container.wrap(bounds[:, 0]), source.container.wrap(bounds[:, 1])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The wrapped estimator's score, for the members' mean.

        Parameters
        ----------
        X : array-like
            What `transform` or `predict` takes.
        y : array-like of shape (n_entries,), optional
            The values, for a regressor.
        sample_weight : array-like of shape (n_entries,), optional
            The weights, for a regressor.

        Returns
        -------
        float
            1 is perfect, and 0 is no better than a constant.
        """
        check_is_fitted(self)
        first = self.estimators_[0]
        if _on_keys(self):
            return score_observed(first, self.predict(X), y, sample_weight)
        return first._score_mean([member._model for member in self.estimators_], X)

    @available_if(_on_tensors)
    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the output's columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input's columns.

        Returns
        -------
        ndarray of str
            The input's names.
        """
        check_is_fitted(self)
        return self.estimators_[0].get_feature_names_out(input_features)
