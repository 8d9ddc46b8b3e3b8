"""The caller's container: its labels, and how to put a result back in one like it."""

from copy import deepcopy
from typing import Any

import numpy as np

from ..._backend import Backend
from ..._filling.categories import Categories
from ..._search.task import LabelKind
from ..._typing import Array, Tensor
from ..labels.order import is_a_header_of_times, order_of_index
from ..libraries import columns_of, has_columns
from .numbers import is_instance, with_exact_integers


def plain_labels(labels: Any) -> Array:
    """Return labels in an array that pickles without the library they came from."""
    if getattr(getattr(labels, "dtype", None), "tz", None) is not None:
        labels = getattr(labels, "dt", labels).tz_convert(None)
    array = np.asarray(labels)
    if array.dtype == object and len(array):
        plain = all(isinstance(label, str) for label in array)
        return array.astype(str) if plain else np.array([str(label) for label in array])
    return array.copy()


class Container:
    """A plain array, with no labels."""

    def __init__(self, original: Any) -> None:
        self.original = original

    @property
    def contents(self) -> Any:
        return self.original

    def names(self, order: int) -> list[str | None]:
        return [None] * order

    def indexes(self, order: int) -> list[Any]:
        """Return each mode's labels as the caller holds them, or None."""
        return [None] * order

    def labels(self, order: int) -> list[Array | None]:
        return [
            None
            if index is None or is_instance(index, "pandas", "RangeIndex")
            else plain_labels(index)
            for index in self.indexes(order)
        ]

    def mode_orders(self, order: int) -> list[LabelKind]:
        indexes = self.indexes(order)
        kinds = [order_of_index(index) for index in indexes]
        if order == 2 and has_columns(self.original):
            header = columns_of(self.original) if indexes[1] is None else list(indexes[1])
            if header and is_a_header_of_times(header):
                kinds[1] = "time"
        return kinds

    @property
    def variables(self) -> list[str] | None:
        """The names along the last mode, if its slices are separate variables."""
        return None

    def category_codes(self) -> Categories | None:
        """Return the categories of each row, if this is a table that has any."""
        return None

    def column_labels(self) -> Array | None:
        """Return the labels of a table's columns, whatever modes those are folded into."""
        columns = columns_of(self.original)
        return None if columns is None else np.array(list(map(str, columns)))

    def wrap(self, result: Tensor) -> Any:
        """Put a result that has the input's shape into a container like this one."""
        return with_exact_integers(self.contents, result)

    def wrap_unitless(self, result: Tensor) -> Any:
        """Wrap a result that is not in the data's units, and so has none of their attributes."""
        wrapped = self.wrap(result)
        if is_instance(wrapped, "pandas", "DataFrame"):
            wrapped.attrs = {}
        return wrapped

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        return scores


class Fetched(Container):
    """A Torch or CuPy array that is worked on in host memory."""

    def __init__(self, original: Any, home: Backend, dtype_name: str) -> None:
        super().__init__(original)
        self.home = home
        self.dtype_name = dtype_name

    def wrap(self, result: Tensor) -> Any:
        return self.home.deliver(result, self.dtype_name)

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        return self.wrap(scores)


class MaskedContainer(Container):
    def wrap(self, result: Tensor) -> Any:
        # Only the gaps that are left open on purpose are still NaN.
        return np.ma.array(super().wrap(result), mask=np.isnan(result))


class FrameContainer(Container):
    def names(self, order: int) -> list[str | None]:
        names = [None if axis.name is None else str(axis.name) for axis in self.original.axes]
        return names if order == 2 else [names[0], *super().names(order - 1)]

    def indexes(self, order: int) -> list[Any]:
        rows, columns = self.original.axes
        return [rows, columns] if order == 2 else [rows, *super().indexes(order - 1)]

    def column_labels(self) -> Array | None:
        columns = self.original.columns
        if 1 < columns.nlevels == len(set(columns.names) - {None}):
            # Swapping the levels gives a column another tuple, but it is the same column.
            columns = columns.reorder_levels(sorted(columns.names, key=str))
        return np.array(list(map(str, columns)))

    def wrap(self, result: Tensor) -> Any:
        table = self.wrap_scores(result, self.original.columns)
        table.attrs = deepcopy(self.original.attrs)
        return table

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        import pandas as pd

        return pd.DataFrame(scores, index=self.original.index, columns=columns, copy=False)


def check_same_order(given: Any, known: Any, what: str) -> None:
    """Refuse labels that are the fitted ones, rearranged."""
    if given is None or known is None or np.array_equal(given, known):
        return
    if set(given) == set(known):
        first = [str(label) for label in known[:4]]
        raise ValueError(
            f"X has {what} in another order. Reindex it as in fit, where they began {first}."
        )
