"""The rows of mode 0 for given samples, with every other factor fixed."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from .._observations import Block, Dense, Loss, Observations
from .._observations.base import other_grams
from .._observations.cp import khatri_rao
from .._typing import Array, Factors
from ._preconditioners import Eigenbasis
from ._rows import improve_rows

_REWEIGHTINGS = 8
# Between reweightings a rough solve will do. Only rows with few entries need all the steps.
_ROUGH_STEPS = 5
_ROUGH_TOL = 0.1
# With at least this rank, and at most so many cells of a sample for each component, conjugate
# gradients take hundreds of steps. Each sample's own normal equations are then far quicker.
_HIGH_RANK = 32
_FEW_CELLS = 10
# Where gaps leave a series' scores to the smoothness alone, conjugate gradients take over a hundred
# steps. Up to this rank, eliminating the steps one after another costs less than twenty.
_CHAIN_RANK = 16
# The elimination holds a matrix for each step, and may take so many numbers for them.
_MOST_CHAIN_NUMBERS = 2**24


def _thresholds(last: float, largest: float) -> list[float]:
    """List thresholds that fall from above the signal, so no good entry is written off early."""
    # They fall by thirds to about the size of a typical value, and then by halves.
    halvings = int(np.clip(np.log2(2 / last), 0, 24))
    typical = last * 2**halvings
    thirds = int(np.clip(np.log(max(4 * largest / typical, 1)) / np.log(3), 0, 12))
    tail = [typical * 3**step for step in range(thirds, 0, -1)]
    return tail + [last * 2**step for step in range(halvings, 0, -1)]


def _within(block: Block, span: Array) -> Block:
    """Return the block for coefficients on the rows of `span`."""
    return replace(
        block,
        descent=block.descent @ span.T,
        multiply=lambda step: block.multiply(step @ span) @ span.T,
        gram=span @ block.gram @ span.T,
        curvature=None,
    )


def _converges_slowly(shape: tuple[int, ...], rank: int) -> bool:
    """Whether gaps leave scores badly conditioned. A matrix's orthogonal factors prevent that."""
    return len(shape) > 2 and rank >= _HIGH_RANK and math.prod(shape[1:]) <= _FEW_CELLS * rank


def _solve_each(values: Array, others: Factors, gram: Array, ridge: Array) -> Array:
    """Solve the ridge regression of each sample of `values`, which has NaN in its gaps."""
    design = khatri_rao(others)
    samples = values.reshape(len(values), -1)
    # The diagonal is raised just enough to outweigh rounding.
    penalty = np.diag(np.minimum(ridge, 1e20) + 1e-12 * gram.diagonal() + 1e-30)
    rows = np.empty((len(samples), len(ridge)))
    for number, sample in enumerate(samples):
        gaps = np.isnan(sample)
        # The normal matrix is built from the gaps or from the entries, whichever are fewer.
        if 2 * np.count_nonzero(gaps) < len(gaps):
            missing = design[gaps]
            normal = gram - missing.T @ missing
        else:
            seen = design[~gaps]
            normal = seen.T @ seen
        right_side = np.where(gaps, 0, sample) @ design
        rows[number] = lapack.dgesv(normal + penalty, right_side)[2]
    return rows


def _suits_a_chain(shape: tuple[int, ...], rank: int) -> bool:
    longest = max(shape[0], math.prod(shape[1:]))
    return rank <= _CHAIN_RANK and longest * rank**2 <= _MOST_CHAIN_NUMBERS


