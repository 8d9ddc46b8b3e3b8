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


def _position(key: Any, labels: Any, length: int, name: str, by_label: bool) -> int:
    """An integer is a position, unless it is asked for `by_label` in a mode that has labels."""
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
    """Labels as numbers, local times or strings."""
    if is_instance(labels, "pandas", "PeriodIndex"):
        labels = labels.to_timestamp()
    return plain_labels(labels.tz_localize(None) if getattr(labels, "tz", None) else labels)


class Series(NamedTuple):
    """`where` picks it from a tensor of this `shape`. The rest describes it."""

    where: tuple[int | slice, ...]
    shape: tuple[int, ...]
    name: str
    labels: Array
    quantity: str
    title: str
    read: Callable[[Any], TensorInput]

    @classmethod
    def pick(cls, source: TensorInput, index: Any, read: Callable[[Any], TensorInput]) -> "Series":
        """`index` is a tuple with one slice, a dict by mode name, a table's column, or None."""
        shape, container, whole = source.shape, source.container, slice(None)
        names = [name or f"mode {j}" for j, name in enumerate(container.names(len(shape)))]
        labels, keys = container.indexes(len(shape)), index
        if index is None:
            keys = (whole, *[0] * (len(shape) - 1))
        elif isinstance(index, dict):
            if unknown := [name for name in index if name not in names]:
                raise ValueError(f"X has no mode named {unknown[0]!r}. Its modes are {names}.")
            keys = tuple(index.get(name, whole) for name in names)
        elif not isinstance(index, tuple):
            keys = (whole, index)
        free = [mode for mode, key in enumerate(keys) if isinstance(key, slice)]
        if len(keys) != len(shape) or len(free) != 1:
            raise ValueError(
                f"index={index!r} must fix all but one of the modes {names}, as np.s_[:, 0] does "
                "for two."
            )
        by_label, along = index is not None and not isinstance(index, tuple), free[0]
        places, fixed = list(keys), {}
        for mode in np.delete(np.arange(len(shape)), along):
            own = labels[mode]
            place = places[mode] = _position(keys[mode], own, shape[mode], names[mode], by_label)
            fixed[names[mode]] = str(place if own is None else own[place]).removesuffix(" 00:00:00")
        quantity = getattr(container.original, "name", None)
        quantity = quantity if is_instance(container.original, "xarray", "DataArray") else None
        # A table's columns and a Dataset's variables are what is measured.
        named = container.variables or (len(shape) == 2 and labels[-1] is not None)
        if named and along != len(shape) - 1 and not quantity:
            quantity = fixed.pop(names[-1])
        ticks = np.arange(shape[along]) if labels[along] is None else _on_axis(labels[along])
        title = ", ".join(f"{name}: {label}" for name, label in fixed.items())
        return cls(
            tuple(places),
            shape,
            names[along],
            ticks[keys[along]],
            str(quantity or "value"),
            title,
            read,
        )

    def values(self, source: TensorInput) -> Array:
        """With NaN in the gaps."""
        if source.shape != self.shape:
            raise ValueError(f"Expected an array shaped like X, {self.shape}; got {source.shape}.")
        dense = source.map_samples(lambda values, _: values, self.shape[1:], together=False)
        return np.asarray(source.owner.fetch(dense[self.where]), float)

    def take(self, result: Any) -> Array:
        """This series of an array that is shaped like the input."""
        return self.values(self.read(result))
