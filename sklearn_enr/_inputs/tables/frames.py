"""Tables from Polars, Arrow and their like, which are read through narwhals."""

from typing import Any

import narwhals.stable.v2 as nw

from ..arrays.numbers import is_instance


def has_columns(X: Any) -> bool:
    """Whether `X` is a table of any library. xarray's objects have attributes of any name."""
    return hasattr(type(X), "columns")


def foreign_frame(X: Any) -> Any:
    """`X` as a narwhals DataFrame, or None if it is pandas', Dask's or no table at all."""
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "dask.dataframe", "DataFrame"):
        return None
    frame = nw.from_native(X, pass_through=True) if has_columns(X) else None
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(f"X is a lazy table ({type(X).__name__}). Call collect() on it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def columns_of(X: Any) -> list[Any] | None:
    """The names of the columns, if `X` is a table."""
    if not has_columns(X):
        return None
    frame = foreign_frame(X)
    return list((X if frame is None else frame).columns)


def check_numeric(frame: Any) -> None:
    """NumPy would read a column of dates beside numbers as numbers."""
    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (nw.Boolean, nw.Unknown, nw.Object)):
            raise ValueError(
                f"Column {name!r} of X has type {dtype}. Drop it, or convert it to numbers; "
                "labels belong in the keys of ENRRegressor."
            )
