"""An average of fits, with error bars."""

import inspect
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import wraps
from typing import Any, Self

from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._checks import check_integer
from .._filling import Predictor
from .._fitted import Fitted, Results, fit_entries, fit_tensor
from .._inputs.seeds import read_random_state
from .._search.bands.averaging import Errors, narrowing
from .._typing import Array, Tensor
from .base import ENRBase
from .docstrings import with_shared_docs
from .pickling import PickleMixin
from .regressor import ENRRegressor
from .set_output import as_configured

_NO_ENTRIES = "The data had no entry to spare. Give more."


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
        self.method = method
        self.unweighted = unweighted

    def __get__(self, ensemble: Any, owner: type | None = None) -> Any:
        method = self.method if ensemble is None or _on_keys(ensemble) else self.unweighted
        return method.__get__(ensemble, owner)


def _fit_member(member: Any, data: tuple[Any, ...], is_first: bool) -> tuple[Any, Errors]:
    """Fit a clone to a tensor or to entries, and return it with its validation errors."""
    config = replace(member._config(), always_validates=True, warns_of_data=is_first)
    fit: Callable[..., tuple[Fitted, Errors]] = fit_tensor
    if isinstance(member, ENRRegressor):
        fit = fit_entries
    member._state, errors = fit(*data, config=config)
    return member, errors


class _Averaging(PickleMixin):
    """The methods that return tensors, kept off the `TransformerMixin`: see `as_configured`."""

    estimator: Any
    n_estimators: int
    n_jobs: int | None
    random_state: Any
    estimators_: list[Any]
    _narrowing: float
    """The errors of the members' mean, over those of one member."""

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

    def _fit(self, *data: Any) -> None:
        seeds = read_random_state(self.random_state).randint(2**31 - 2, size=self.n_estimators)
        clones = [clone(self.estimator).set_params(random_state=seed) for seed in seeds.tolist()]
        fits = Parallel(self.n_jobs)(
            delayed(_fit_member)(member, data, is_first=member is clones[0]) for member in clones
        )
        members = [member for member, _ in fits]
        errors = [own for _, own in fits]
        vars(self).update(estimators_=members, _narrowing=narrowing(errors))

    @property
    def n_features_in_(self) -> int:
        """The length of axis 1 of the data that were fitted."""
        check_is_fitted(self)
        return self.estimators_[0].n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns that were fitted, if they had any."""
        check_is_fitted(self)
        return self.estimators_[0].feature_names_in_

    @property
    def _pooled(self) -> Any:
        """An estimator like the members, whose predictor holds them all."""
        check_is_fitted(self)
        members = tuple(each._fitted.member for each in self.estimators_)
        pooled = copy(self.estimators_[0])
        pooled._state = replace(pooled._fitted, predictor=Predictor(members, self._narrowing))
        return pooled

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
        pooled = self._pooled
        return as_configured(self, X, pooled._apply(X).output(pooled.output))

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
        config = self.estimator._config()
        source = config.read(X)
        source.check_dense_result()
        self._fit(source)
        result = Results(self._pooled._fitted, source, config).output(config.output)
        return as_configured(self, X, result)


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

    def get_metadata_routing(self) -> Any:
        """Where `sample_weight` goes, when scikit-learn routes metadata.

        Returns
        -------
        MetadataRouter
            It follows a regressor's requests for `fit` and `score`. The ensemble's own requests
            are returned instead if it has been given any, or if its members take no weights.
        """
        own = super().get_metadata_routing()
        requests = [each.requests.get("sample_weight") for each in (own.fit, own.score)]
        if _on_tensors(self) or requests != [None, None]:
            return own
        methods = MethodMapping().add(caller="fit", callee="fit")
        methods.add(caller="score", callee="score")
        router = MetadataRouter(owner=type(self).__name__)
        return router.add(estimator=self.estimator, method_mapping=methods)

    def _routed_weights(self, method: str, sample_weight: Any, params: dict[str, Any]) -> Any:
        """Return the weights that the members get, which may have come under another name."""
        is_enabled = get_config()["enable_metadata_routing"]
        if not (is_enabled and isinstance(self.get_metadata_routing(), MetadataRouter)):
            if params:
                raise TypeError(
                    f"{method} got the unexpected arguments {list(params)}. It takes weights under "
                    "another name only if metadata routing is enabled and the estimator asks so."
                )
            return sample_weight
        if sample_weight is not None:
            params = params | {"sample_weight": sample_weight}
        return process_routing(self, method, **params).estimator[method].get("sample_weight")

    @_WeightedOnKeys
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        """Fit the members, and measure their errors on validation entries.

        Parameters
        ----------
        X : array-like
            What the wrapped estimator takes: a tensor, or keys.
        y : array-like of shape (n_entries,), optional
            The values, for a regressor.
        sample_weight : array-like of shape (n_entries,), optional
            The weights, for a regressor.
        **params : dict
            With metadata routing, the weights under the name that the regressor asks for.

        Returns
        -------
        self
            The fitted ensemble.
        """
        self._check_parameters()
        if sample_weight is not None and _on_tensors(self):
            raise ValueError("sample_weight needs an ENRRegressor. Fit one on to_entries(X).")
        sample_weight = self._routed_weights("fit", sample_weight, params)
        if _on_keys(self):
            self._fit(X, y, sample_weight)
        else:
            self._fit(self.estimator._config().read(X))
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
        return self._pooled.reconstruct(indices)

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
        return self._pooled.predict(X)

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
        pooled = self._pooled
        if _on_keys(self):
            return pooled._apply(X).bands(coverage, _NO_ENTRIES)
        if pooled.output == "outliers":
            raise ValueError("output='outliers' has no intervals. Use 'low_rank' or 'cleaned'.")
        return pooled._apply(X, warns_of_data=False).bands(coverage, _NO_ENTRIES)

    @available_if(lambda ensemble: hasattr(ensemble.estimator, "sample_fills"))
    def sample_fills(self, X: Any, n_draws: int = 20, random_state: Any = None) -> list[Any]:
        """Completed copies of `X`, drawn by each member in turn. They must be completers.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones, in memory.
        n_draws : int, default=20
            The number of copies.
        random_state : int, RandomState or Generator, optional
            Seeds the draws.

        Returns
        -------
        list
            Each copy is in the container of `X`, and equals it where it is observed.
        """
        return self._pooled._apply(X).draws(n_draws, random_state, _NO_ENTRIES)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> float:
        """The wrapped estimator's score, for the members' mean.

        Parameters
        ----------
        X : array-like
            What `transform` or `predict` takes.
        y : array-like of shape (n_entries,), optional
            The values, for a regressor.
        sample_weight : array-like of shape (n_entries,), optional
            The weights, for a regressor.
        **params : dict
            With metadata routing, the weights under the name that the regressor asks for.

        Returns
        -------
        float
            1 is perfect, and 0 is no better than a constant.
        """
        if _on_tensors(self):
            return self._pooled.score(X)
        return self._pooled.score(X, y, self._routed_weights("score", sample_weight, params))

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
        return self._pooled.get_feature_names_out(input_features)
