"""A batch by its own dates and labels, which need not be those of any fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._enr.units import along
from ..._filling.categories import Categories
from ..._typing import Array
from ..arrays.tensors import TensorInput
from ..labels.keys import Key
from ..labels.remarks import zone_mismatch
from ..labels.stamps import as_seconds
from ..reading import is_table, read_flat
from ..request import Request
from ..schema import Schema
from ..tables.columns import Table
from ..tables.containers import TableContainer
from ..tables.identify import occurrences
from ..tables.roles import Roles, roles_by_name
from .labels import labels_of, positions


class DatedBatch(NamedTuple):
    """Where each of the caller's cells belongs in the tensor."""

    flat: TensorInput
    values: Array
    """The values of `flat`, less any that are to be hidden or left out."""
    times: Array | None
    """The distinct times, rising and in seconds. None if the batch has no dates."""
    local: Array | None
    labels: list[list[Any] | None]
    """The labels of each mode. Time has none, and the batch may have none for others."""
    codes: list[Array]
    """Each cell's place among the labels of each mode. These broadcast against the values."""
    key: Key | None
    """The key of time."""
    categories: Categories | None
    """A table's codes for each category of the fit. One that the table lacks is all unknown."""
    given_categories: Array
    """The places of the table's own categories among those of the fit."""

    @property
    def n_row_modes(self) -> int:
        """How many modes the rows of a table are folded into."""
        return len(self.codes) - self.values.ndim + 1

    def dated_rows(self) -> "DatedBatch":
        """Leave out the rows of a table that have no date."""
        if self.key is None or self.key.undated is None or not self.key.undated.any():
            return self
        dated = ~self.key.undated
        by_row = [own[dated] for own in self.codes[: self.n_row_modes]]
        return self._replace(
            values=self.values[dated],
            codes=[*by_row, *self.codes[self.n_row_modes :]],
            categories=None if self.categories is None else self.categories.take(dated),
        )


def in_memory(source: TensorInput) -> TensorInput:
    """Return the input as an array on the host."""
    source = source.on_host().densified()
    if source.is_lazy:
        raise ValueError(
            "A model that partial_fit keeps running takes batches that are in memory, and X is in "
            "Dask chunks. Call compute() on it."
        )
    return source


def _times(key: Key, is_alone: bool, step: float) -> tuple[Array, Array, Array]:
    """Return the distinct times, the local ones, and each slice's place among them."""
    assert key.stamps is not None
    epoch = np.zeros((), key.stamps.times.dtype)
    times = as_seconds(key.stamps.times - epoch)[key.codes]
    local = as_seconds(key.stamps.local - epoch)[key.codes]
    if is_alone:
        # A repeated time gets a step of its own. A panel's keys have seen to that already.
        times = times + 1e-3 * step * occurrences(key.codes)
    times, firsts, codes = np.unique(times, return_index=True, return_inverse=True)
    return times, local[firsts], codes


def roles_in_batch(X: Any, schema: Schema) -> Roles | None:
    """Return the roles of a fit, for a table whose columns may have come or gone."""
    if schema.roles is None or schema.columns is None or not is_table(X):
        return schema.roles
    return roles_by_name(Table(X), schema.roles, schema.columns.tolist())


def _categories_of_fit(flat: TensorInput, schema: Schema) -> tuple[Categories | None, Array]:
    """Return the `categories` and the `given_categories` of a batch."""
    container = flat.container
    if not isinstance(container, TableContainer) or container.categories is None:
        return None, np.empty(0, int)
    assert schema.roles is not None
    names = [str(column.name) for column in container.categories.sources]
    places = positions(names, schema.category_names)
    n_levels = np.array([len(category.levels) for category in schema.roles.categories])
    codes = np.full((flat.shape[0], len(n_levels)), -1)
    codes[:, places] = container.categories.coded.codes
    return Categories(codes, n_levels), places


def read_dated_batch(
    X: Any,
    request: Request,
    schema: Schema,
    names: Sequence[str | None],
    time_mode: int,
    step: float,
    zone: str,
) -> DatedBatch:
    """Read a batch for modes with these `names`. The `time_mode` has that `step` and `zone`."""
    roles = roles_in_batch(X, schema)
    source, keys, key_axis = read_flat(X, request, roles, zone)
    flat = in_memory(source)
    order = len(flat.shape)
    if order + max(len(keys) - 1, 0) != len(names):
        raise ValueError(f"X must have the dimensions or the keys of fit, {list(names)}.")
    given = flat.container.names(order)
    if roles is None and None not in given and None not in names and given != list(names):
        raise ValueError(f"X has dimensions {given}. Transpose it to {list(names)}, as in fit.")

    labels: list[list[Any] | None] = []
    for own in flat.container.labels(order):
        labels.append(None if own is None else labels_of(own))
    codes = [along(np.arange(length), axis, order) for axis, length in enumerate(flat.shape)]
    times = local = time = None
    if len(keys) > 1:
        by_name = {str(key.source.name): key for key in keys}
        if set(by_name) == set(names[: len(keys)]):
            keys = [by_name[str(name)] for name in names[: len(keys)]]
        else:
            dated = [key for key in keys if key.stamps is not None]
            keys = [key for key in keys if key.stamps is None]
            keys[time_mode:time_mode] = dated
        labels[:1] = [labels_of(key.labels) for key in keys]
        codes[:1] = [along(key.codes, 0, order) for key in keys]

    time_key = time_mode - key_axis
    if 0 <= time_key < len(keys) and keys[time_key].stamps is not None:
        time = keys[time_key]
        assert time.stamps is not None
        mismatch = zone_mismatch(time.stamps.zone, zone)
        if mismatch:
            raise ValueError(f"X {mismatch} Use tz_localize, so that their hours line up.")
        times, local, places = _times(time, len(keys) == 1, step)
        codes[time_mode] = along(places, key_axis, order)
    labels[time_mode] = None
    categories, given_categories = _categories_of_fit(flat, schema)
    return DatedBatch(
        flat, flat.values, times, local, labels, codes, time, categories, given_categories
    )
