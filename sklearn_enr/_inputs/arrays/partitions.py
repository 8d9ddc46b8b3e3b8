"""Dask collections, taken apart so that their pieces are what they claim to be.

The order of rows after a shuffle differs from one computation to the next, and Dask's optimizer
gives each selection of columns a shuffle, and a partitioning, of its own. So graphs are left
unoptimized, where columns of one frame share their tasks, and are computed together.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from ..._backend import NUMPY, move
from ..._typing import Array
from .numbers import is_instance

# The tasks of Dask's shuffles. These names are not public, so `_check_same_rows` backs them up.
_SHUFFLES = ("diskshuffle-", "taskshuffle-", "simpleshuffle-", "shuffle-barrier-")


def is_lazy(X: Any) -> bool:
    return is_instance(X, "dask.array", "Array") or is_instance(
        X, "dask.dataframe", "DataFrame", "Series"
    )


def _checked_chunk(
    sizes: Sequence[Sequence[float]], name: str, chunk: Any, block_id: Any = None
) -> Any:
    declared = tuple(own[k] for own, k in zip(sizes, block_id, strict=True))
    found = np.shape(chunk)
    if len(found) != len(declared) or any(
        a != b and not np.isnan(b) for a, b in zip(found, declared, strict=True)
    ):
        raise ValueError(
            f"Chunk {block_id} of {name} has shape {found}, but its Dask array declares "
            f"{declared}. Give the true sizes to the call that made it, as in "
            "map_blocks(..., chunks=...)."
        )
    return move(chunk, NUMPY)


def with_checked_chunks(array: Any, name: str = "X") -> Any:
    """Return `array` with its chunks on the host.

    Dask itself never checks their declared shapes.
    """
    check = partial(_checked_chunk, array.chunks, name)
    return array.map_blocks(check, meta=move(array._meta, NUMPY), dtype=array.dtype)


def _checked_frame(declared: list[Any], frame: Any) -> Any:
    if list(frame.columns) != declared:
        raise ValueError(
            f"A partition of X has columns {list(frame.columns)}, but its Dask DataFrame declares "
            f"{declared}. Give the true `meta` to the call that made it."
        )
    return frame


def _pieces(X: Any, name: str) -> list[Any]:
    """Return the rows of a Dask collection, as delayed runs."""
    import dask

    if is_instance(X, "dask.array", "Array"):
        X = with_checked_chunks(X, name).rechunk(dict.fromkeys(range(1, X.ndim), -1))
        return list(X.to_delayed(optimize_graph=False).flat)
    pieces = X.to_delayed(optimize_graph=False)
    if X.ndim == 1:
        return pieces
    return list(map(dask.delayed(partial(_checked_frame, list(X.columns))), pieces))


def _shuffles(pieces: Sequence[Any]) -> set[str]:
    keys = pieces[0].__dask_graph__() if pieces else ()
    names = {key[0] if isinstance(key, tuple) else key for key in keys}
    return {name for name in names if str(name).startswith(_SHUFFLES)}


def _other_shuffle(name: str) -> ValueError:
    return ValueError(
        f"X and {name} do not come from the same Dask shuffle, so their rows need not line up. "
        "Give columns of one Dask DataFrame, or persist() it before splitting it."
    )


def in_memory(**vectors: Any) -> list[Any]:
    """Return the vectors that go with keys in memory, and compute any that are lazy."""
    for name, vector in vectors.items():
        if is_lazy(vector) and _shuffles(_pieces(vector, name)):
            raise _other_shuffle(name)
    return [vector.compute() if is_lazy(vector) else vector for vector in vectors.values()]


def map_partitions(function: Callable[[Any], Array], X: Any, dtype: np.dtype) -> tuple[Any, bool]:
    """Return a lazy array of one number a row, and whether its rows come in a repeatable order."""
    import dask
    import dask.array as da

    pieces = _pieces(X, "X")
    task = dask.delayed(function)
    lengths = X.chunks[0] if is_instance(X, "dask.array", "Array") else [np.nan] * len(pieces)
    results = [
        da.from_delayed(task(piece), (length,), meta=np.empty(0, dtype))
        for piece, length in zip(pieces, lengths, strict=True)
    ]
    return da.concatenate(results), not _shuffles(pieces)


def _bundle(*pieces: Any) -> tuple[Any, ...]:
    return pieces


def _lengths(bundle: Sequence[Any]) -> list[int]:
    return [0 if piece is None else len(piece) for piece in bundle]


def _checksums(bundle: Sequence[Any]) -> Array:
    """Return two sums over each piece's index, of which only the first ignores the order."""
    sums = np.zeros((len(bundle), 2), np.uint64)
    for position, piece in enumerate(bundle):
        if is_instance(piece, "pandas", "Series", "DataFrame"):
            import pandas as pd

            hashes = pd.util.hash_pandas_object(piece.index).to_numpy()
            sums[position] = hashes.sum(), hashes @ np.arange(len(hashes), dtype=np.uint64)
    return sums


