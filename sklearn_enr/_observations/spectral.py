"""Leading eigenvectors of each unfolding's Gram matrix, with its diagonal removed.

When fibres hold an entry or two, the diagonal is nearly all of the Gram matrix and says nothing
about the factors. The products of entries that share a fibre carry the signal.
"""

from collections.abc import Sequence

import numpy as np

from .._backend import Backend
from .._typing import Array, Factors, Tensor
from .folds import Fold

_POWER_STEPS = 5
_SPARE_VECTORS = 6


def spectral_fold(shape: Sequence[int], count: int, seed: int) -> Fold:
    """Enough whole slices of mode 0 for the other modes' eigenvectors, to bound the cost."""
    enough = max(2_000_000, 500 * sum(shape[1:]))
    share = max(enough / max(count, 1), 200 / shape[0])
    return Fold(seed, min(1.0, share), along=tuple(range(1, len(shape))))


def leading_vectors(
    backend: Backend,
    columns: Sequence[Tensor],
    values: Tensor,
    shape: Sequence[int],
    count: int,
    seed: int,
) -> Factors:
    """Up to `count` orthonormal vectors for each of modes 1 onwards."""
    rng = np.random.default_rng(seed)
    return [
        _mode_basis(backend, columns, values, shape, mode, count, rng)
        for mode in range(1, len(shape))
    ]


def _mode_basis(
    backend: Backend,
    columns: Sequence[Tensor],
    values: Tensor,
    shape: Sequence[int],
    mode: int,
    count: int,
    rng: np.random.Generator,
) -> Array:
    xp, length, dtype = backend.xp, shape[mode], backend.dtype(values)
    # Beyond 2^63 fibres the codes wrap around, which merges a negligible few of them.
    codes = backend.cast(columns[0], np.int64)
    for other in range(1, len(shape)):
        if other != mode:
            codes = codes * shape[other] + columns[other]
    _, fibres, sizes = xp.unique(codes, return_inverse=True, return_counts=True)
    shared = sizes > 1
    paired = shared[fibres]
    fibres = (xp.cumsum(shared, 0) - 1)[fibres[paired]]
    rows, values, n_fibres = columns[mode][paired], values[paired], int(shared.sum())
    unfolding = backend.sparse_product(values, rows, fibres, (length, n_fibres))
    transposed = backend.sparse_product(values, fibres, rows, (n_fibres, length))
    diagonal = backend.fetch(backend.scatter(rows, values * values, length))[:, None]

    def gram(vectors: Array) -> Array:
        return backend.fetch(unfolding(transposed(backend.send(vectors)))) - diagonal * vectors

    image = rng.standard_normal((length, min(length, count + _SPARE_VECTORS))).astype(dtype)
    for _ in range(_POWER_STEPS):
        basis = np.ascontiguousarray(np.linalg.qr(image)[0])
        image = gram(basis)
    return basis @ np.linalg.eigh(basis.T @ image)[1][:, : -count - 1 : -1]
