"""The surroundings of a few entries, found wherever the data are held, with no dense array."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import mul

import numpy as np

from ..._backend import Backend
from ..._enr.model import Model
from ..._observations import Observations, Partitioned, model_at
from ..._observations.dense import Dense
from ..._observations.gathered import Gathered
from ..._threads import chunks
from ..._typing import Array, Tensor
from .surroundings import Surroundings, depth

_RUN = 2**19
_DEVICE_CELLS = 2**24


def look_up(data: Observations, model: Model, floor: float, indices: Array) -> Surroundings:
    """Return the same as ``Surroundings.in_tensor(...).at(indices)``."""
    search = partial(_search, model, floor, indices)
    if isinstance(data, Dense | Gathered):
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


def _runs(data: Dense | Gathered, size: int) -> Iterator[tuple[list[Tensor], Tensor]]:
    """Yield about `size` entries at a time, as their values and a column of indices a mode."""
    if isinstance(data, Gathered):
        for run in chunks(len(data.values), size):
            yield [column[run] for column in data.columns], data.values[run]
        return
    xp = data.backend.xp
    tensor = data.matrix.reshape(data.shape)
    for rows in chunks(len(tensor), max(size // math.prod(data.shape[1:]), 1)):
        seen = ~xp.isnan(tensor[rows])
        first, *others = xp.where(seen)
        yield [first + rows.start, *others], tensor[rows][seen]


def _places(columns: Sequence[Tensor] | Array, shape: Sequence[int], mode: int) -> Tensor:
    """Return places on one line, where the fibres along `mode` lie a fibre's length apart."""
    # Beyond 2^63 cells the places wrap around, which merges a negligible few fibres.
    codes: Tensor = 0
    for other, length in enumerate(shape):
        if other != mode:
            codes = codes * length + columns[other]
    return codes * (2 * shape[mode]) + columns[mode]


def _along(
    backend: Backend, columns: list[Tensor], indices: Array, model: Model, mode: int
) -> Array:
    """Count these entries in each fibre, or the steps to the next one on each side."""
    line = _places(columns, model.shape, mode)
    wanted = _places(indices.T, model.shape, mode)
    line = np.sort(line) if backend.compiled else backend.xp.unique(line)
    length = model.shape[mode]

    def before(places: Array) -> Array:
        return backend.fetch(backend.xp.searchsorted(line, backend.send(places)))

    if not model.ordered[mode]:
        starts = wanted - indices[:, mode]
        return before(starts + length) - before(starts)
    sides = np.clip(before(wanted) - [[1], [0]], 0, len(line) - 1)
    steps = np.array([backend.fetch(line[backend.send(side)]) - wanted for side in sides])
    steps[0] *= -1
    return np.where((steps >= 0) & (steps < length), steps, np.inf)


def _search(model: Model, floor: float, indices: Array, data: Dense | Gathered) -> Surroundings:
    backend = data.backend
    units = model.units
    none = np.zeros(len(indices))
    factors = list(map(backend.send, model.with_scores()))
    scales = backend.send(units.scales)
    samples = backend.send(indices[:, 0])
    xp = backend.xp
    far = np.full((2, len(indices)), np.inf)
    found = Surroundings([far if near else none for near in model.ordered], none, none)
    size = _RUN if backend.compiled else _DEVICE_CELLS // max(len(model.weights), 1)
    for columns, values in _runs(data, size):
        if not len(values):
            continue
        columns = [backend.cast(column, np.int64) for column in columns]
        fibres = [
            _along(backend, columns, indices, model, mode) if mode or near else none
            for mode, near in enumerate(model.ordered)
        ]
        if backend.compiled:
            fitted = model_at(factors, columns)
        else:
            rows: list[Tensor] = [f[column] for f, column in zip(factors, columns, strict=True)]
            fitted = reduce(mul, rows).sum(1)
        sizes = abs(values - fitted) / scales[0 if units.mode is None else columns[units.mode]]
        totals = (xp.bincount(columns[0], t, data.shape[0]) for t in (None, xp.log(floor + sizes)))
        here = Surroundings(fibres, *(backend.fetch(total[samples]) for total in totals))
        found = _joined(model.ordered, found, here)
    return found
