"""The methods that the estimators on whole tensors share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._backend import NUMPY, backend_of, move
from .._blas import one_blas_thread
from .._checks import check_choice
from .._fitted import (
    Config,
    DatedStream,
    Fitted,
    Results,
    continue_stream,
    fit_tensor,
    start_stream,
)
from .._fitted.features import check_features
from .._fitted.long_gaps import check_max_gap
from .._fitted.results import score_names
from .._inputs.arrays.numbers import to_floats
from .._inputs.arrays.tensors import TensorInput
from .._typing import Array, Tensor
from .base import ENRBase, expand
from .set_output import as_configured


class TensorEstimator(ENRBase):
    """An estimator whose `X` is the tensor, with samples on axis 0."""

    _outputs: ClassVar[tuple[str, ...]]
    output: str

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _config(self) -> Config:
        config = super()._config()
        check_choice("output", self.output, self._outputs)
        check_max_gap(config.max_gap)
        return config

    @property
    def _runs_on_dates(self) -> bool:
        """Whether `partial_fit` keeps dated rows. The columns of a batch may then come and go."""
        return isinstance(vars(self).get("_state"), DatedStream)

    def _check_columns(self, X: Any) -> None:
        check_is_fitted(self)
        if not self._runs_on_dates:
            # An array's samples may be folded, so their shape is checked once they are read.
            check_features(self, X, self.n_features_in_)

    def _apply(self, X: Any, warns_of_data: bool = True) -> Results:
        """Get ready to give any result for `X`. This is the only way to one."""
        self._check_columns(X)
        return self._state.apply(X, replace(self._config(), warns_of_data=warns_of_data))

    def _read_to_fit(self, X: Any, config: Config) -> tuple[TensorInput, Fitted | None]:
        """Read `X`. Under a warm start, return the fit that is to be continued too."""
        if not (self.warm_start and self.__sklearn_is_fitted__()) or self._runs_on_dates:
            return config.read(X), None
        self._check_columns(X)
        return self._fitted.read(X, config), self._fitted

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
        config = self._config()
        source, earlier = self._read_to_fit(X, config)
        self._state = fit_tensor(source, config, earlier)[0]
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows to the model. The first call is a fit.

        The model remembers its latest rows: about 2,000 steps, or six of its longest cycles. They
        are part of its pickle. Every other method uses them as the context of a dated batch that
        follows or overlaps them, and leaves them as they are. Whenever a quarter of them are new,
        the model is fitted to them again. A detector leaves long faults out of that fit, so a
        lasting change stays a fault. To accept one, give that series a new name, or start afresh.

        Parameters
        ----------
        X : array-like of order 2 or more
            The next rows. If they have dates, series may be absent or new, and rows that were
            sent before are replaced. Otherwise they must be shaped like the fitted samples.
        y : None
            Ignored.

        Returns
        -------
        self
            The updated estimator.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from sklearn_enr import ENRCompleter
        >>> hours = pd.date_range("2025-01-01", periods=504, freq="h")
        >>> table = pd.DataFrame({"a": np.sin(np.arange(504) / 20)}, hours)
        >>> model = ENRCompleter(random_state=0).partial_fit(table[:500])
        >>> filled = model.transform(table[500:502] * np.nan)
        >>> bool(abs(filled - table[500:502]).max(axis=None) < 0.1)
        True
        """
        if self.__sklearn_is_fitted__():
            self._check_columns(X)
            self._state = continue_stream(self._state, X, self._config())
        else:
            self._state = start_stream(X, self._config())
        return self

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
        result = self._apply(X).output(self.output)
        return as_configured(self, X, result, own_columns=self._runs_on_dates)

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
        config = self._config()
        source, earlier = self._read_to_fit(X, config)
        if self.output != "scores":
            source.check_dense_result()
        # Both steps would set this limit, which takes a small fit a twentieth of its time.
        with one_blas_thread():
            fitted = fit_tensor(source, config, earlier)[0]
            result = Results(fitted, source.as_fitted(), config).output(self.output)
        self._state = fitted
        return as_configured(self, X, result)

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
        model = self._fitted.model
        schema = self._fitted.schema
        scores = to_floats(X)
        on_host = move(scores, NUMPY).astype(float)
        if on_host.ndim != 2 or on_host.shape[1] != self.rank_ or np.isnan(on_host).any():
            raise ValueError(
                f"Scores must have shape (n_samples, {self.rank_}) and no NaN; got shape "
                f"{on_host.shape}. They come from transform with output='scores'."
            )
        if self.output != "scores" and on_host.shape[1:] == schema.given_shape[1:]:
            raise ValueError(
                f"inverse_transform takes scores, but with output={self.output!r} these "
                f"{self.rank_} columns may be the data themselves, which need no inverse. If they "
                "are scores, call set_params(output='scores') first."
            )
        owner = backend_of(scores)
        factors = [on_host, *schema.by_axis(model.factors)[1:]]
        result = owner.deliver(expand(factors, owner.or_host), owner.dtype_name(scores))
        return result.reshape(len(on_host), *schema.given_shape[1:])

    @abstractmethod
    def _goodness(self, deviations: Array, errors: Array) -> float:
        """Score these errors, where each variable's centre would err by the `deviations`."""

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
        return self._goodness(*self._apply(X, warns_of_data=False).hidden_errors())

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
        if self.output == "scores":
            return score_names(type(self).__name__, self.rank_)
        return names

    @property
    def period_(self) -> dict[int, int]:
        """The length of the cycle in steps, for each mode whose fills draw on one."""
        return self._fitted.member.periods

    def _summary_lines(self) -> dict[str, str]:
        lines = super()._summary_lines()
        periods = [f"{steps} steps along mode {mode}" for mode, steps in self.period_.items()]
        if periods:
            lines["Period"] = ", ".join(periods)
        return lines

    def _own_choices(self) -> dict[str, Any]:
        return {"period": self.period_ or None, "keys": self._fitted.schema.key_names or None}
