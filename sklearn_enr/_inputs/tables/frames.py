"""Tables from Polars, Arrow and their like, which are read through narwhals."""

from typing import Any

import narwhals.stable.v2 as nw

from ..libraries import columns_of, foreign_frame, has_columns

__all__ = ["check_numeric", "columns_of", "foreign_frame", "has_columns"]


def check_numeric(frame: Any) -> None:
    """NumPy would read a column of dates beside numbers as numbers."""
    for name, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (nw.Boolean, nw.Unknown, nw.Object)):
            raise ValueError(
                f"Column {name!r} of X has type {dtype}. Drop it, or convert it to numbers; "
                "labels belong in the keys of ENRRegressor."
            )
