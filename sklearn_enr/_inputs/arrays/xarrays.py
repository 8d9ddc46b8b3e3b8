"""xarray's DataArray and Dataset as containers."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from ..._search.task import LabelKind
from ..._typing import Array, Tensor
from .containers import Container, plain_labels
from .numbers import outgrows_floats, to_floats
from .partitions import is_lazy, with_checked_chunks

# A file's packing and range suit the values that were in it. Fills beyond them would wrap around
# when they are saved, or be masked when they are read. So only this much of the encoding is kept.
_KEPT_ENCODING = ("grid_mapping", "zlib", "complevel", "shuffle")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def _only(mapping: dict[Any, Any], names: Collection[Any]) -> dict[Any, Any]:
    return {name: value for name, value in mapping.items() if name in names}


def _ready_to_save(result: Any) -> Any:
    """Drop what is no longer true of a new DataArray or Variable, in place."""
    result.encoding = _only(result.encoding, _KEPT_ENCODING)
    result.attrs = _only(result.attrs, result.attrs.keys() - _RANGES)
    return result


class DataArrayContainer(Container):
    @property
    def contents(self) -> Any:
        return self.original.data

    @property
    def dims(self) -> tuple[Any, ...]:
        return self.original.dims

    def names(self, order: int) -> list[str | None]:
        return [str(dim) for dim in self.dims] if order == len(self.dims) else super().names(order)

    def indexes(self, order: int) -> list[Any]:
        found = [self.original.indexes.get(dim) for dim in self.dims]
        return found if order == len(found) else [found[0], *super().indexes(order - 1)]

    def labels(self, order: int) -> list[Array | None]:
        return [None if index is None else plain_labels(index) for index in self.indexes(order)]

    def wrap(self, result: Tensor) -> Any:
        return _ready_to_save(self.original.copy(deep=False, data=super().wrap(result)))

    def wrap_unitless(self, result: Tensor) -> Any:
        wrapped = self.wrap(result)
        for variable in self._variables_of(wrapped):
            variable.attrs = _only(variable.attrs, ["grid_mapping"])
        return wrapped

    def _variables_of(self, wrapped: Any) -> list[Any]:
        return [wrapped.variable]

    def wrap_scores(self, scores: Tensor, columns: Array) -> Any:
        import xarray as xr

        first = self.dims[0]
        coords = {k: v for k, v in self.original.coords.items() if set(v.dims) <= {first}}
        return xr.DataArray(scores, coords, dims=(first, "component"))


def _refuse_variables(names: list[Any], problem: str) -> None:
    if names:
        raise ValueError(
            f"Variables {names} of X {problem}. Call X.set_coords({names}) to carry them along "
            f"unchanged, or X.drop_vars({names})."
        )


def _floats(variable: Any, missing_values: Any, name: str) -> Tensor:
    if is_lazy(variable.data):
        convert = partial(to_floats, missing_values=missing_values, name=name)
        meta = convert(np.empty((0,) * variable.ndim, variable.dtype))
        return with_checked_chunks(variable.data, name).map_blocks(convert, meta=meta)
    values = variable.values
    if outgrows_floats(values):
        raise ValueError(
            f"{name} holds integers too large to come back exactly as floats. Rescale it."
        )
    return to_floats(values, missing_values, name)


def _holds_numbers(variable: Any) -> bool:
    if variable.dtype.kind == "O" and not is_lazy(variable.data):
        return not any(isinstance(item, str | bytes) for item in variable.values.flat)
    return variable.dtype.kind in "biufcO"


class DatasetContainer(DataArrayContainer):
    """The variables are the last mode. The others are in the order of the first variable's."""

    def __init__(self, original: Any, missing_values: Any) -> None:
        super().__init__(original)
        variables = {name: array.variable for name, array in original.data_vars.items()}
        if not variables:
            raise ValueError("X is a Dataset with no variables. Give it at least one.")
        _refuse_variables(
            [k for k, v in variables.items() if not _holds_numbers(v)], "are not numbers"
        )
        self.shared = max((variable.dims for variable in variables.values()), key=len)
        _refuse_variables(
            [k for k, v in variables.items() if set(v.dims) != set(self.shared)],
            f"do not have the dimensions {self.shared} of the others",
        )
        arrays = [
            _floats(variable.transpose(*self.shared), missing_values, f"Variable {name!r} of X")
            for name, variable in variables.items()
        ]
        self.dtypes = {name: a.dtype for name, a in zip(variables, arrays, strict=True)}
        stacked = np.stack(arrays, axis=-1)
        self.stacked = stacked.rechunk({-1: -1}) if is_lazy(stacked) else stacked  # type: ignore[attr-defined]

    @property
    def contents(self) -> Any:
        return self.stacked

    @property
    def dims(self) -> tuple[Any, ...]:
        return (*self.shared, "variable")

    @property
    def variables(self) -> list[str]:
        return list(map(str, self.dtypes))

    def indexes(self, order: int) -> list[Any]:
        if order != len(self.dims):
            raise ValueError(
                "A Dataset's own dimensions are its modes. Leave sample_shape as None."
            )
        return [*super().indexes(order)[:-1], np.array(self.variables)]

    def mode_orders(self, order: int) -> list[LabelKind]:
        return [*super().mode_orders(order)[:-1], "variables"]

    def wrap(self, result: Tensor) -> Any:
        data = {}
        for position, (name, dtype) in enumerate(self.dtypes.items()):
            axes = [self.shared.index(dim) for dim in self.original[name].dims]
            largest = np.finfo(dtype).max
            data[name] = result[..., position].transpose(axes).clip(-largest, largest).astype(dtype)
        wrapped = self.original.copy(deep=False, data=data)
        for variable in self._variables_of(wrapped):
            _ready_to_save(variable)
        return wrapped

    def _variables_of(self, wrapped: Any) -> list[Any]:
        return [wrapped.variables[name] for name in self.dtypes]