def _solve_chain(values: Array, others: Factors, ridge: Array, smoothness: float) -> Array | None:
    """Solve the ridge regressions of a series' steps, which the `smoothness` links in a chain.

    With the steps' scores end to end, the normal matrix is a band as wide as the rank. The result
    is None if rounding has left that matrix indefinite.
    """
    design = khatri_rao(others)
    steps = values.reshape(len(values), -1)
    seen = ~np.isnan(steps)
    rank = len(ridge)
    ridge = np.minimum(ridge, 1e20)

    # LAPACK stores a column's entries from the diagonal down. Those within a step are sums over
    # its observed cells, and the last one links a score to the same score of the next step.
    padded = np.pad(design, [(0, 0), (0, rank)])
    products = design[:, :, None] * sliding_window_view(padded, rank + 1, axis=1)
    band = (seen @ products.reshape(len(design), -1)).reshape(len(steps), rank, rank + 1)
    band[:, :, 0] += ridge
    band[1:, :, 0] += smoothness * ridge
    band[:-1, :, 0] += smoothness * ridge
    band[:-1, :, rank] = -smoothness * ridge

    right_side = np.where(seen, steps, 0) @ design
    _, scores, failed = lapack.dpbsv(
        band.reshape(-1, rank + 1).T, right_side.ravel(), lower=True, overwrite_ab=True
    )
    return None if failed else scores.reshape(len(steps), rank)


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
    rows = factors[0]
    rank = len(ridge)
    if not rank:
        return rows
    gram = other_grams([factor.T @ factor for factor in factors], 0)
    is_least_squares = not (loss.robust or nonnegative) and span is None
    if is_least_squares and isinstance(data, Dense) and data.backend.compiled:
        if not smoothness and _converges_slowly(data.shape, rank):
            return _solve_each(data.tensor, factors[1:], gram, ridge)
        if smoothness and _suits_a_chain(data.shape, rank):
            solved = _solve_chain(data.tensor, factors[1:], ridge, smoothness)
            if solved is not None:
                return solved

    basis_gram = gram
    if span is not None:
        # The span is turned so that the ridge stays diagonal, and a projection is one product.
        turn = np.linalg.qr(span.T)[0]
        ridge, rotation = np.linalg.eigh(turn.T * ridge @ turn)
        ridge = np.maximum(ridge, 0)
        span = (turn @ rotation).T
        rows = rows @ span.T
        basis_gram = span @ gram @ span.T

    @cache
    def basis(multiple: float) -> Eigenbasis:
        return Eigenbasis(basis_gram, multiple * ridge)

    def expanded(rows: Array) -> Array:
        return rows if span is None else rows @ span

    def improve(
        rows: Array, stage: Loss, steps: int, multiple: float = 1.0, nonnegative: bool = False
    ) -> Array:
        """Reweight the loss `stage` once, and take steps under this `multiple` of the ridge."""
        block = data.block([expanded(rows), *factors[1:]], 0, stage, gram)
        if span is not None:
            block = _within(block, span)
            # The few coefficients are well determined, so one preconditioned step will do.
            steps = 1
        return improve_rows(
            block,
            rows,
            multiple * ridge,
            steps,
            smoothness=smoothness,
            nonnegative=nonnegative,
            tol=_ROUGH_TOL if loss.robust else tol,
            basis=basis(multiple),
        )[0]

    if loss.robust:
        # The threshold falls under the stiff ridge, and then the ridge relaxes by halves.
        for threshold in _thresholds(loss.threshold, largest):
            rows = improve(rows, replace(loss, threshold=threshold), _ROUGH_STEPS, stiffness)
        n_halvings = int(np.ceil(np.log2(stiffness)))
        for multiple in np.geomspace(stiffness, 1, n_halvings, endpoint=False):
            rows = improve(rows, loss, _ROUGH_STEPS, multiple)
        rounds = _REWEIGHTINGS
        steps = 3
    else:
        rounds = 1
        steps = 4 * rank + 100
    for _ in range(rounds):
        rows = improve(rows, loss, steps)
    if nonnegative:
        # Steps within the constraint are slower, so they start from the answer without it.
        rows = np.maximum(rows, 0)
        for _ in range(rounds):
            rows = improve(rows, loss, 3 * steps, nonnegative=True)
    return expanded(rows)
