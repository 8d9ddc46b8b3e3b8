"""A batch by its own dates and labels, which need not be those of any fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._enr.units import along
from ..._typing import Array
from ..arrays.tensors import TensorInput
from ..labels.modes import zone_mismatch
from ..labels.stamps import as_seconds
from ..reading import read_flat
from ..request import Request
from ..tables.identify import Key, occurrences
from ..tables.roles import Roles


class DatedBatch(NamedTuple):
    """Where each of the caller's cells belongs in the tensor."""

    flat: TensorInput
    times: Array | None
    """Distinct and rising, in seconds. None if the batch has no dates."""
    local: Array | None
    labels: list[list[Any] | None]
    """Of each mode; None for time, and where the batch has none."""
    codes: list[Array]
    """For each mode, each cell's place among those. They broadcast against the flat values."""
    key: Key | None
    """That of time."""

    def dated_rows(self) -> tuple["DatedBatch", Array]:
        """Without the rows of a table that have no date, and the values of those that are left."""
        if self.key is None or self.key.undated is None or not self.key.undated.any():
            return self, self.flat.values
        dated = ~self.key.undated
        codes = [own[dated] if len(own) == len(dated) else own for own in self.codes]
        return self._replace(codes=codes), self.flat.values[dated]


def in_memory(source: TensorInput) -> TensorInput:
    """The input as an array on the host."""
    source = source.on_host().densified()
    if source.is_lazy:
        raise ValueError(
            "A model that partial_fit keeps running takes batches that are in memory, and X is in "
            "Dask chunks. Call compute() on it."
        )
    return source


def _times(key: Key, is_alone: bool, step: float) -> tuple[Array, Array, Array]:
    """The distinct times, the local ones, and each slice's place among them."""
    assert key.stamps is not None
    epoch = np.zeros((), key.stamps.times.dtype)
    times = as_seconds(key.stamps.times - epoch)[key.codes]
    local = as_seconds(key.stamps.local - epoch)[key.codes]
    if is_alone:
        # A repeated time gets a step of its own. A panel's keys have seen to that already.
        times = times + 1e-3 * step * occurrences(key.codes)
    times, firsts, codes = np.unique(times, return_index=True, return_inverse=True)
    return times, local[firsts], codes


def read_dated_batch(
    X: Any,
    request: Request,
    roles: Roles | None,
    names: Sequence[str | None],
    time_mode: int,
    step: float,
    zone: str,
) -> DatedBatch:
    """`names` are those of the tensor's modes, of which `time_mode` has that `step` and `zone`."""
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
        labels.append(None if own is None else own.tolist())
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
        labels[:1] = [key.labels.tolist() for key in keys]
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
    return DatedBatch(flat, times, local, labels, codes, time)
