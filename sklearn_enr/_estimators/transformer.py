"""The results that the estimators on whole tensors share. Each comes from `_apply`."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, backend_of, move
from .._checks import check_integer
from .._filling.apply import Applied
from .._inputs.arrays.numbers import check_fits_in_memory, to_floats
from .._inputs.arrays.tensors import TensorInput
from .._inputs.seeds import read_random_state
from .._threads import use_threads
from .._typing import Array, Tensor
from .diagnostics import warn_of_empty_slices, warn_of_woken_slices
from .running.estimator import Running
from .scoring import hide, in_own_scales
from .set_output import as_configured


def unstacked(source: TensorInput, stacked: Tensor) -> list[Any]:
    """Results that are stacked on axis 1, each in the container of `source`."""
    return [source.container.wrap(stacked[:, k]) for k in range(stacked.shape[1])]


def _follows_rows(applied: Applied, source: TensorInput, output: str) -> bool:
    """Whether the input is a mostly empty panel, whose output can be had row by row."""
    return (
        source.is_sparse_panel and applied.follows_entries and output in ("completed", "low_rank")
    )


def _at_given_rows(
    source: TensorInput, output: str, count: int, at_cells: Callable[[Array], Any]
) -> Array:
    """`count` copies of such a panel on axis 1, with the values that `at_cells` gives for each."""
    assert source.layout is not None
    values = source.flat.values
    wanted = np.isnan(values) | (output == "low_rank")
    copies = np.stack([values] * count)
    if wanted.any():
        copies[:, wanted] = at_cells(source.layout.cells(np.argwhere(wanted)))
    return copies.reshape(count, *source.given_shape).swapaxes(0, 1)


class TensorEstimator(Running):
    """`transform` and its relatives."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _read_samples(self, X: Any) -> TensorInput:
        """`_read_like_fitted`, with a warning about whatever the fit cannot inform."""
        source = self._read_like_fitted(X)
        if source.dated_batch is not None or source.own_fit is not None:
            return source
        model = self._model
        empty = source.empty_samples()
        has_neighbours = model.ordered[0] and len(empty) < source.shape[0]
        if not (has_neighbours or self._fitted.uses_categories):
            warn_of_empty_slices({0: empty})
        dense = source.dense()
        if model.unseen and dense is not None:
            warn_of_woken_slices(model, source.owner.fetch(dense))
        return source

    def _transform(self, source: TensorInput) -> Any:
        applied = self._apply(source, limit_gaps=self.output == "completed")
        if self.output == "scores":
            return self._scores(applied, source)
        result = self._output(applied, source, self.output)
        if self.output == "completed":
            return self._wrap_completed(source, result)
        return source.container.wrap(result)

    def _output(self, applied: Applied, source: TensorInput, output: str) -> Tensor:
        if _follows_rows(applied, source, output):
            return _at_given_rows(source, output, 1, partial(applied.at_cells, output))[:, 0]
        return applied.output(output)

    def _wrap_completed(
        self, source: TensorInput, numbers: Tensor, rng: np.random.Generator | None = None
    ) -> Any:
        """Filled numbers in the caller's container. They were drawn, if an `rng` is given."""
        return source.container.wrap(numbers)

    def _scores(self, applied: Applied, source: TensorInput) -> Any:
        scores = applied.scores(lazy=source.is_lazy)
        if source.layout is not None:
            # Each of the caller's rows gets the product of its keys' factors.
            factors = applied.predictor.members[0].model.with_scores(scores)
            scores = source.layout.by_axis(factors)[0]
        if source.owner == NUMPY:
            scores = scores.astype(source.dtype, copy=False)
        return source.container.wrap_scores(scores, self.get_feature_names_out())

    def _interval(self, X: Any, coverage: float, remedy: str) -> tuple[Any, Any]:
        source = self._read_like_fitted(X)
        self._predictor.check_coverage(coverage, remedy)
        output = "completed" if self.output == "scores" else self.output
        applied = self._apply(source, limit_gaps=output == "completed")
        if _follows_rows(applied, source, output):
            bands = _at_given_rows(source, output, 2, partial(applied.bands_at_cells, coverage))
        else:
            bands = applied.bands(output, coverage)
        lower, upper = unstacked(source, bands)
        return lower, upper

    def _draws(self, X: Any, count: int, random_state: Any, remedy: str) -> list[Any]:
        check_integer("n_draws", count)
        source = self._read_samples(X)
        if source.is_lazy:
            raise ValueError(
                "Gaps are drawn jointly, which needs X in memory, and it is in Dask chunks. Call "
                "compute() on it, or on the samples that you need."
            )
        self._predictor.check_coverage(0.5, remedy)
        check_fits_in_memory((count, *source.given_shape))
        rng = np.random.default_rng(read_random_state(random_state).randint(2**31 - 1))
        applied = self._apply(source, limit_gaps=True)
        if _follows_rows(applied, source, "completed"):
            at_cells = partial(applied.draws_at_cells, count, rng)
            draws = _at_given_rows(source, "completed", count, at_cells)
        else:
            draws = applied.draws(count, rng)
        return [self._wrap_completed(source, draws[:, k], rng) for k in range(count)]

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
        source = self._read_samples(X)
        own_columns = source.dated_batch is not None
        return as_configured(self, X, self._transform(source), own_columns)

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
            return as_configured(self, X, self._transform(source.as_fitted()))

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
        model = self._model
        scores = to_floats(X)
        on_host = move(scores, NUMPY).astype(float)
        if on_host.ndim != 2 or on_host.shape[1] != self.rank_ or np.isnan(on_host).any():
            raise ValueError(
                f"Scores must have shape (n_samples, {self.rank_}) and no NaN; got shape "
                f"{on_host.shape}. They come from transform with output='scores'."
            )
        if self.output != "scores" and on_host.shape[1:] == self._schema.given_shape[1:]:
            raise ValueError(
                f"inverse_transform takes scores, but with output={self.output!r} these "
                f"{self.rank_} columns may be the data themselves, which need no inverse. If they "
                "are scores, call set_params(output='scores') first."
            )
        owner = backend_of(scores)
        factors = [on_host, *self._schema.by_axis(model.factors)[1:]]
        result = owner.deliver(self._expand(factors, owner.or_host), owner.dtype_name(scores))
        return result.reshape(len(on_host), *self._schema.given_shape[1:])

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
        source = self._read_like_fitted(X)
        output = self.output if self.output in ("completed", "cleaned") else "low_rank"
        with use_threads(self.n_threads, math.prod(source.shape)):
            data = source.observe(self._backend_for(source.origin[0]))
            fold, hidden = hide(data)
            predictions = self._apply(source, hidden=fold).at_cells(output, hidden.indices)
            deviations, errors = in_own_scales(data, hidden, predictions, self._datafit())
        return self._goodness(deviations, errors)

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
