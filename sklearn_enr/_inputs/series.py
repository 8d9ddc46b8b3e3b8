"""One fibre of a tensor, picked by position or by label."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._checks import is_integer
from .._typing import Array
from .arrays.containers import plain_labels
from .arrays.numbers import is_instance
from .arrays.tensors import TensorInput
from .labels.stamps import read_stamps


def _position(key: Any, labels: Any, length: int, name: str, by_label: bool) -> int:
    """Return the position that `key` names.

    An integer is itself a position, unless it is asked for `by_label` in a mode that has labels.
    """
    if is_integer(key) and (labels is None or not by_label):
        if -length <= key < length:
            return int(key) % length
        raise ValueError(f"Position {key} is outside {name}, which has length {length}.")
    found: Any = []
    if labels is not None:
        with suppress(KeyError, TypeError):
            place = labels.get_loc(key) if hasattr(labels, "get_loc") else labels == key
            found = np.atleast_1d(np.arange(length)[place])
    if len(found) != 1:
        known = "no labels" if labels is None else f"labels such as {list(map(str, labels[:3]))}"
        raise ValueError(f"{key!r} names {len(found)} slices of {name}, which has {known}.")
    return int(found[0])


def _on_axis(labels: Any) -> Array:
    """Return labels as numbers, local times or strings."""
    if is_instance(labels, "pandas", "PeriodIndex"):
        labels = labels.to_timestamp()
    return plain_labels(labels.tz_localize(None) if getattr(labels, "tz", None) else labels)


def _as_tuple(index: Any, names: list[str]) -> tuple[Any, ...]:
    """Return a key for each mode, of which one is a slice."""
    whole = slice(None)
    if index is None:
        keys = (whole, *[0] * (len(names) - 1))
    elif isinstance(index, dict):
        for name in index:
            if name not in names:
                raise ValueError(f"X has no mode named {name!r}. Its modes are {names}.")
        keys = tuple(index.get(name, whole) for name in names)
    elif isinstance(index, tuple):
        keys = index
    else:
        keys = (whole, index)
    if len(keys) != len(names) or sum(isinstance(key, slice) for key in keys) != 1:
        raise ValueError(
            f"index={index!r} must fix all but one of the modes {names}, as np.s_[:, 0] does "
            "for two."
        )
    return keys


def _title(fixed: dict[Any, Any]) -> str:
    parts = [f"{name}: {label}".removesuffix(" 00:00:00") for name, label in fixed.items()]
    return ", ".join(parts)


class Series(NamedTuple):
    """One series, which `where` picks from a tensor of this `shape`, and its captions."""

    where: tuple[Any, ...]
    shape: tuple[int, ...]
    name: str
    labels: Array
    quantity: str
    title: str
    read: Callable[[Any], TensorInput]

    @classmethod
    def pick(
        cls, source: TensorInput, index: Any, read: Callable[[Any], TensorInput], time_key: Any
    ) -> "Series":
        """Pick the series that `index` names.

        That is a tuple with one slice, a dict by mode name, a table's column, or None.

        A table's series run along its `time_key`, unless `index` fixes that.
        """
        if source.axes.key_columns and len(source.shape) == 2 and not isinstance(index, tuple):
            return cls._of_keyed_rows(source, index, read, time_key)
        shape = source.shape
        container = source.container
        names = [name or f"mode {j}" for j, name in enumerate(container.names(len(shape)))]
        labels = container.indexes(len(shape))
        keys = _as_tuple(index, names)
        along = next(mode for mode, key in enumerate(keys) if isinstance(key, slice))

        by_label = index is not None and not isinstance(index, tuple)
        places = list(keys)
        fixed = {}
        for mode in np.delete(np.arange(len(shape)), along):
            own = labels[mode]
            places[mode] = _position(keys[mode], own, shape[mode], names[mode], by_label)
            fixed[names[mode]] = places[mode] if own is None else own[places[mode]]

        quantity = None
        if is_instance(container.original, "xarray", "DataArray"):
            quantity = container.original.name
        # A table's columns and a Dataset's variables are what is measured.
        has_variables = container.variables or (len(shape) == 2 and labels[-1] is not None)
        if has_variables and along != len(shape) - 1 and not quantity:
            quantity = fixed.pop(names[-1])
        ticks = np.arange(shape[along]) if labels[along] is None else _on_axis(labels[along])
        quantity = "value" if quantity is None else str(quantity)
        ticks = ticks[keys[along]]
        return cls(tuple(places), shape, names[along], ticks, quantity, _title(fixed), read)

    @classmethod
    def _of_keyed_rows(
        cls, source: TensorInput, index: Any, read: Callable[[Any], TensorInput], time_key: Any
    ) -> "Series":
        """Pick a series from a table that has keys.

        A key that `index` does not fix takes its value in the first row that is left.
        """
        wanted = dict(index) if isinstance(index, dict) else {"variable": index}
        columns = source.container.indexes(2)[1]
        own_name = source.container.names(2)[1] or "mode 1"
        variable = wanted.pop("variable", wanted.pop(own_name, None))
        column = 0
        if variable is not None:
            column = _position(variable, columns, source.shape[1], "the columns", by_label=True)
        keys = source.axes.key_columns
        names = [key.name for key in keys]
        free = [key for key in keys if key.name not in wanted]
        if not (free and set(wanted) <= set(names)):
            raise ValueError(
                f"index={index!r} must name a 'variable', and leave free one of the keys {names}."
            )
        along = next((key for key in free if key.name == time_key), free[-1])

        rows = np.arange(source.shape[0])
        others = [key for key in keys if key is not along]
        fixed = {}
        for key in sorted(others, key=lambda key: key.name not in wanted):
            values = key.take(rows)
            fixed[key.name] = wanted.get(key.name, values[0])
            rows = rows[np.asarray(values == fixed[key.name])]
            if not len(rows):
                raise ValueError(f"X has no row whose {key.name!r} is {fixed[key.name]!r}.")
        stamps = read_stamps(along.series)
        ticks = _on_axis(along.take(rows)) if stamps is None else stamps.local[rows]
        order = np.argsort(ticks, kind="stable")
        name = "mode 0" if along.name is None else str(along.name)
        where = rows[order], column
        return cls(
            where, source.shape, name, ticks[order], str(columns[column]), _title(fixed), read
        )

    def values(self, source: TensorInput) -> Array:
        """Return this series of an input, with NaN in its gaps."""
        if source.shape != self.shape:
            raise ValueError(f"Expected an array shaped like X, {self.shape}; got {source.shape}.")
        dense = source.map_samples(lambda values, _: values, self.shape[1:], together=False)
        return np.asarray(source.owner.fetch(dense[self.where]), float)

    def take(self, result: Any) -> Array:
        """Return this series of an array that is shaped like the input."""
        return self.values(self.read(result))
