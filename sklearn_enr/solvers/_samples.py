"""The rows of mode 0 for given samples, with every other factor fixed."""

from dataclasses import replace

import numpy as np

from .._observations import Loss, Observations
from .._observations.base import other_grams
from .._typing import Array, Factors
from ._preconditioners import Eigenbasis
from ._rows import improve_rows

_REWEIGHTINGS = 8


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
        stages = [
            (replace(loss, threshold=loss.threshold * 2**k), 2) for k in range(halvings, 0, -1)
        ]
        stages += [(loss, 3)] * _REWEIGHTINGS
    else:
        stages = [(loss, 500 if nonnegative or smoothness else 4 * rank + 20)]
    if not rank:
        return rows
    gram = other_grams([factor.T @ factor for factor in factors], 0)
    basis = Eigenbasis(gram, ridge)
    for stage, steps in stages:
        block = data.block([rows, *factors[1:]], 0, stage, gram)
        rows, _ = improve_rows(
            block,
            rows,
            ridge,
            steps,
            smoothness=smoothness,
            nonnegative=nonnegative,
            tol=1e-7,
            basis=basis,
        )
    return rows
