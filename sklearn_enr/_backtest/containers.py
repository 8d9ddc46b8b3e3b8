"""Handing numbers to a method in the caller's container, and reading its result."""

from copy import deepcopy
from typing import Any

import numpy as np
import scipy.sparse

from .._backend import NUMPY, move
from .._inputs.arrays.conversion import read_tensor
from .._inputs.arrays.numbers import to_floats
from .._inputs.arrays.tensors import TensorInput
from .._inputs.libraries import is_instance
from .._inputs.reading import is_table
from .._inputs.storage.sparse import is_sparse
from .._inputs.tables.columns import Table
from .._typing import Array


def in_container(source: TensorInput, values: Array) -> Any:
    """Return `values` in a container like the caller's, which shares no memory with anything."""
    original = source.container.original
    if is_sparse(original):
        return _as_sparse(original, values)
    if source.flat.is_sparse:
        # The sparse array lies inside a DataArray.
        return original.copy(data=_as_sparse(original.data, values))
    return deepcopy(source.container.wrap(values))


def _as_sparse(like: Any, values: Array) -> Any:
    stored = np.nonzero(~np.isnan(values))
    if not scipy.sparse.issparse(like):
        import sparse

        array = sparse.COO(np.stack(stored), values[stored], values.shape)
        return array.asformat(like.format)
    if scipy.sparse.isspmatrix(like):
        array = scipy.sparse.coo_matrix((values[stored], stored), values.shape)
    else:
        array = scipy.sparse.coo_array((values[stored], stored), values.shape)
    # The other formats would drop observed zeros, or pad their blocks with new ones.
    return array.asformat(like.format if like.format in ("csr", "csc") else "coo")


def read_result(source: TensorInput, result: Any) -> Array:
    """Return the numbers of a method's `result`, arranged as those of the caller's data are."""
    if result is None:
        raise ValueError(
            "It returned None. Return the filled data, even if they were filled in place."
        )
    original = source.container.original
    if source.roles is not None:
        return _value_columns(source, result)
    if is_instance(original, "xarray", "DataArray", "Dataset"):
        result = _with_dimensions_of(source, result)
    if not is_instance(result, "xarray", "Dataset") and np.ndim(result) < 2:
        raise _shape_error(np.shape(result), source.given_shape)
    values = _floats(result)
    if values.shape != source.given_shape:
        raise _shape_error(values.shape, source.given_shape)
    return values


def _shape_error(shape: tuple[int, ...], expected: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"It returned shape {shape}, where X has shape {expected}. Return all of X, with its gaps "
        "filled."
    )


def _floats(array: Any) -> Array:
    values = read_tensor(array, None).densified()
    if values.is_lazy:
        return _floats(array.compute())
    return np.asarray(move(values.values, NUMPY))


def _with_dimensions_of(source: TensorInput, result: Any) -> Any:
    """Put the dimensions and variables of an xarray result in the order of the caller's."""
    if not is_instance(result, "xarray", "DataArray", "Dataset"):
        return result
    original = source.container.original
    if source.container.variables and is_instance(result, "xarray", "Dataset"):
        result = result[[name for name in original.data_vars if name in result]]
    by_name = {str(dimension): dimension for dimension in result.dims}
    dimensions = [by_name[name] for name in source.axes.names if name in by_name]
    return result.transpose(*dimensions, ...)


def _value_columns(source: TensorInput, result: Any) -> Array:
    """Pick the columns of values from the result for a table. They need not come with the keys."""
    assert source.roles is not None
    given = Table(source.container.original).columns
    expected = (source.given_shape[0], len(given))
    if is_table(result):
        table = Table(result).columns
        names = [column.name for column in table]
        columns = [column.for_numpy for column in table]
        shape = (len(result), len(columns))
    else:
        array = result if hasattr(result, "shape") else np.asarray(result)
        shape = tuple(array.shape)
        if len(shape) != 2:
            raise _shape_error(shape, expected)
        if is_sparse(array):
            array = _floats(array)
        names = []
        columns = [array[:, position] for position in range(shape[1])]
    if shape[0] != expected[0]:
        raise _shape_error(shape, expected)

    wanted = [given[position].name for position in source.roles.values]
    has_every_name = set(wanted) <= set(names) and len(set(names)) == len(names)
    if has_every_name:
        columns = [columns[names.index(name)] for name in wanted]
    elif len(columns) == len(given):
        columns = [columns[position] for position in source.roles.values]
    elif len(columns) != len(wanted):
        raise _shape_error(shape, expected)
    floats = [
        move(to_floats(column, name=f"Column {name!r} of its result"), NUMPY)
        for name, column in zip(wanted, columns, strict=True)
    ]
    return np.stack(floats, axis=1)
