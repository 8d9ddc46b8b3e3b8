"""What the estimators on whole tensors share."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, backend_of, move
from .._checks import check_choice, check_integer
from .._filling.predictor import mean
from .._inputs.arrays.codes import warn_of_codes
from .._inputs.arrays.numbers import check_fits_in_memory, to_floats
from .._inputs.arrays.partitions import is_lazy
from .._inputs.arrays.tensors import DenseInput, LazyInput, TensorInput
from .._inputs.layout import LaidOutInput
from .._inputs.parameters import read_request
from .._inputs.reading import Request, read_like, read_to_fit
from .._inputs.seeds import read_random_state
from .._inputs.tables.frames import has_columns
from .._threads import use_threads
from .._typing import Array, Tensor
from .._validation.averaging import Errors
from ..solvers._penalty import keep_columns
from .batches import Batched
from .diagnostics import warn_of_empty_slices, warn_of_woken_slices
from .long_gaps import check_max_gap
from .scoring import hide, in_own_scales
from .set_output import as_configured


class TensorEstimator(Batched):
    """An estimator whose `X` is the tensor, with samples on axis 0."""

    _outputs: ClassVar[tuple[str, ...]]
    sample_shape: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _request(self) -> Request:
        parameters = self.get_params(deep=False)
        check_choice("output", self.output, self._outputs)
        check_max_gap(parameters.get("max_gap"))
        return read_request(parameters)

    def _placed(self, source: TensorInput) -> TensorInput:
        return source.on_host() if self._backend_for(source.owner) == NUMPY else source

    def _read(self, X: Any) -> TensorInput:
        return self._placed(read_to_fit(X, self._request()))

    def _read_like_fitted(self, X: Any) -> TensorInput:
        """Read samples, which must match the fitted tensor in every mode but the first."""
        model, request = self._model, self._request()
        if has_columns(X) and not is_lazy(X):
            self._check_features(X, self.n_features_in_, reset=False)
        schema, expected = self._schema, list(model.shape)
        # New slices are learned from the fitted samples, but their units could not be.
        movable = [mode != model.units.mode for mode in range(len(expected))]
        source = self._placed(read_like(X, request, schema.roles, schema.layout, movable))
        if source.moved:
            expected[source.moved[0]] = source.shape[source.moved[0]]
        if list(source.shape[1:]) != expected[1:]:
            counts = int(np.prod(source.shape[1:])), int(np.prod(expected[1:]))
            raise ValueError(
                f"X has {counts[0]} features, but {type(self).__name__} is expecting {counts[1]} "
                f"features as input: a sample must have shape {tuple(expected[1:])}, not "
                f"{source.shape[1:]}."
            )
        schema.check(source.container)
        if not has_columns(X) and hasattr(self, "feature_names_in_"):
            self._check_features(X, self.n_features_in_, reset=False)
        return source

    def _read_to_fit(self, X: Any) -> TensorInput:
        return self._read_like_fitted(X) if self._continues else self._read(X)

    def _fit(self, source: TensorInput, number: int | None = None) -> Errors:
        container, labels, dense = source.container, source.mode_orders(), source.dense()
        settings, values, start = self._settings(len(source.shape)), None, None
        if self.output == "scores":
            labels[0] = "none"  # A score that drew on its neighbours would leak their labels.
        if dense is not None:
            values = partial(source.owner.fetch, dense)
        elif settings.local or settings.periods:
            raise ValueError(
                "local=True needs the whole tensor in memory, as do a period and a root scale, and "
                "X is sparse, a mostly empty panel, or in Dask chunks. Give a dense array with "
                "NaN in its gaps, or leave local, period and power_transform 'auto'."
            )
        if not number and isinstance(flat := getattr(source, "flat", source).dense(), np.ndarray):
            warn_of_codes(flat, container.indexes(source.axes)[-1], stacklevel=3)
        home, backend = self._backends_to_fit(source.origin[0])
        with self._all_or_nothing(), use_threads(self.n_threads, math.prod(source.shape)):
            data = source.observe(backend)
            if self._continues:
                self._predictor = self._predictor_for(source)
                model = self._model
                scores = model.solve(data, model.structure_of(data, dated=True)).scores
                start = keep_columns(model.with_scores(scores), model.interactions)
            task: dict[str, Any] = {
                "labels": labels,
                "clocks": source.clocks(),
                "present": source.present(),
            }
            errors = self._fit_observations(
                data, settings, number, values=values, start=start, **task
            )
            self._gap_limit(source)
            self._check_features(container.original, source.given_shape[1], reset=True)
            self._record_schema(
                data,
                home,
                *source.origin,
                names=container.names(source.axes),
                labels=container.labels(source.axes),
                given_shape=source.given_shape,
                columns=container.column_labels(),
                roles=source.roles,
                layout=source.layout,
            )
        return errors

    @property
    def period_(self) -> dict[int, int]:
        """The length of the cycle in steps, for each mode whose fills draw on one."""
        return self._fitted.periods

    def _summary_lines(self) -> dict[str, str]:
        periods = [f"{steps} steps along mode {mode}" for mode, steps in self.period_.items()]
        return super()._summary_lines() | ({"Period": ", ".join(periods)} if periods else {})

    def _own_choices(self) -> dict[str, Any]:
        return {"period": self.period_ or None, "keys": self._schema.key_names or None}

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
        source, model = self._read_like_fitted(X), self._model
        empty = source.empty_samples()
        if not model.ordered[0] or len(empty) == source.shape[0]:
            warn_of_empty_slices({0: empty}, stacklevel=3)
        if model.unseen and (dense := source.dense()) is not None:
            warn_of_woken_slices(model, source.owner.fetch(dense), stacklevel=3)
        return source

    def _transform(self, source: TensorInput) -> Any:
        predictor, fills = self._predictor_for(source), self.output == "completed"
        if self.output == "scores":
            scores = self._scores(source, predictor)
            return source.container.wrap_scores(scores, self.get_feature_names_out())
        plain = self.output == "low_rank" or (fills and vars(self)["max_gap"] is None)
        if isinstance(source, LaidOutInput) and not source.is_dense and plain:
            return source.container.wrap(self._at_rows(source, predictor))
        return self._map(source, partial(predictor.output, self.output), fills=fills)

    def _interval(self, X: Any, coverage: float, remedy: str) -> tuple[Any, Any]:
        source = self._read_like_fitted(X)
        self._predictor.check_coverage(coverage, remedy)
        output = "completed" if self.output == "scores" else self.output
        bands = partial(self._predictor_for(source).bands, output, coverage)
        return tuple(self._map(source, bands, 2, output == "completed"))

    def _draws(self, X: Any, count: int, random_state: Any, remedy: str) -> list[Any]:
        check_integer("n_draws", count)
        if isinstance(source := self._read_samples(X), LazyInput):
            raise ValueError(
                "Gaps are drawn jointly, which needs X in memory, and it is in Dask chunks. Call "
                "compute() on it, or on the samples that you need."
            )
        self._predictor.check_coverage(0.5, remedy)
        check_fits_in_memory((count, *source.given_shape))
        rng = np.random.default_rng(read_random_state(random_state).randint(2**31 - 1))
        function = partial(self._predictor_for(source).draws, count, rng)
        return self._map(source, function, count, fills=True, whole=source.dense() is not None)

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
        result = self._expand([host, *self._schema.by_axis(model.factors)[1:]], owner.or_host)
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
        with use_threads(*self._threads(source)):
            data = source.observe(self._backend_for(source.origin[0]))
            predictor, (fold, hidden) = self._predictor_for(source), hide(data)
            if (dense := source.dense()) is not None:
                rest, where = dense + 0, tuple(map(source.owner.send, hidden.indices.T))
                rest[where] = np.nan
                function = partial(predictor.output, self.output if fills else "low_rank")
                task, together = self._on_batches(source, function)
                result = DenseInput(source.container, rest).map_samples(
                    task, source.shape[1:], together
                )
                predictions = source.owner.fetch(result[where])
            else:
                given = data.without(fold), source.mode_orders()[0] == "time", hidden.indices, fills
                predictions = mean(member.at_gaps(*given) for member in predictor.members)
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
