"""An average of fits, with error bars."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, Backend
from .._checks import check_integer
from .._inputs.seeds import read_random_state
from .._intervals import Errors, narrowing
from .._typing import Array, Tensor
from .base import ENRBase
from .docstrings import with_shared_docs
from .members import Members, mean
from .persistence import Persistent
from .regressor import ENRRegressor
from .set_output import as_configured


def _on_keys(ensemble: Any) -> bool:
    return isinstance(ensemble.estimator, ENRRegressor)


def _on_tensors(ensemble: Any) -> bool:
    return not _on_keys(ensemble)


class _WeightedOnKeys:
    """A method whose signature shows `sample_weight` only around a regressor.

    scikit-learn reads an instance's signature to learn whether it takes weights.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        @wraps(method)
        def unweighted(*args: Any, **kwargs: Any) -> Any:
            return method(*args, **kwargs)

        signature = inspect.signature(method)
        shown = [p for p in signature.parameters.values() if p.name != "sample_weight"]
        unweighted.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
        self.method, self.unweighted = method, unweighted

    def __get__(self, ensemble: Any, owner: type | None = None) -> Any:
        method = self.method if ensemble is None or _on_keys(ensemble) else self.unweighted
        return method.__get__(ensemble, owner)


def _fit_member(member: Any, data: tuple[Any, ...], number: int) -> tuple[Any, Errors]:
    return member, member._fit(*data, member=number)


class _Averaging(Persistent):
    """The methods that return tensors, kept off the `TransformerMixin`: see `as_configured`."""

    estimator: Any
    n_estimators: int
    estimators_: list[Any]
    _narrowing: float
    _old_bands: list[dict[str, Any]] | None
    fit: Any

    def _upgrade_format_1(self, state: dict[str, Any]) -> None:
        super()._upgrade_format_1(state)
        if "_calibrations" in state:
            kinds = state.pop("_calibrations").items()
            state["_old_bands"] = [{"along": list(k), "fields": fields} for k, fields in kinds]
            state["_narrowing"] = 1.0

    def _check_parameters(self) -> None:
        if not isinstance(self.estimator, ENRBase):
            raise ValueError(
                "estimator must be an ENRCompleter, ENRRobustPCA or ENRRegressor instance; got "
                f"{self.estimator!r}."
            )
        if getattr(self.estimator, "output", None) == "scores":
            raise ValueError(
                "output='scores' cannot be averaged: components differ by member. Use another."
            )
        check_integer("n_estimators", self.n_estimators)

    @property
    def _reader(self) -> Any:
        """The member that reads input and shapes results for all, since they saw the same data."""
        check_is_fitted(self)
        return self.estimators_[0]

    def _members(self, owner: Backend = NUMPY) -> Members:
        backend, members = self._reader._backend_for(owner), [e._member for e in self.estimators_]
        return Members(members, backend, self._reader.n_threads, self._narrowing, self._old_bands)

    def _transform(self, X: Any, warn: bool) -> Any:
        source = self._reader._read_like_fitted(X)
        if warn:
            self._reader._warn_of_empty_samples(source)
        members = self._members(source.origin[0])
        result = members.map(source, partial(members.output, self._reader.output))
        return as_configured(self, X, source.container.wrap(result))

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
        self._check_parameters()
        self.estimator._read(X).check_dense_result()
        return self.fit(X)._transform(X, warn=False)


@with_shared_docs
class ENREnsemble(_Averaging, MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """The mean of several fits, with intervals from the errors on their validation entries.

    Each member is an ordinary fit with its own seed, and so its own start and validation entries.
    It validates even if all of its parameters are given.

    Parameters
    ----------
    estimator : ENRCompleter, ENRRobustPCA or ENRRegressor
        The members' parameters. Its output cannot be "scores", since components differ by member.
    n_estimators : int, default=5
        The number of members.
    n_jobs : int, optional
        How many members joblib fits at once.
    random_state : int, RandomState or Generator, optional
        Seeds the members, in place of their own seed.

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

    @_WeightedOnKeys
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the members, and measure their errors on validation entries.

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
        self._check_parameters()
        if sample_weight is not None and _on_tensors(self):
            raise ValueError("sample_weight needs an ENRRegressor. Fit one on to_entries(X).")
        seeds = read_random_state(self.random_state).randint(2**31 - 2, size=self.n_estimators)
        data = (X, y, sample_weight) if _on_keys(self) else (X,)
        fits = Parallel(self.n_jobs)(
            delayed(_fit_member)(clone(self.estimator).set_params(random_state=seed), data, number)
            for number, seed in enumerate(seeds.tolist())
        )
        members, errors = map(list, zip(*fits, strict=True))
        features = {k: v for k, v in vars(members[0]).items() if k.endswith("_in_")}
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            features, estimators_=members, _narrowing=narrowing(errors), _old_bands=None
        )
        return self

    def reconstruct(self, indices: Any = None) -> Tensor:
        """The mean of the members' fitted models, whole or at some entries.

        Parameters
        ----------
        indices : array-like of shape (n, order), optional
            Positions in the tensor.

        Returns
        -------
        array
            The whole tensor, or its n values at `indices`.
        """
        check_is_fitted(self)
        return mean(member.reconstruct(indices) for member in self.estimators_)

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
        return self._reader._map(X, self._members().predict)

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
        reader, members = self._reader, self._members()
        members.check_coverage(coverage, "The data had no entry to spare. Give more.")
        if _on_keys(self):
            lower, upper = (partial(members.bound_at, side, coverage) for side in (-1, 1))
            return reader._map(X, lower), reader._map(X, upper)
        if reader.output == "outliers":
            raise ValueError("output='outliers' has no intervals. Use 'low_rank' or 'cleaned'.")
        source = reader._read_like_fitted(X)
        members = self._members(source.origin[0])
        bounds = members.map(source, partial(members.bounds, reader.output, coverage), 2)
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
        if _on_keys(self):
            return self._reader._score_of(self._members().predict, X, y, sample_weight)
        return self._reader._score_mean(self._members().predictors, X)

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
