"""The form of the data that a fit saw, which later input must share and results are given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend import Backend, available_backend
from .._stored import stored
from .._typing import Array, Factors
from .._warnings import warn
from .arrays.containers import check_same_order
from .arrays.tensors import TensorInput
from .labels.mode import Mode, modes_of_axes
from .labels.naming import as_typed
from .layout import Layout
from .tables.roles import Roles


@stored("schema")
@dataclass(frozen=True)
class Schema:
    """The form of the data of a fit. A backend is stored as its name and its device."""

    names: Sequence[str | None]
    labels: Sequence[Array | None]
    """The labels along each of the caller's axes."""
    home: tuple[str, str | None]
    """The backend of `cp_`."""
    origin: tuple[str, str | None]
    """The backend of other results."""
    dtype_name: str
    given_shape: tuple[int, ...] = ()
    columns: Array | None = None
    """The names of the columns of a table that was read as a tensor."""
    zones: Sequence[str] | None = None
    """The time zone of each column of a long table, or an empty string."""
    roles: Roles | None = None
    layout: Layout | None = None
    coordinates: Sequence[str] = ()
    """The names of the coordinates of an xarray object that are the traits of its stations."""

    @property
    def key_names(self) -> list[Any]:
        """The names of a table's keys, as the parameter `keys` takes them."""
        if self.roles is None:
            return [] if self.layout is None else ["index"]
        keys = list(self.roles.keys)
        if not keys and self.roles.grouping is not None:
            return list(self.roles.grouping.names)
        if self.layout is None or "index" in keys:
            return keys
        return [mode.name for mode in self.layout.modes]

    @property
    def time_key(self) -> Any:
        """The name of the key that a table's series run along, if it has keys."""
        if self.roles is None or not self.roles.keys:
            return None
        dated = [mode.name for mode in self.layout.modes if mode.step] if self.layout else []
        return dated[0] if dated else self.roles.keys[-1]

    @property
    def zone(self) -> str:
        """The time zone of the dates that the tensor is laid out by, as in `Stamps`."""
        if self.roles is not None:
            return self.roles.zone
        return "" if self.layout is None else self.layout.zone

    @property
    def category_names(self) -> list[str]:
        if self.roles is None or self.columns is None:
            return []
        return [str(self.columns[category.position]) for category in self.roles.categories]

    @property
    def mode_names(self) -> Sequence[str | None]:
        """The names of the tensor's modes, where `names` are those of the caller's axes."""
        if self.layout is None:
            return self.names
        own = [None if mode.name is None else str(mode.name) for mode in self.layout.modes]
        return self.layout.spliced(self.names, own)

    def modes(self, shape: Sequence[int]) -> list[Mode]:
        """Return the name and the labels of each mode of the fitted tensor, of this `shape`."""
        if self.layout is None:
            return modes_of_axes(self.names, self.labels, shape)
        by_axis = modes_of_axes(self.names, self.labels, self.layout.shape_by_axis(shape))
        return self.layout.modes_from(by_axis)

    def by_axis(self, factors: Factors) -> Factors:
        return factors if self.layout is None else self.layout.by_axis(factors)

    @property
    def result_backend(self) -> Backend:
        return available_backend(*self.origin)

    def check(self, source: TensorInput) -> None:
        """Refuse dimensions, columns or labels that are not arranged as those of the fit."""
        names = list(self.names)
        variables = source.container.variables
        if variables and self.labels[-1] is not None:
            fitted = list(map(str, self.labels[-1]))
            if variables != fitted:
                raise ValueError(
                    f"X has variables {variables}. Select them as in fit: X[{fitted}]."
                )
        given = list(source.axes.names)
        if given != names and None not in given and set(given) == set(names):
            last = -1 if variables else None
            raise ValueError(
                f"X has dimensions {given[:last]}. Transpose it to {names[:last]}, as in fit."
            )
        check_same_order(source.container.column_labels(), self.columns, "its columns")
        for mode, own in enumerate(source.axes.labels[1:], start=1):
            known = self.labels[mode]
            if own is not None and known is not None:
                name = self.names[mode] or f"mode {mode}"
                _compare_labels(own, known, f"the labels of {name}")


def _compare_labels(given: Array, known: Array, what: str) -> None:
    """Refuse a label that has moved, and warn of a new one, as slices are matched by position."""
    if given.dtype.kind == known.dtype.kind == "f":
        given = given.astype(np.float32)
        known = known.astype(np.float32)
    elif given.dtype.kind != known.dtype.kind and "U" in given.dtype.kind + known.dtype.kind:
        given = given.astype(str)
        known = known.astype(str)
    check_same_order(given, known, what)
    try:
        changed = (given != known) & ((given == given) | (known == known))
    except TypeError:  # Dates beside numbers
        changed = np.ones(len(given), bool)
    if not changed.any():
        return
    new = as_typed(given[changed.argmax()])
    old = as_typed(known[changed.argmax()])
    problem = f"X differs from fit in {what}: it has {new!r} where fit had {old!r}."
    if set(given[changed].tolist()) & set(known.tolist()):
        raise ValueError(f"{problem} Reindex it to the labels of fit, or fit again.")
    warn(f"{problem} It is treated as that slice under another name. If it is not, fit again.")
