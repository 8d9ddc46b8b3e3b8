"""Which library an input comes from. Tables of Polars, Arrow and their like go through narwhals."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data


def is_instance(value: object, module: str, *names: str) -> bool:
    """Do what `isinstance` does, for an optional library that is never imported just for this."""
    loaded = sys.modules.get(module)
    classes = tuple(getattr(loaded, name) for name in names if hasattr(loaded, name))
    return isinstance(value, classes)


def has_columns(X: Any) -> bool:
    """Whether `X` is a table of any library. xarray's objects have attributes of any name."""
    return hasattr(type(X), "columns")


def foreign_frame(X: Any) -> Any:
    """Return `X` as a narwhals DataFrame, or None if it is pandas', Dask's or no table at all."""
    if not has_columns(X):
        return None
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "dask.dataframe", "DataFrame"):
        return None
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(f"X is a lazy table ({type(X).__name__}). Call collect() on it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def _without_views(array: Any) -> Any:
    """Cast Arrow's views of text or bytes, which it can hardly compute on, to the plain types."""
    import pyarrow as pa

    plain = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    kind = array.type
    if pa.types.is_dictionary(kind) and str(kind.value_type) in plain:
        return array.cast(pa.dictionary(kind.index_type, plain[str(kind.value_type)], kind.ordered))
    return array.cast(plain[str(kind)]) if str(kind) in plain else array


def foreign_columns(frame: Any) -> list[Any]:
    """Return the columns of a narwhals DataFrame, each in a type that its library computes on."""
    if not frame.implementation.is_pyarrow():
        return list(frame.iter_columns())
    arrays = map(_without_views, frame.to_native().columns)
    return [
        nw.from_native(array, series_only=True).alias(name)
        for name, array in zip(frame.columns, arrays, strict=True)
    ]


def columns_of(X: Any) -> list[Any] | None:
    """Return the names of the columns, if `X` is a table."""
    if not has_columns(X):
        return None
    frame = foreign_frame(X)
    return list(X.columns if frame is None else frame.columns)


class _Header:
    """A table's shape and names, by the dataframe interchange protocol."""

    def __init__(self, frame: Any) -> None:
        self.shape = frame.shape
        self._names = frame.columns

    def __len__(self) -> int:
        return self.shape[0]

    def __dataframe__(self) -> "_Header":
        return self

    def column_names(self) -> list[str]:
        return self._names


def with_visible_names(X: Any) -> Any:
    """Return `X`, or a stand-in if scikit-learn cannot see the names of its columns.

    Its older releases read them by the interchange protocol, which Polars has dropped.
    """
    frame = foreign_frame(X)
    if frame is None:
        return X
    probe = BaseEstimator()
    validate_data(probe, X, skip_check_array=True)
    return X if hasattr(probe, "feature_names_in_") else _Header(frame)


def column_types(X: Any) -> list[Any]:
    """Return the type of each column of a table in memory. Other inputs have none."""
    if is_instance(X, "pandas", "DataFrame"):
        return list(X.dtypes)
    frame = foreign_frame(X)
    return [] if frame is None else list(frame.schema.values())


def check_numeric(frame: Any) -> None:
    """Refuse a narwhals table with other columns than numbers, as which NumPy would read dates."""
    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (nw.Boolean, nw.Unknown, nw.Object)):
            raise ValueError(
                f"Column {name!r} of X has type {dtype}. Drop it, or convert it to numbers; "
                "labels belong in the keys of ENRRegressor."
            )
