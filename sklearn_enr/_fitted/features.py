"""scikit-learn's record of the number and the names of the columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._inputs.arrays.partitions import is_lazy
from .._inputs.libraries import has_columns, with_visible_names
from .._stored import stored
from .._typing import Array


def _header(X: Any, n_features: int) -> Any:
    """Return something with the columns of `X` that scikit-learn can read."""
    if not has_columns(X):
        return np.empty((0, n_features))
    if is_lazy(X):
        return with_visible_names(X._meta)
    return with_visible_names(X)


@stored("features")
@dataclass(frozen=True)
class Features:
    """The values of `n_features_in_` and `feature_names_in_`."""

    count: int
    names: Array | None

    @classmethod
    def of(cls, X: Any, n_features: int) -> "Features":
        """Record the columns of `X`. An array has no names, and `n_features` of them."""
        recorder = BaseEstimator()
        validate_data(recorder, _header(X, n_features), skip_check_array=True)
        return cls(recorder.n_features_in_, getattr(recorder, "feature_names_in_", None))


def check_features(estimator: Any, X: Any, n_features: int) -> None:
    """Refuse other columns than the `estimator` was fitted to. An array has `n_features`."""
    validate_data(estimator, _header(X, n_features), skip_check_array=True, reset=False)
