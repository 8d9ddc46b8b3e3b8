"""The cells of the caller's data: where each lies in the tensor, and which variable it holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._backend import NUMPY
from .._estimators.completer import ENRCompleter
from .._filling.unobserved import find_land
from .._fitted.screening import screened_for_fit
from .._inputs.arrays.tensors import TensorInput
from .._inputs.libraries import is_instance
from .._inputs.reading import read_to_fit
from .._inputs.request import Request
from .._inputs.tables.columns import Table
from .._observations import Observations
from .._typing import Array
from .modes import ModeRoles, find_mode_roles


@dataclass(frozen=True, eq=False)
class Cells:
    """Every cell that could hold a number. Keys and labels have no cells.

    Every array that describes the cells, such as a mask, is shaped like `values`.
    """

    source: TensorInput
    values: Array
    """The numbers in the caller's own arrangement, with NaN in the gaps."""
    data: Observations
    modes: ModeRoles

    @classmethod
    def read(cls, X: Any, request: Request) -> Self:
        source = read_to_fit(X, request)
        if source.is_lazy:
            raise ValueError(
                "backtest needs X in memory, and it is in Dask chunks. Call compute() on it, or "
                "on a typical part of it."
            )
        source = source.on_host()
        data = source.observe(NUMPY)
        if not data.count:
            raise ValueError("Every entry of X is missing, so there is nothing to hide.")
        return cls(source, source.flat.densified().values, data, find_mode_roles(source, data))

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    @cached_property
    def readings(self) -> Array:
        """The observed cells, less keys and what a fit sets aside, such as codes and totals."""
        readings = self.observed & ~self._in_keys()
        found = screened_for_fit(self.source, ENRCompleter()._config(), NUMPY).found
        if found is None:
            return readings
        shape = self.source.shape
        set_aside = np.ravel_multi_index(tuple(found.indices.T), shape)
        return readings & ~np.isin(np.ravel_multi_index(tuple(self.places), shape), set_aside)

    def _in_keys(self) -> Array:
        """Mark the columns of values that are keys as well, as the days of irregular visits are."""
        roles = self.source.roles
        if roles is None:
            return np.zeros((), bool)
        columns = Table(self.source.container.original).columns
        return np.array([columns[position].name in roles.keys for position in roles.values])

    @property
    def are_maps(self) -> bool:
        """Whether the data are a stack of maps."""
        has_two_ordered_sides = sum(self.modes.ordered[1:]) >= 2
        has_no_dated_side = set(self.source.clocks()) <= {0}
        return has_two_ordered_sides and has_no_dated_side and self.source.roles is None

    @cached_property
    def land(self) -> Array:
        """The places that none of a stack of maps observes. This mask broadcasts to the cells."""
        land = find_land(self.values) if self.are_maps else None
        return np.zeros((), bool) if land is None else land

    @cached_property
    def gaps(self) -> Array:
        """The cells that want a fill. As in a fit, land and variables with no reading do not."""
        has_readings = np.isin(self.variables, self.variables[self.observed])
        return ~self.observed & ~self.land & has_readings

    @cached_property
    def places(self) -> list[Array]:
        """Each cell's index along every mode of the tensor."""
        places: list[Array] = list(np.indices(self.values.shape, sparse=True))
        layout = self.source.layout
        if layout is not None:
            places = layout.spliced(places, [codes[places[layout.axis]] for codes in layout.codes])
        return [np.broadcast_to(index, self.values.shape) for index in places]

    def indices(self, marked: Array) -> Array:
        """Return the (n, order) indices in the tensor of the `marked` cells."""
        return np.stack([index[marked] for index in self.places], axis=1)

    @property
    def variables(self) -> Array:
        """The number of each cell's variable."""
        if self.modes.variables is None:
            return np.broadcast_to(0, self.values.shape)
        return self.places[self.modes.variables]

    @cached_property
    def steps(self) -> Array:
        """Each cell's position in time, if all the series were joined end to end."""
        time = self.modes.time
        assert time is not None
        shape = self.source.shape
        time_last = [*np.delete(np.arange(len(shape)), time), time]
        places = tuple(self.places[mode] for mode in time_last)
        return np.ravel_multi_index(places, [shape[mode] for mode in time_last])

    @cached_property
    def series(self) -> Array:
        """The number of each cell's series."""
        assert self.modes.time is not None
        return self.steps // self.source.shape[self.modes.time]

    def variable_labels(self, numbers: Array) -> list[Any]:
        """Return the caller's labels for the variables with these `numbers`."""
        if self.modes.variables is not None:
            return self.source.labels_at(self.modes.variables, numbers).tolist()
        original = self.source.container.original
        if is_instance(original, "xarray", "DataArray") and original.name is not None:
            return [original.name] * len(numbers)
        return ["value"] * len(numbers)
