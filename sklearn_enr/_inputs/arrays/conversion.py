"""Any array, in any container, becomes a checked input."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._typing import Tensor
from ..axes import Axes
from ..libraries import check_numeric, foreign_frame, is_instance
from ..storage import DenseStorage, LazyStorage, SparseStorage, Storage
from ..storage.sparse import is_sparse
from .containers import Container, FrameContainer, MaskedContainer
from .numbers import to_floats
from .tensors import TensorInput
from .xarrays import DataArrayContainer, DatasetContainer


def tensor_shape(given: Sequence[int], sample_shape: Sequence[int] | None) -> tuple[int, ...]:
    """Return the shape that an input of shape `given` is read as."""
    given = tuple(map(int, given))
    if len(given) < 2:
        raise ValueError(
            f"X needs at least 2 axes, with samples on the first; got shape {given}. "
            "Reshape your data: for one series, use X.reshape(-1, 1) or series.to_frame(), so that "
            "time runs down axis 0, or fold it by its period, as X.reshape(-1, 24) does hours into "
            "days. For one sample of a fitted model, use X.reshape(1, -1)."
        )
    if 0 in given:
        axis = given.index(0)
        raise ValueError(
            f"X has an empty axis, axis {axis}: 0 {'feature' if axis else 'sample'}(s) "
            f"(shape={given}) while a minimum of 1 is required."
        )
    if sample_shape is None or given[1:] == tuple(sample_shape):
        return given
    if given[1:] != (math.prod(sample_shape),):
        raise ValueError(
            f"sample_shape={tuple(sample_shape)} needs rows of {math.prod(sample_shape)} values, "
            f"but X has shape {given}."
        )
    return (given[0], *map(int, sample_shape))


def container_of(X: Any, missing_values: Any) -> Container:
    if is_instance(X, "dask.dataframe", "DataFrame"):
        raise ValueError(
            "X is a Dask DataFrame. Give a long table to ENRRegressor, or call "
            "X.to_dask_array(lengths=True) on a matrix."
        )
    if is_instance(X, "xarray", "Dataset"):
        return DatasetContainer(X, missing_values)
    if is_instance(X, "xarray", "DataArray"):
        return DataArrayContainer(X)
    if is_instance(X, "pandas", "DataFrame"):
        return FrameContainer(X)
    if isinstance(X, np.ma.MaskedArray):
        return MaskedContainer(X)
    frame = foreign_frame(X)
    if frame is not None:
        check_numeric(frame)
    return Container(X)


def dense_input(
    container: Container, values: Tensor, sample_shape: Sequence[int] | None
) -> TensorInput:
    """Make an input of the checked `values` that a `container` holds."""
    shape = tensor_shape(values.shape, sample_shape)
    storage = DenseStorage(values.reshape(shape))
    return TensorInput(storage, Axes.of(container, len(shape)), container, tuple(values.shape))


def read_tensor(
    X: Any, missing_values: Any, sample_shape: Sequence[int] | None = None
) -> TensorInput:
    """Check `X`, without changing it."""
    container = container_of(X, missing_values)
    contents = container.contents
    is_dask = is_instance(contents, "dask.array", "Array")
    if not (is_dask or is_sparse(contents)):
        return dense_input(container, to_floats(contents, missing_values), sample_shape)

    if is_dask and np.isnan(contents.shape).any():
        contents = contents.copy().compute_chunk_sizes()
    shape = tensor_shape(contents.shape, sample_shape)
    storage: Storage
    if is_dask:
        storage = LazyStorage.read(contents, missing_values, shape)
    else:
        storage = SparseStorage.read(contents, missing_values, shape)
    return TensorInput(storage, Axes.of(container, len(shape)), container, tuple(contents.shape))


def to_entries(X: Any, *, missing_values: Any = np.nan) -> tuple[Tensor, Tensor]:
    """The observed entries of a tensor, as the keys and values that `ENRRegressor` takes.

    Parameters
    ----------
    X : array-like of order 2 or more
        Anything that `ENRCompleter` accepts.
    missing_values : float, default=np.nan
        A value that marks gaps, besides NaN.

    Returns
    -------
    indices : array of shape (n_entries, order)
        Where the observed entries are.
    values : array of shape (n_entries,)
        Their values. Torch, CuPy and Dask inputs give arrays of their own kind.

    Examples
    --------
    >>> from sklearn_enr import to_entries
    >>> indices, values = to_entries([[1.0, None], [None, 4.0]])
    >>> indices.tolist(), values.tolist()
    ([[0, 0], [1, 1]], [1.0, 4.0])
    """
    return read_tensor(X, missing_values).entries()
