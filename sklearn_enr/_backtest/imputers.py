"""scikit-learn's imputers and scalers, alone or in a Pipeline, as methods of a backtest."""

from typing import Any

import numpy as np
from sklearn import preprocessing
from sklearn.pipeline import Pipeline

from .._inputs.arrays.numbers import check_fits_in_memory
from .._typing import Array
from .cells import Cells

_SCALERS = (
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.PowerTransformer,
    preprocessing.QuantileTransformer,
    preprocessing.RobustScaler,
    preprocessing.StandardScaler,
)


def is_an_imputer(method: Any) -> bool:
    return any(base.__module__.startswith("sklearn.impute") for base in type(method).__mro__)


def _steps(method: Any) -> list[Any]:
    """List the estimators that a method applies in turn."""
    if isinstance(method, Pipeline):
        return [inner for _, step in method.steps for inner in _steps(step)]
    if method is None or method == "passthrough":
        return []
    return [method]


def takes_a_matrix(method: Any) -> bool:
    """Say whether a method is made of imputers and scalers, which take only a matrix of numbers."""
    return all(is_an_imputer(step) or isinstance(step, _SCALERS) for step in _steps(method))


def fill_in_own_units(estimator: Any, X: Any) -> Any:
    """Fit an estimator and fill `X`, and then undo any scalers among its steps."""
    result = estimator.fit_transform(X)
    for step in reversed(_steps(estimator)):
        if isinstance(step, _SCALERS):
            # An imputer puts any indicators after the other columns.
            result = step.inverse_transform(np.asarray(result)[:, : step.n_features_in_])
    return result


def impute(estimator: Any, cells: Cells, given: Array) -> Array:
    """Run an estimator that `takes_a_matrix` on the numbers, with a column for each variable."""
    rows, columns = _places_in_matrix(cells)
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    check_fits_in_memory(shape, "Give a function that fills the long table instead.")
    matrix = np.full(shape, np.nan, given.dtype)
    matrix[rows, columns] = given
    # An imputer would drop the empty columns.
    has_readings = ~np.isnan(matrix).all(axis=0)
    result = fill_in_own_units(estimator, matrix[:, has_readings])
    matrix[:, has_readings] = np.asarray(result)[:, : np.count_nonzero(has_readings)]
    return np.where(np.isnan(given), matrix[rows, columns], given)


def _places_in_matrix(cells: Cells) -> tuple[Array, Array]:
    """Return the row and the column of the matrix at which each cell lies."""
    shape = cells.values.shape
    mode = cells.modes.variables
    if len(shape) == 2 and shape[1] > 1:
        rows, columns = np.indices(shape)
        return rows, columns
    if mode is None:
        mode = len(cells.places) - 1
    lengths = np.delete(cells.source.shape, mode)
    others = [index for other, index in enumerate(cells.places) if other != mode]
    rows = np.unique(np.ravel_multi_index(others, lengths), return_inverse=True)[1]
    return rows.reshape(shape), cells.places[mode]
