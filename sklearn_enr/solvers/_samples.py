"""The rows of mode 0 for given samples, with every other factor fixed."""

from dataclasses import replace

import numpy as np

from .._observations import Loss, Observations
from .._typing import Array, Factors
from ._rows import improve_rows

_REWEIGHTINGS = 12


def solve_samples(
    data: Observations,
    factors: Factors,
    ridge: Array,
    loss: Loss,
    smoothness: float,
    nonnegative: bool,
) -> Array:
    """Minimize the loss plus a fixed ridge over `factors[0]`, starting from it.

    Unless mode 0 is smooth, no row's result depends on any other row.
    """
    rows, rank = factors[0], len(ridge)
    if loss.robust:
        # The threshold comes down from the size of the data, which is near 1, so that good
        # entries are not taken for outliers while the rows are still far off.
        halvings = int(np.clip(np.log2(2 / loss.threshold), 0, 24))
        stages = [(replace(loss, threshold=loss.threshold * 2**k), 3) for k in range(halvings, 0, -1)]
        stages += [(loss, 3)] * _REWEIGHTINGS
    else:
        stages = [(loss, 500 if nonnegative or smoothness else 4 * rank + 20)]
    for stage, steps in stages if rank else []:
        block = data.block([rows, *factors[1:]], 0, stage)
        rows, _ = improve_rows(
            block, rows, ridge, steps, smoothness=smoothness, nonnegative=nonnegative, tol=1e-7
        )
    return rows
