"""Ridge problems for all the rows of one factor at once, by conjugate gradients."""

import numpy as np

from .._observations import Block
from .._typing import Array
from ._kernels import conjugate, line_search, row_products
from ._penalty import add_ridge, column_norms
from ._preconditioners import Eigenbasis, nonnegative_step, preconditioner

# A step that promises less than this share of the first one's gain is not worth its pass.
_WORTHWHILE = 0.1
_NONE = np.empty(0)


def _longest_step(factor: Array, direction: Array, coupled: bool) -> Array:
    """A step may stretch until its first entry reaches zero, which is at 1 or beyond."""
    room = np.divide(factor, -direction, out=np.full_like(factor, 8), where=direction < -1e-20)
    return np.maximum(room.reshape(1 if coupled else len(room), -1).min(axis=1), 1, dtype=float)


def improve_rows(
    block: Block,
    factor: Array,
    ridge: Array,
    steps: int,
    *,
    smoothness: float = 0,
    nonnegative: bool = False,
    centre: Array | None = None,
    tol: float = 0,
    basis: Eigenbasis | None = None,
) -> tuple[Array, float]:
    """Lower the block's quadratic plus sum_k ridge[k] ||column k - centre||^2 / 2.

    Every step is an exact line search, so the sum never rises. Unless smoothness couples them,
    rows take their own step lengths. With `tol` and a `basis`, each row also stops on its own,
    and its result does not depend on the others.

    Returns the new factor and the change in the block's quadratic.
    """
    weights, smoothness = np.minimum(ridge, 1e20, dtype=float), float(smoothness)
    descent, offset = (
        np.ascontiguousarray(block.descent),
        factor if centre is None else factor - centre,
    )
    residual = add_ridge(descent, offset, -weights, smoothness)
    if basis:
        precondition, solves = basis.at(block.mass, smoothness), False
    elif not nonnegative:
        precondition, solves = preconditioner(block, ridge, smoothness)
    if not nonnegative and solves:
        move = precondition(residual)
        # The block's matrix takes `move` to the residual less the ridge's pull.
        curvature = np.vdot(move, residual) - column_norms(move, smoothness) ** 2 @ weights
        change = float(curvature / 2 - np.vdot(move, descent))
        move += factor
        return move, change

    move, change = np.zeros(factor.shape, factor.dtype), 0.0
    direction = previous = longest = enough = _NONE
    for step in range(steps):
        if nonnegative:
            moved = np.maximum(factor + move, 0)
            guess = nonnegative_step(block, ridge, smoothness, moved, residual)
            longest = _longest_step(moved, guess, bool(smoothness))
        else:
            guess = precondition(residual)
        total = float(np.vdot(residual, guess))
        progress = np.array([total]) if smoothness else row_products(residual, guess)
        if not step:
            enough = tol**2 * progress if tol else np.array(_WORTHWHILE * total)
        if tol:
            progress *= progress > enough
        if not (progress.any() if tol else total > enough):
            break
        if step and not nonnegative:
            conjugate(guess, progress, previous, direction)
        direction, previous = guess, progress
        if block.curvature and steps == 1:
            # No residual is needed after a lone step, so the product's part along it will do.
            along = block.curvature(direction) / row_products(direction, direction).clip(1e-30)
            product = direction * along.astype(direction.dtype)[:, None]
        else:
            product = np.ascontiguousarray(block.multiply(direction))
        change += line_search(
            direction, product, descent, weights, smoothness, progress, longest, move, residual
        )
    move += factor
    return (np.maximum(move, 0, out=move) if nonnegative else move), change
