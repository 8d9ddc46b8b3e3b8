"""Ridge problems for all the rows of one factor at once, by conjugate gradients."""

import numpy as np

from .._observations import Block
from .._typing import Array
from ._penalty import smoothed
from ._preconditioners import Eigenbasis, Preconditioner, by_mass, nonnegative_step

# A step that promises less than this share of the first one's gain is not worth its pass.
_WORTHWHILE = 0.1


def _preconditioner(
    block: Block, ridge: Array, smoothness: float, basis: Eigenbasis | None
) -> Preconditioner:
    if smoothness or basis:
        return (basis or Eigenbasis(block.gram, ridge)).at(block.mass, smoothness)
    return by_mass(block, ridge)


def _ratio(numerator: Array, denominator: Array) -> Array:
    out = np.zeros_like(numerator)
    return np.divide(numerator, denominator, out=out, where=denominator > 1e-30)


def _solve_exactly(
    block: Block, factor: Array, ridge: Array, residual: Array, inverse: Preconditioner
) -> tuple[Array, float]:
    """One step, with no more arrays than needed, since a tall factor rivals the data in size."""
    move = inverse(residual)
    # The block's matrix takes `move` to residual - ridge move.
    curvature = np.vdot(move, residual) - np.einsum("ir,ir->r", move, move) @ ridge
    change = float(curvature / 2 - np.vdot(move, block.descent))
    move += factor
    return move, change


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

    def dot(left: Array, right: Array) -> Array:
        products = np.einsum("ir,ir->i", left, right)[:, None]
        return products.sum(keepdims=True) if smoothness else products

    weights = np.minimum(ridge, 1e20).astype(factor.dtype)
    offset = factor if centre is None else factor - centre
    residual = block.descent - smoothed(offset, smoothness) * weights
    if not nonnegative:
        precondition = _preconditioner(block, ridge, smoothness, basis)
        if block.exact and not smoothness:
            return _solve_exactly(block, factor, weights, residual, precondition)
    moved, curved = factor.copy(), np.zeros_like(factor)
    direction = previous = enough = np.zeros((1, 1), factor.dtype)
    for step in range(steps):
        if nonnegative:
            guess = nonnegative_step(block, ridge, smoothness, moved, residual)
        else:
            guess = precondition(residual)
        progress = dot(residual, guess)
        if not step:
            enough = tol**2 * progress if tol else _WORTHWHILE * progress.sum()
        if tol:
            progress = progress * (progress > enough)
        if not (progress.any() if tol else progress.sum() > enough):
            break
        if step and not nonnegative:
            guess += _ratio(progress, previous) * direction
        direction, previous = guess, progress
        product = block.multiply(direction)
        full_product = product + smoothed(direction, smoothness) * weights
        length = _ratio(progress, dot(direction, full_product))
        if nonnegative:
            # The step may stretch until its first entry reaches zero, which is at 1 or beyond.
            room = np.divide(
                moved, -direction, out=np.full_like(moved, 8), where=direction < -1e-20
            )
            room = room.min(keepdims=True) if smoothness else room.min(axis=1, keepdims=True)
            length = length.clip(0, np.maximum(room, 1))
        moved += length * direction
        curved += length * product
        if step + 1 < steps:
            residual -= length * full_product
    if nonnegative:
        np.maximum(moved, 0, out=moved)
    return moved, float(dot(moved - factor, 0.5 * curved - block.descent).sum(dtype=float))
