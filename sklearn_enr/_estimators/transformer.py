"""What the estimators on whole tensors share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, Backend, backend_of, move
from .._checks import check_choice
from .._inputs.frames import has_columns
from .._inputs.numbers import to_floats
from .._inputs.parameters import check_reading
from .._inputs.tensors import DenseInput, LazyInput, SparseInput, TensorInput, read_tensor
from .._predictors import Batch
from .._predictors.predictor import mean
from .._threads import use_threads
from .._typing import Array, Tensor
from .._validation.averaging import Errors
from ..solvers._penalty import keep_columns
from .base import ENRBase
from .diagnostics import warn_of_empty_slices
from .scoring import hide, in_own_scales
from .set_output import as_configured


def _on_samples(
    function: Callable[[Batch], Tensor],
    backend: Backend,
    dated: bool,
    n_threads: int | None,
    values: Tensor,
) -> Tensor:
    with use_threads(n_threads):
        return function(Batch(values, backend, dated))


class TensorEstimator(ENRBase):
    """An estimator whose `X` is the tensor, with samples on axis 0."""

    _outputs: ClassVar[tuple[str, ...]]
    output: str
    sample_shape: Any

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
        self._schema.check(source.container)
        if not has_columns(X) and hasattr(self, "feature_names_in_"):
            self._check_features(X, self.n_features_in_, reset=False)
        return source

    def _read_to_fit(self, X: Any) -> TensorInput:
        return self._read_like_fitted(X) if self._continues else self._read(X)

    def _fit(self, source: TensorInput, number: int | None = None) -> Errors:
        container, order, labels = source.container, len(source.shape), source.mode_orders()
        settings, values, start = self._settings(order), None, None
        if self.output == "scores":
            labels[0] = "none"  # A score that drew on its neighbours would leak their labels.
        if isinstance(source, DenseInput):
            values = partial(source.owner.fetch, source.values)
        elif vars(self).get("local") is True:
            raise ValueError(
                "local=True needs the whole tensor in memory, and X is sparse or in Dask chunks. "
                "Give a dense array with NaN in its gaps, or leave local='auto'."
            )
        home, backend = self._backends_to_fit(source.origin[0])
        with self._all_or_nothing(), use_threads(self.n_threads):
            data = source.observe(backend)
            if self._continues:
                model = self._model
                scores = model.solve(data, model.structure_of(data, dated=True)).scores
                start = keep_columns(model.with_scores(scores), model.fitted_columns)
            errors = self._fit_observations(
                data, settings, number, labels=labels, values=values, start=start
            )
            self._check_features(container.original, source.given_shape[1], reset=True)
            self._record_schema(
                data,
                home,
                *source.origin,
                names=container.names(order),
                labels=container.labels(order),
                given_shape=source.given_shape,
                columns=container.column_labels(),
            )
        return errors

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
        self._fit(self._read_to_fit(X))
        return self

    def _read_samples(self, X: Any) -> TensorInput:
        source = self._read_like_fitted(X)
        empty = source.empty_samples()
        if not self._model.ordered[0] or len(empty) == source.shape[0]:
            warn_of_empty_slices({0: empty}, stacklevel=3)
        return source

    def _map(
        self,
        source: TensorInput,
        function: Callable[[Batch], Tensor],
        shape: tuple[int, ...] | None = None,
    ) -> Tensor:
        """`function` of each batch of samples, which gives an array of `shape` for each sample."""
        structures = [member.model.structure for member in self._predictor.members]
        # An order that was only found must not pull a whole Dask array onto one worker.
        lazy, dated = isinstance(source, LazyInput), source.mode_orders()[0] == "time"
        together = any(s.ordered[0] and not (s.order_found and lazy) for s in structures)
        task = partial(
            _on_samples, function, self._backend_for(source.origin[0]), dated, self.n_threads
        )
        return source.map_samples(task, shape or source.given_shape[1:], together)

    def _map_pairs(
        self, source: TensorInput, function: Callable[[Batch], Tensor]
    ) -> tuple[Any, Any]:
        pairs = self._map(source, function, (2, *source.given_shape[1:]))
        return source.container.wrap(pairs[:, 0]), source.container.wrap(pairs[:, 1])

    def _transform(self, source: TensorInput) -> Any:
        function = partial(self._predictor.output, self.output)
        if self.output != "scores":
            return source.container.wrap(self._map(source, function))
        if isinstance(source, SparseInput):
            with use_threads(self.n_threads):
                scores = self._member.scores(source.observe(self._backend_for(NUMPY)))
            scores = scores.astype(source.dtype)
        else:
            scores = self._map(source, function, (self.rank_,))
        return source.container.wrap_scores(scores, self.get_feature_names_out())

    def _interval(self, X: Any, coverage: float, remedy: str) -> tuple[Any, Any]:
        source = self._read_like_fitted(X)
        self._predictor.check_coverage(coverage, remedy)
        output = "completed" if self.output == "scores" else self.output
        return self._map_pairs(source, partial(self._predictor.bands, output, coverage))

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
        return as_configured(self, X, self._transform(self._read_samples(X)))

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
        source = self._read_to_fit(X)
        if self.output != "scores":
            source.check_dense_result()
        with self._all_or_nothing():
            self._fit(source)
            return as_configured(self, X, self._transform(source))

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
        return result.reshape(len(host), *self._schema.given_shape[1:])

    @abstractmethod
    def _goodness(self, deviations: Array, errors: Array) -> float:
        """The score of these errors, where each variable's centre would err by the `deviations`."""

    def score(self, X: Any, y: Any = None) -> float:
        """Hide a fifth of the observed entries, solve on the rest, and score the hidden ones.

        The hidden entries depend on their positions alone, so scores can be compared across
        parameters. On the training data the score flatters, since the other modes' factors have
        seen those entries. What is scored is what `transform` puts there: the fills for "completed"
        and "cleaned", and otherwise the CP model. Variables count alike, whatever their units.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples shaped like the fitted ones.
        y : None
            Ignored.

        Returns
        -------
        float
            1 is perfect, and 0 is no better than a constant for each variable.
        """
        source, fills = self._read_like_fitted(X), self.output in ("completed", "cleaned")
        with use_threads(self.n_threads):
            data = source.observe(self._backend_for(source.origin[0]))
            fold, hidden = hide(data)
            if isinstance(source, DenseInput):
                rest, where = source.values + 0, tuple(map(source.owner.send, hidden.indices.T))
                rest[where] = np.nan
                function = partial(self._predictor.output, self.output if fills else "low_rank")
                result = self._map(DenseInput(source.container, rest), function, source.shape[1:])
                predictions = source.owner.fetch(result[where])
            else:
                given = data.without(fold), source.mode_orders()[0] == "time", hidden.indices, fills
                predictions = mean(member.at_gaps(*given) for member in self._predictor.members)
            return self._goodness(*in_own_scales(data, hidden, predictions, self._datafit()))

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
