"""The rows of mode 0 for given samples, with every other factor fixed."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._observations import Block, Loss, Observations
from .._observations.base import other_grams
from .._typing import Array, Factors
from ._preconditioners import Eigenbasis
from ._rows import improve_rows

_REWEIGHTINGS = 8
# Between reweightings a rough solve will do. Only rows with few entries need all the steps.
_ROUGH_STEPS, _ROUGH_TOL = 5, 0.1


def _thresholds(last: float, largest: float) -> list[float]:
    """Thresholds that fall from above the signal, so that no good entry is written off early."""
    halvings = int(np.clip(np.log2(2 / last), 0, 24))
    typical = last * 2**halvings
    thirds = int(np.clip(np.log(max(4 * largest / typical, 1)) / np.log(3), 0, 12))
    tail = [typical * 3**step for step in range(thirds, 0, -1)]
    return tail + [last * 2**step for step in range(halvings, 0, -1)]


def _within(block: Block, span: Array) -> Block:
    """The block for coefficients on the rows of `span`."""
    return replace(
        block,
        descent=block.descent @ span.T,
        multiply=lambda step: block.multiply(step @ span) @ span.T,
        gram=span @ block.gram @ span.T,
        curvature=None,
    )


def solve_samples(
    data: Observations,
    factors: Factors,
    ridge: Array,
    loss: Loss,
    smoothness: float,
    nonnegative: bool,
    largest: float,
    stiffness: float = 1.0,
    span: Array | None = None,
    tol: float = 1e-7,
) -> Array:
    """Minimize the loss plus a fixed ridge over `factors[0]`, starting from it.

    Typical values are near 1, and the signal reaches about `largest`. Unless mode 0 is smooth,
    no row's result depends on any other row. Outliers are first told apart under `stiffness` times
    the ridge. With a `span`, each row is a combination of its rows. Under the squared error a row
    stops once its gradient has shrunk to the share `tol`.
    """
    rows, rank = factors[0], len(ridge)
    if not rank:
        return rows
    gram = other_grams([factor.T @ factor for factor in factors], 0)
    if span is not None:
        # Turned so that the ridge stays diagonal, and so that a projection is one product.
        turn = np.linalg.qr(span.T)[0]
        ridge, rotation = np.linalg.eigh(turn.T * ridge @ turn)
        span = (turn @ rotation).T
        rows, ridge, inner = rows @ span.T, np.maximum(ridge, 0), span @ gram @ span.T
    basis = cache(lambda factor: Eigenbasis(gram if span is None else inner, factor * ridge))

    def improve(rows: Array, stage: Loss, steps: int, signed: bool, factor: float = 1.0) -> Array:
        block = data.block([rows if span is None else rows @ span, *factors[1:]], 0, stage, gram)
        if span is not None:
            # The few coefficients are well determined, so one preconditioned step will do.
            block, steps = _within(block, span), 1
        return improve_rows(
            block,
            rows,
            factor * ridge,
            steps,
            smoothness=smoothness,
            nonnegative=not signed,
            tol=_ROUGH_TOL if loss.robust else tol,
            basis=basis(factor),
        )[0]

    if loss.robust:
        for threshold in _thresholds(loss.threshold, largest):
            rows = improve(rows, replace(loss, threshold=threshold), _ROUGH_STEPS, True, stiffness)
        for factor in np.geomspace(stiffness, 1, int(np.ceil(np.log2(stiffness))), endpoint=False):
            rows = improve(rows, loss, _ROUGH_STEPS, True, factor)
    rounds, steps = (_REWEIGHTINGS, 3) if loss.robust else (1, 4 * rank + 100)
    for _ in range(rounds):
        rows = improve(rows, loss, steps, True)
    if nonnegative:
        # Steps within the constraint are slower, so they start from the answer without it.
        rows = np.maximum(rows, 0)
        for _ in range(rounds):
            rows = improve(rows, loss, 3 * steps, False)
    return rows if span is None else rows @ span
