"""The rows of mode 0 for given samples, with every other factor fixed."""

from dataclasses import replace

import numpy as np

from .._observations import Loss, Observations
from .._observations.base import other_grams
from .._typing import Array, Factors
from ._preconditioners import Eigenbasis
from ._rows import improve_rows

_REWEIGHTINGS = 8
# Between reweightings a rough solve will do. Only rows with few entries need all the steps.
_ROUGH_STEPS, _ROUGH_TOL = 5, 0.1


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
    if not rank:
        return rows
    gram = other_grams([factor.T @ factor for factor in factors], 0)
    basis = Eigenbasis(gram, ridge)

    def improve(rows: Array, stage: Loss, steps: int, signed: bool) -> Array:
        block = data.block([rows, *factors[1:]], 0, stage, gram)
        return improve_rows(
            block,
            rows,
            ridge,
            steps,
            smoothness=smoothness,
            nonnegative=not signed,
            tol=_ROUGH_TOL if loss.robust else 1e-7,
            basis=basis,
        )[0]

    if loss.robust:
        # The threshold comes down from the size of the data, which is near 1, so that good
        # entries are not taken for outliers while the rows are still far off.
        for halvings in range(int(np.clip(np.log2(2 / loss.threshold), 0, 24)), 0, -1):
            rows = improve(
                rows, replace(loss, threshold=loss.threshold * 2**halvings), _ROUGH_STEPS, True
            )
    rounds, steps = (_REWEIGHTINGS, 3) if loss.robust else (1, 4 * rank + 100)
    for _ in range(rounds):
        rows = improve(rows, loss, steps, True)
    if nonnegative:
        # Steps within the constraint are slower, so they start from the answer without it.
        rows = np.maximum(rows, 0)
        for _ in range(rounds):
            rows = improve(rows, loss, 3 * steps, False)
    return rows
