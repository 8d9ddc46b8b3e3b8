"""The caller's container: its labels, and how to put a result back in one like it."""

from typing import Any

import numpy as np

from .._typing import Array, Tensor
from .numbers import is_instance


def plain_labels(labels: Any) -> Array:
    """Labels in an array that pickles without the library they came from."""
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

    def labels(self, order: int) -> list[Array | None]:
        return [None] * order

    def wrap(self, result: Tensor) -> Any:
        """A result with the input's shape."""
        return result

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        return scores


class _Masked(Container):
    def wrap(self, result: Tensor) -> Any:
        return np.ma.array(result, mask=False)


class _Frame(Container):
    def names(self, order: int) -> list[str | None]:
        names = [None if axis.name is None else str(axis.name) for axis in self.original.axes]
        return names if order == 2 else [names[0], *super().names(order - 1)]

    def labels(self, order: int) -> list[Array | None]:
        rows, columns = self.original.axes
        labels = [
            None if is_instance(axis, "pandas", "RangeIndex") else plain_labels(axis)
            for axis in (rows, columns)
        ]
        return labels if order == 2 else [labels[0], *super().labels(order - 1)]

    def wrap(self, result: Tensor) -> Any:
        return self.wrap_scores(result, self.original.columns)

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        import pandas as pd

        return pd.DataFrame(scores, index=self.original.index, columns=columns, copy=False)


class _Labelled(Container):
    @property
    def contents(self) -> Any:
        return self.original.data

    def names(self, order: int) -> list[str | None]:
        same = order == self.original.ndim
        return [str(dim) for dim in self.original.dims] if same else super().names(order)

    def labels(self, order: int) -> list[Array | None]:
        if order != self.original.ndim:
            return super().labels(order)
        indexes = self.original.indexes
        return [
            plain_labels(indexes[dim]) if dim in indexes else None for dim in self.original.dims
        ]

    def wrap(self, result: Tensor) -> Any:
        return self.original.copy(deep=False, data=result)

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        first = self.original.dims[0]
        coords = {k: v for k, v in self.original.coords.items() if set(v.dims) <= {first}}
        return type(self.original)(scores, coords, dims=(first, "component"))


def container_of(X: Any) -> Container:
    if is_instance(X, "xarray", "Dataset"):
        raise ValueError("X is an xarray Dataset. Pick one variable, or call X.to_dataarray().")
    if is_instance(X, "dask.dataframe", "DataFrame"):
        raise ValueError(
            "X is a Dask DataFrame. Give a long table to ENRRegressor, or call "
            "X.to_dask_array(lengths=True) on a matrix."
        )
    if is_instance(X, "xarray", "DataArray"):
        return _Labelled(X)
    if is_instance(X, "pandas", "DataFrame"):
        return _Frame(X)
    return _Masked(X) if isinstance(X, np.ma.MaskedArray) else Container(X)
