"""What the estimators on whole tensors share."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, backend_of, move
from .._checks import check_choice
from .._inputs.frames import has_columns
from .._inputs.numbers import to_floats
from .._inputs.parameters import check_reading
from .._inputs.tensors import DenseInput, SparseInput, TensorInput, read_tensor
from .._intervals import Errors
from .._models import Model
from .._models.predictor import Predictor, Solved
from .._observations import Observations
from .._search import Settings
from .._threads import use_threads
from .._typing import Array, Factors, Tensor
from ..solvers._penalty import keep_columns
from .base import ENRBase
from .diagnostics import warn_of_empty_slices
from .members import Member, mean, reads_in_order, solves_together
from .scoring import hide, predict_hidden
from .set_output import as_configured


class TensorEstimator(ENRBase):
    """An estimator whose `X` is the tensor, with samples on axis 0."""

    _outputs: ClassVar[tuple[str, ...]]
    output: str
    sample_shape: Any
    _column_labels: Array | None

    def _upgrade_format_1(self, state: dict[str, Any]) -> None:
        super()._upgrade_format_1(state)
        if "_stored_model" in state:
            state["_column_labels"] = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _read(self, X: Any) -> TensorInput:
        check_reading(self.get_params(deep=False))
        check_choice("output", self.output, self._outputs)
        source = read_tensor(X, self.missing_values, self.sample_shape)
        return source.on_host() if self._backend_for(source.owner) == NUMPY else source

    def _read_like_fitted(self, X: Any) -> TensorInput:
        """Read samples, which must match the fitted tensor in every mode but the first."""
        expected, source = self._model.shape[1:], self._read(X)
        if has_columns(X):
            self._check_features(X, source.given_shape[1], reset=False)
        if source.shape[1:] != expected:
            counts = int(np.prod(source.shape[1:])), int(np.prod(expected))
            raise ValueError(
                f"X has {counts[0]} features, but {type(self).__name__} is expecting {counts[1]} "
                f"features as input: a sample must have shape {expected}, not {source.shape[1:]}."
            )
        source.check_arrangement(self._mode_names, self._mode_labels, self._column_labels)
        if not has_columns(X) and hasattr(self, "feature_names_in_"):
            self._check_features(X, self.n_features_in_, reset=False)
        return source

    def _fit(self, X: Any, member: int | None = None, *, dense_result: bool = False) -> Errors:
        with self._all_or_nothing():
            source = self._read_like_fitted(X) if self._continues else self._read(X)
            settings, order = self._settings(len(source.shape)), len(source.shape)
            labels = source.mode_orders()
            if self.output == "scores":
                labels[0] = "none"  # A score that drew on its neighbours would leak their labels.
            settings = replace(settings, labels=tuple(labels))
            if dense_result:
                source.check_dense_result()
            names, ticks = source.container.names(order), source.container.labels(order)
            home, backend = self._backends_to_fit(source.origin[0])
            with use_threads(self.n_threads):
                data = source.observe(backend)
                start = self._warm_factors(data) if self._continues else None
                values = self._dense_values(source, settings)
                errors = self._fit_observations(data, settings, start, member, values)
            self._check_features(X, source.given_shape[1], reset=True)
            self._record_form(data, home, *source.origin)
            self._given_shape = source.given_shape
            self._mode_names, self._mode_labels = names, ticks
            self._column_labels = source.container.column_labels()
        return errors

    def _dense_values(self, source: TensorInput, settings: Settings) -> Callable[[], Array] | None:
        if isinstance(source, DenseInput):
            return partial(source.owner.fetch, source.values)
        if settings.local:
            raise ValueError(
                "local=True needs the whole tensor in memory, and X is sparse or in Dask chunks. "
                "Give a dense array with NaN in its gaps, or leave local='auto'."
            )
        return None

    def _warm_factors(self, data: Observations) -> Factors:
        model = self._model
        return keep_columns(model.with_scores(model.solve_scores(data)), model.fitted_columns)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the observed entries of `X`.

        Parameters
        ----------
        X : array-like of order 2 or more
            The tensor, with samples on axis 0. Gaps are NaN, masked, `missing_values`, or the
            entries that a sparse array does not store.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X)
        return self

    def _in_order(
        self, source: TensorInput, data: Observations, model: Model | None = None
    ) -> bool:
        """Whether new samples are to be read as a series."""
        model = model or self._model
        # A score that drew on its neighbours would leak their labels.
        leaks = model.order_found and self.output == "scores"
        return not leaks and reads_in_order(model, source, data)

    def _solution(self, source: TensorInput) -> Solved:
        with use_threads(self.n_threads):
            data = source.observe(self._backend_for(source.origin[0]))
            return self._predictor.solve(data, self._in_order(source, data))

    def _solve(self, source: TensorInput) -> Array:
        return self._solution(source).scores

    @property
    def _member(self) -> Member:
        return super()._member._replace(compose=self._compose)

    @abstractmethod
    def _compose(self, output: str, batch: DenseInput, low_rank: Tensor, solved: Solved) -> Tensor:
        """The output that is not the model itself or its scores."""

    def _output_for(self, output: str, batch: DenseInput) -> Tensor:
        solved = self._solution(batch)
        if output == "scores":
            return solved.scores
        low_rank = self._predictor.low_rank(solved, batch.owner)
        return low_rank if output == "low_rank" else self._compose(output, batch, low_rank, solved)

    def _together(self, source: TensorInput) -> bool:
        return solves_together(self._model, source)

    def _map(
        self, source: TensorInput, function: Callable[[DenseInput], Tensor], *leading: int
    ) -> Tensor:
        """`function` of each batch of samples, which gives `leading` tensors for each sample."""
        trailing = (*leading, *source.given_shape[1:])
        return source.map_samples(function, trailing, self._together(source))

    def _warn_of_empty_samples(self, source: TensorInput) -> None:
        empty = source.empty_samples()
        if not self._model.smooth[0] or len(empty) == source.shape[0]:
            warn_of_empty_slices({0: empty}, stacklevel=4)

    def _transform(self, X: Any, warn: bool) -> Any:
        source = self._read_like_fitted(X)
        if warn:
            self._warn_of_empty_samples(source)
        # A lazy result must not see a later fit.
        function = partial(copy(self)._output_for, self.output)
        if self.output != "scores":
            return as_configured(self, X, source.container.wrap(self._map(source, function)))
        if isinstance(source, SparseInput):
            scores = self._solve(source).astype(source.dtype)
        else:
            scores = source.map_samples(function, [self.rank_], self._together(source))
        return as_configured(
            self, X, source.container.wrap_scores(scores, self.get_feature_names_out())
        )

    def transform(self, X: Any) -> Any:
        """Solve for the samples in `X`, with the factors of the other modes fixed.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones. With mode 0 smooth, they are one ordered block.

        Returns
        -------
        array
            What `output` asks for, in the container of `X`. Sparse input gives a NumPy array.
        """
        return self._transform(X, warn=True)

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
        with self._all_or_nothing():
            self._fit(X, dense_result=self.output != "scores")
            return self._transform(X, warn=False)

    def inverse_transform(self, X: Any) -> Tensor:
        """The tensor that some scores stand for.

        Parameters
        ----------
        X : array-like of shape (n_samples, rank)
            Scores, as ``output="scores"`` gives them.

        Returns
        -------
        array of shape (n_samples, ...)
            The low-rank samples.
        """
        model, scores = self._model, to_floats(X)
        owner, host = backend_of(scores), move(scores, NUMPY).astype(float)
        if host.ndim != 2 or host.shape[1] != self.rank_ or np.isnan(host).any():
            raise ValueError(
                f"Scores must have shape (n_samples, {self.rank_}) and no NaN; got shape "
                f"{host.shape}. They come from transform with output='scores'."
            )
        result = self._expand(model.with_scores(host), owner.or_host)
        result = owner.deliver(result, owner.dtype_name(scores))
        return result.reshape(len(host), *self._given_shape[1:])

    def reconstruct(self, indices: Any = None) -> Tensor:
        result = super().reconstruct(indices)
        return result.reshape(self._given_shape) if indices is None else result

    reconstruct.__doc__ = ENRBase.reconstruct.__doc__

    @abstractmethod
    def _goodness(self, values: Array, predictions: Array) -> float: ...

    def score(self, X: Any, y: Any = None) -> float:
        """Hide a fifth of the observed entries, solve on the rest, and score the hidden ones.

        The hidden entries depend on their positions alone, so scores can be compared across
        parameters. On the training data the score flatters, since the other modes' factors have
        seen those entries. With ``output="completed"`` it is the fills that are scored.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.
        y : None
            Ignored.

        Returns
        -------
        float
            1 is perfect, and 0 is no better than a constant.
        """
        return self._score_mean([self._predictor], X)

    def _score_mean(self, predictors: list[Predictor], X: Any) -> float:
        source, scale = self._read_like_fitted(X), self._model.scale
        with use_threads(self.n_threads):
            data = source.observe(self._backend_for(source.origin[0]))
            fold, hidden = hide(data)
            rest, as_fills = data.without(fold), self.output == "completed"
            predictions = mean(
                predict_hidden(
                    p, source, rest, hidden.indices, self._in_order(source, data, p.model), as_fills
                )
                for p in predictors
            )
        return self._goodness(hidden.values / scale, predictions / scale)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the output's columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input's columns.

        Returns
        -------
        ndarray of str
            A name for each component if the output is scores, and otherwise the input's names.
        """
        check_is_fitted(self)
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        if self.output != "scores":
            return names
        return np.array([f"{type(self).__name__.lower()}{k}" for k in range(self.rank_)], object)
