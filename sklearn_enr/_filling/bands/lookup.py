"""The surroundings of a few entries, found wherever the data are held."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import mul

import numpy as np

from ..._backend import Backend
from ..._enr.model import Model
from ..._enr.units import along
from ..._observations import Observations, Partitioned, model_at, model_tensor
from ..._observations.dense import Dense
from ..._observations.gathered import Gathered
from ..._threads import chunks
from ..._typing import Array, Tensor
from .surroundings import Surroundings, depth

_RUN = 2**19
_DEVICE_CELLS = 2**24


def look_up(data: Observations, model: Model, floor: float, indices: Array) -> Surroundings:
    """Return the same as ``Surroundings.in_tensor(...).at(indices)``."""
    search = partial(_search_entries, model, floor, indices)
    if isinstance(data, Dense):
        found = _search_tensor(model, floor, indices, data)
    elif isinstance(data, Gathered):
        found = search(data)
    else:
        import dask

        assert isinstance(data, Partitioned)
        tasks = map(dask.delayed(search, pure=False, traverse=False), data.parts)
        join = dask.delayed(partial(_joined, model.ordered), pure=False, traverse=False)
        found = join(*tasks).compute(optimize_graph=False)
    pairs = zip(found.fibres, model.ordered, strict=True)
    return found._replace(fibres=[depth(*each) if near else each for each, near in pairs])


def _joined(ordered: Sequence[bool], *parts: Surroundings) -> Surroundings:
    fibres, counts, logs = zip(*parts, strict=True)
    by_mode = zip(ordered, zip(*fibres, strict=True), strict=True)
    joined = [reduce(np.minimum if near else np.add, found) for near, found in by_mode]
    return Surroundings(joined, np.sum(counts, axis=0), np.sum(logs, axis=0))


def _places(columns: Sequence[Tensor] | Array, shape: Sequence[int], mode: int) -> Tensor:
    """Return places on one line, where the fibres along `mode` lie a fibre's length apart."""
    # Beyond 2^63 cells the places wrap around, which merges a negligible few fibres.
    codes: Tensor = 0
    for other, length in enumerate(shape):
        if other != mode:
            codes = codes * length + columns[other]
    return codes * (2 * shape[mode]) + columns[mode]


def _steps_to_neighbours(
    backend: Backend, line: Tensor, wanted: Array, positions: Array, length: int
) -> Array:
    """Count the steps from the `wanted` places to the nearest on a sorted `line`, on each side.

    The places are at these `positions` in fibres of this `length`, which no neighbour may leave.
    """
    xp = backend.xp
    after = xp.searchsorted(line, backend.send(wanted))
    sides = xp.stack([after - 1, after]).clip(0, len(line) - 1)
    steps = (backend.fetch(line[sides]) - wanted) * [[-1], [1]]
    room = np.stack([positions, length - 1 - positions])
    return np.where((steps >= 0) & (steps <= room), steps, np.inf)


def _along(
    backend: Backend, columns: list[Tensor], indices: Array, model: Model, mode: int
) -> Array:
    """Count these entries in each fibre, or the steps to the next one on each side."""
    line = _places(columns, model.shape, mode)
    wanted = _places(indices.T, model.shape, mode)
    line = np.sort(line) if backend.compiled else backend.xp.unique(line)
    length = model.shape[mode]
    if model.ordered[mode]:
        return _steps_to_neighbours(backend, line, wanted, indices[:, mode], length)
    starts = wanted - indices[:, mode]
    ends = backend.send(np.stack([starts, starts + length]))
    first, last = backend.fetch(backend.xp.searchsorted(line, ends))
    return last - first


def _search_entries(model: Model, floor: float, indices: Array, data: Gathered) -> Surroundings:
    backend = data.backend
    units = model.units
    none = np.zeros(len(indices))
    factors = list(map(backend.send, model.with_scores()))
    scales = backend.send(units.scales)
    samples = backend.send(indices[:, 0])
    far = np.full((2, len(indices)), np.inf)
    found = Surroundings([far if near else none for near in model.ordered], none, none)
    size = _RUN if backend.compiled else _DEVICE_CELLS // max(len(model.weights), 1)
    for run in chunks(len(data.values), size):
        columns = [backend.cast(column[run], np.int64) for column in data.columns]
        fibres = [
            _along(backend, columns, indices, model, mode) if mode or near else none
            for mode, near in enumerate(model.ordered)
        ]
        if backend.compiled:
            fitted = model_at(factors, columns)
        else:
            rows: list[Tensor] = [f[column] for f, column in zip(factors, columns, strict=True)]
            fitted = reduce(mul, rows).sum(1)
        slices = 0 if units.mode is None else columns[units.mode]
        logs = backend.xp.log(floor + abs(data.values[run] - fitted) / scales[slices])
        totals = [backend.bincount(columns[0], each, data.shape[0]) for each in (None, logs)]
        here = Surroundings(fibres, *backend.fetch_all([total[samples] for total in totals]))
        found = _joined(model.ordered, found, here)
    return found


def _along_tensor(backend: Backend, seen: Tensor, indices: Array, model: Model, mode: int) -> Array:
    """Do as `_along` does, for the entries that are `seen` in a tensor."""
    length = model.shape[mode]
    others = np.delete(indices, mode, axis=1)
    fibres = np.ravel_multi_index(tuple(others.T), tuple(np.delete(model.shape, mode)))
    if not model.ordered[mode]:
        return backend.fetch(seen.sum(mode).reshape(-1)[backend.send(fibres)])
    line = backend.xp.where(backend.xp.moveaxis(seen, mode, -1).reshape(-1))[0]
    positions = indices[:, mode]
    return _steps_to_neighbours(backend, line, fibres * length + positions, positions, length)


def _search_tensor(model: Model, floor: float, indices: Array, data: Dense) -> Surroundings:
    backend = data.backend
    xp = backend.xp
    seen = ~xp.isnan(data.tensor)
    none = np.zeros(len(indices))
    fibres = [
        _along_tensor(backend, seen, indices, model, mode) if mode or near else none
        for mode, near in enumerate(model.ordered)
    ]

    scores, *others = map(backend.send, model.with_scores())
    scales = backend.send(along(model.units.scales, model.units.mode, seen.ndim))
    scales = xp.broadcast_to(scales, data.shape)
    size = _RUN if backend.compiled else _DEVICE_CELLS
    totals = backend.empty((2, len(seen)), float)
    for rows in chunks(len(seen), max(size // math.prod(data.shape[1:]), 1)):
        sizes = abs(data.tensor[rows] - model_tensor([scores[rows], *others])) / scales[rows]
        logs = xp.where(seen[rows], xp.log(floor + sizes), 0.0)
        totals[0, rows] = seen[rows].reshape(len(logs), -1).sum(1)
        totals[1, rows] = logs.reshape(len(logs), -1).sum(1)
    return Surroundings(fibres, *backend.fetch(totals[:, backend.send(indices[:, 0])]))