def _check_same_rows(names: Sequence[str], checksums: Array, starts: Array) -> None:
    """Refuse a vector whose index holds the labels of that of `X` in another order."""
    unordered = checksums[..., 0]
    ordered = (checksums[..., 1] + starts.astype(np.uint64) * unordered).sum(axis=0)
    totals = unordered.sum(axis=0)
    for position, name in enumerate(names):
        if totals[position] == totals[0] and ordered[position] != ordered[0]:
            raise _other_shuffle(name)


def _cut(position: int, spans: Sequence[slice], *bundles: Sequence[Any]) -> Any:
    pieces = [
        getattr(b[position], "iloc", b[position])[s] for b, s in zip(bundles, spans, strict=True)
    ]
    if is_instance(pieces[0], "pandas", "Series", "DataFrame"):
        import pandas as pd

        return pd.concat(pieces)
    return np.ma.concatenate(pieces)


def map_aligned(function: Callable[..., Any], X: Any, **vectors: Any) -> list[Any]:
    """Make a delayed call of `function` for each partition of `X` and those rows of each vector.

    A vector is a Dask collection, a NumPy array, a scalar or None.
    """
    import dask

    given = {"X": X} | {k: v for k, v in vectors.items() if v is not None and not np.isscalar(v)}
    pieces = {name: _pieces(v, name) if is_lazy(v) else [] for name, v in given.items()}
    for name in given:
        if _shuffles(pieces[name]) != _shuffles(pieces["X"]):
            raise _other_shuffle(name)
    # One task holds a partition's keys and values, so that they are also lost and rebuilt together.
    bundles = dask.persist(
        *(dask.delayed(_bundle)(*row) for row in zip_longest(*pieces.values())),
        optimize_graph=False,
    )
    wanted = [list(map(dask.delayed(each), bundles)) for each in (_lengths, _checksums)]
    lengths, checksums = map(np.array, dask.compute(*wanted, optimize_graph=False))
    edges = np.vstack([np.zeros(len(given), int), lengths.cumsum(axis=0)])
    for position, (name, vector) in enumerate(given.items()):
        count = edges[-1, position] if is_lazy(vector) else len(vector)
        if count != edges[-1, 0]:
            raise ValueError(f"X has {edges[-1, 0]} rows, but {name} has {count}.")
    _check_same_rows(list(given), checksums, edges[:-1])

    def rows_of(name: str, start: int, stop: int) -> Any:
        if name not in given:
            return vectors[name]
        if not is_lazy(given[name]):
            return given[name][start:stop]
        position = list(given).index(name)
        own = edges[:, position]
        touched = np.flatnonzero(np.maximum(own[:-1], start) < np.minimum(own[1:], stop))
        spans = [slice(max(start - own[k], 0), stop - own[k]) for k in touched]
        return dask.delayed(partial(_cut, position, spans))(*(bundles[k] for k in touched))

    task = dask.delayed(function)
    return [
        task(bundles[k][0], *(rows_of(name, edges[k, 0], edges[k + 1, 0]) for name in vectors))
        for k in np.flatnonzero(lengths[:, 0])
    ]
