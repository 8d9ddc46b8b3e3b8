"""The coordinates of an xarray object's stations, such as their latitudes, as their traits."""

from collections.abc import Sequence

import numpy as np

from ..._filling.groups import Groups
from ..tables.names import names_a_time, names_an_identifier
from .tensors import TensorInput
from .xarrays import DataArrayContainer


def _station_mode(source: TensorInput) -> int | None:
    """Return one of the first two modes of an xarray object in memory, if the other is time."""
    if not isinstance(source.container, DataArrayContainer) or source.dense() is None:
        return None
    names = source.axes.names
    if len(names) < 2 or None in names:
        return None
    kinds = source.mode_orders()
    are_times = [kinds[mode] == "time" or names_a_time(names[mode]) for mode in (0, 1)]
    return are_times.index(False) if sum(are_times) == 1 else None


def _numbers_along(source: TensorInput, mode: int) -> dict[str, np.ndarray]:
    """Return the coordinates along a mode that are numbers, but for its own labels."""
    found = {}
    for name, coordinate in source.container.original.coords.items():
        is_along = list(map(str, coordinate.dims)) == [source.axes.names[mode]]
        if is_along and coordinate.dtype.kind in "iuf" and name not in coordinate.dims:
            found[str(name)] = coordinate.values.astype(float)
    return found


def find_coordinates(source: TensorInput) -> list[str]:
    """Return the names of the coordinates that could say which stations are near each other."""
    mode = _station_mode(source)
    if mode is None:
        return []
    names = []
    for name, numbers in _numbers_along(source, mode).items():
        if len(np.unique(numbers[np.isfinite(numbers)])) > 1 and not names_an_identifier(name):
            names.append(name)
    return names


def with_coordinates(source: TensorInput, names: Sequence[str]) -> TensorInput:
    """Make each station a group, whose traits are the coordinates with these `names`."""
    mode = _station_mode(source) if names else None
    if mode is None:
        return source
    numbers = _numbers_along(source, mode)
    if not set(names) <= set(numbers):
        return source
    traits = np.transpose([numbers[name] for name in names])
    groups = Groups(
        codes=np.broadcast_to(np.indices(source.shape[:2], sparse=True)[mode], source.shape[:2]),
        traits=np.where(np.isfinite(traits), traits, np.nan),
        in_fit=np.full(len(traits), -1),
        n_numbers=len(names),
        time_mode=1 - mode,
        shares_times=True,
    )
    return source.with_axes(groups=groups, coordinates=names)
