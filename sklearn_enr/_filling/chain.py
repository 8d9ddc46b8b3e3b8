"""Draws for a plain table, by data augmentation (Tanner and Wong, 1987).

A mean and a covariance are drawn given the completed table, and then the gaps given those. So the
draws carry the uncertainty of both. The means are learned anew, since those of the observed values
are biased wherever the chance of a gap depends on another column.
"""

from collections.abc import Iterator

import numpy as np

from .._typing import Array
from .fillers.field.basis import Basis
from .fillers.field.conditional import solve

# Steps before the first draw, and between draws. Each leaves a share of the last one's dependence
# that is about the share of information which is missing.
_BURN_IN, _THINNING = 8, 3
_MOST_STEPS, _TOLERANCE = 40, 1e-4
# Added to each variance of standardized columns. Duplicated ones would make the solve singular.
_FLOOR = 1e-5


def chain(filled: Array, gaps: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """The values in the `gaps`, `count` times, from a start at which they are `filled`."""
    centres, scales = filled.mean(0), np.where(np.ptp(filled, axis=0) > 0, filled.std(0), 1)
    table, open_rows = (filled - centres) / scales, gaps.any(1)
    free, (n_rows, width) = gaps[open_rows], table.shape
    for step in range(1 - _BURN_IN, _THINNING * (count - 1) + 1):
        # The Bayesian bootstrap asks less of the data's shape than a Wishart draw would.
        weights = rng.dirichlet(np.ones(n_rows))
        centred = table - (mean := weights @ table)
        variances, vectors = np.linalg.eigh((centred.T * weights) @ centred)
        # Each column is in effect regressed on the others, which uses up degrees of freedom.
        variances = variances.clip(0) * n_rows / max(n_rows - width, n_rows / 2) + _FLOOR
        twin = (rng.standard_normal(free.shape) * np.sqrt(variances)) @ vectors.T
        # The twin plus the conditional mean of the difference is a conditional draw.
        rest = (centred[open_rows] - twin).astype(np.float32)
        basis = Basis([np.ascontiguousarray(vectors.T, np.float32)])
        solve([rest], free, basis, variances.astype(np.float32), _MOST_STEPS, _TOLERANCE)
        table[gaps] = (mean + twin + rest)[free]
        if step >= 0 and step % _THINNING == 0:
            yield (centres + scales * table)[gaps]
