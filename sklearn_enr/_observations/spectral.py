"""Leading eigenvectors of each unfolding's Gram matrix, with its diagonal removed.

When fibres hold an entry or two, the diagonal is nearly all of the Gram matrix and says nothing
about the factors. The products of entries that share a fibre carry the signal.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._typing import Array
from .folds import Fold

_POWER_STEPS = 5
_SPARE_VECTORS = 6


def spectral_fold(shape: Sequence[int], count: int, seed: int) -> Fold:
    """Choose enough whole slices of mode 0 for the other modes' eigenvectors, to bound the cost."""
    enough = max(2_000_000, 500 * sum(shape[1:]))
    share = max(enough / max(count, 1), 200 / shape[0])
    return Fold(seed, min(1.0, share), along=tuple(range(1, len(shape))))


def leading_vectors(
    multiply: Callable[[Array], Array],
    length: int,
    count: int,
    dtype: np.dtype,
    rng: np.random.Generator,
) -> Array:
    """Find up to `count` orthonormal eigenvectors of a symmetric matrix, by subspace iteration."""
    image = rng.standard_normal((length, min(length, count + _SPARE_VECTORS))).astype(dtype)
    for _ in range(_POWER_STEPS):
        basis = np.ascontiguousarray(np.linalg.qr(image)[0])
        image = multiply(basis)
    # Within the subspace the matrix is small. `eigh` lists its leading eigenvectors last.
    _, rotation = np.linalg.eigh(basis.T @ image)
    return basis @ rotation[:, : -count - 1 : -1]
