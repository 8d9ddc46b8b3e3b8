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
    """Find how far a step may stretch: until its first entry reaches zero, at 1 or beyond."""
    room = np.divide(factor, -direction, out=np.full_like(factor, 8), where=direction < -1e-20)
    n_groups = 1 if coupled else len(room)
    return np.maximum(room.reshape(n_groups, -1).min(axis=1), 1, dtype=float)


def _product_for_one_step(block: Block, direction: Array) -> Array:
    """Return the part of the block's product that lies along each row of `direction`.

    That is quicker to find than the whole, and a line search needs no more unless a step follows.
    """
    assert block.curvature is not None
    along = block.curvature(direction) / row_products(direction, direction).clip(1e-30)
    return direction * along.astype(direction.dtype)[:, None]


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

    The result is the new factor, and the change in the block's quadratic.
    """
    weights = np.minimum(ridge, 1e20, dtype=float)
    smoothness = float(smoothness)
    descent = np.ascontiguousarray(block.descent)
    offset = factor if centre is None else factor - centre
    # The move solves (H + R) move = residual, for the block's matrix H and the ridge's R.
    residual = add_ridge(descent, offset, -weights, smoothness)

    is_exact = False
    if basis:
        precondition = basis.at(block.mass, smoothness)
    elif not nonnegative:
        precondition, is_exact = preconditioner(block, ridge, smoothness)
    if is_exact:
        move = precondition(residual)
        # H takes `move` to the residual less the ridge's pull, which gives <move, H move>.
        curvature = np.vdot(move, residual) - column_norms(move, smoothness) ** 2 @ weights
        change = float(curvature / 2 - np.vdot(move, descent))
        move += factor
        return move, change

    move = np.zeros(factor.shape, factor.dtype)
    change = 0.0
    direction = previous = longest = enough = _NONE
    for step in range(steps):
        # Guess the rest of the move, with a stand-in for H.
        if nonnegative:
            moved = np.maximum(factor + move, 0)
            guess = nonnegative_step(block, ridge, smoothness, moved, residual)
            longest = _longest_step(moved, guess, bool(smoothness))
        else:
            guess = precondition(residual)

        # `progress` is the slope downhill along the guess: each row's, or one for coupled rows.
        total = float(np.vdot(residual, guess))
        progress = np.array([total]) if smoothness else row_products(residual, guess)
        if tol:
            if step == 0:
                enough = tol**2 * progress
            # A row that has converged gets no slope, and so it stays where it is.
            progress *= progress > enough
            if not progress.any():
                break
        else:
            if step == 0:
                enough = np.array(_WORTHWHILE * total)
            if not total > enough:
                break

        # Adding some of the last direction keeps the step from undoing that one's work.
        if step > 0 and not nonnegative:
            conjugate(guess, progress, previous, direction)
        direction = guess
        previous = progress
        if block.curvature and steps == 1:
            product = _product_for_one_step(block, direction)
        else:
            product = np.ascontiguousarray(block.multiply(direction))
        change += line_search(
            direction, product, descent, weights, smoothness, progress, longest, move, residual
        )

    move += factor
    if nonnegative:
        np.maximum(move, 0, out=move)
    return move, change
