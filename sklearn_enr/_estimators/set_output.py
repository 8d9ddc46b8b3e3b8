"""scikit-learn's `set_output`, for results that may have more than two axes."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn import get_config
from sklearn.base import TransformerMixin

from .._backend import NUMPY, move
from .._inputs.arrays.numbers import is_instance
from .._inputs.libraries import columns_of, has_columns


class _Configured(TransformerMixin):
    def transform(self, X: Any, result: Any) -> Any:
        return result


def _as_table_of(library: str, result: Any) -> Any:
    if is_instance(result, "pyarrow", "Table"):
        # Any columns that were once a pandas index stay columns, as they were in fit.
        result = result.replace_schema_metadata()
    table = nw.from_native(result, eager_only=True)
    return table.to_pandas() if library == "pandas" else table.to_polars()


def as_configured(estimator: Any, X: Any, result: Any, own_columns: bool = False) -> Any:
    """`result` in the container that `set_output` asks for, if a table can hold it.

    scikit-learn wraps every `transform` defined on a `TransformerMixin`, and fails on more than
    two axes. So ours are defined on classes that are not, and borrow the wrapper from here. It
    names the columns as in fit, so a result that has its `own_columns` goes without.
    """
    if is_instance(result, "xarray", "Dataset") or len(result.shape) != 2:
        return result
    own = getattr(estimator, "_sklearn_output_config", {})
    wanted = own.get("transform", get_config()["transform_output"])
    if own_columns and has_columns(result):
        return result if wanted == "default" else _as_table_of(wanted, result)

    named = any(isinstance(column, str) for column in columns_of(X) or ())
    if named and not hasattr(estimator, "feature_names_in_"):
        result = np.asarray(result)  # The fit knows these columns by other names.
    if wanted == "default":
        return result
    if wanted == "pandas" and is_instance(result, "xarray", "DataArray"):
        result = result.to_pandas().rename_axis(columns=None)
    elif not has_columns(result):
        result = np.asarray(move(result, NUMPY))
    elif not is_instance(result, wanted, "DataFrame"):
        # scikit-learn would go through one array, in which mixed columns lose their types.
        types = nw.from_native(result, eager_only=True).schema.values()
        if all(kind.is_float() for kind in types):
            result = np.asarray(result)
        else:
            result = _as_table_of(wanted, result)
    return _Configured.transform(estimator, X, result)
