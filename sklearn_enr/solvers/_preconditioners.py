"""Approximate solves with the matrix `mass[i] * gram + ridge` that stands in for each row's own.

With smoothness the ridge also couples each row to its neighbours.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.fft import dct, idct
from scipy.linalg import eigh_tridiagonal

from .._compiling import compiled
from .._observations import Block
from .._typing import Array
from ._kernels import inverse_pivots, inverse_root, solve_tridiagonal
from ._penalty import smoothness_spectrum

Preconditioner = Callable[[Array], Array]
_COORDINATE_SWEEPS = 4
# Rows share a Cholesky factor if their masses, or their ridges, lie within this ratio.
_RATIO = 4
# Up to this rank an eigendecomposition costs no more than a few Cholesky factors.
_LOW_RANK = 32
# From this rank on it costs more than the many factors of a smooth mode of uneven mass.
_HIGH_RANK = 96
# An empty row is given this share of the largest mass, so that it can be divided by.
_LEAST_MASS = 1e-9


def preconditioner(block: Block, ridge: Array, smoothness: float) -> tuple[Preconditioner, bool]:
    """Return the cheapest preconditioner that suits the block, and whether it solves it exactly."""
    if not smoothness:
        return by_mass(block, ridge), block.exact
    # On a long mode the cosine transforms would cost more than the eigendecomposition.
    is_short = len(ridge) > max(_LOW_RANK, len(block.mass) / 4)
    if is_short and block.mass.max() <= 2 * block.mass.min():
        return by_frequency(block, ridge, smoothness), False
    if len(ridge) > max(_HIGH_RANK, len(block.mass)):
        return by_uneven_frequency(block, ridge, smoothness), False
    return Eigenbasis(block.gram, ridge).at(block.mass, smoothness), block.exact


def by_mass(block: Block, ridge: Array) -> Preconditioner:
    """Give each group of rows of similar mass one Cholesky factor, if a few groups suffice."""
    gram, mass = block.gram, block.mass
    if mass.max() <= _RATIO * mass.min():
        return _shared_inverse(gram, ridge, float(mass.sum()) / len(mass))
    if len(ridge) <= _LOW_RANK:
        return Eigenbasis(gram, ridge).at(mass, 0)
    # Each group is lighter than the one before by the same ratio.
    relative_mass = np.maximum(mass / mass.max(), _LEAST_MASS)
    groups = -np.log(relative_mass) // np.log(_RATIO)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    if len(members) > 4:
        return Eigenbasis(gram, ridge).at(mass, 0)
    inverses = [_shared_inverse(gram, ridge, float(mass[rows].mean())) for rows in members]
    return _in_groups(members, inverses)


def by_frequency(block: Block, ridge: Array, smoothness: float) -> Preconditioner:
    """Give each band of frequencies one Cholesky factor, in a smooth mode of even mass.

    In the cosine basis the rows part company, each with a multiple of the ridge that rises with
    its frequency.
    """
    multiples = smoothness_spectrum(len(block.mass), smoothness)
    inverse = _in_bands(block.gram, ridge, float(block.mass.mean()), multiples)
    return lambda rows: idct(inverse(dct(rows, axis=0)), axis=0, overwrite_x=True)


def by_uneven_frequency(block: Block, ridge: Array, smoothness: float) -> Preconditioner:
    """Do what `by_frequency` does, in a short mode of any mass.

    The basis V has V' diag(mass) V = I, and V' (I + smoothness D'D) V = diag(multiples).
    """
    scales = (block.mass + _LEAST_MASS * block.mass.max() + 1e-20).astype(float) ** -0.5
    n_neighbours = np.full(len(scales), 2)
    n_neighbours[0] -= 1
    n_neighbours[-1] -= 1
    multiples, vectors = eigh_tridiagonal(
        (1 + smoothness * n_neighbours) * scales**2, -smoothness * scales[1:] * scales[:-1]
    )
    basis = (scales[:, None] * vectors).astype(block.gram.dtype)
    # Only rounding could take a multiple below that of the heaviest row alone.
    inverse = _in_bands(block.gram, ridge, 1.0, np.maximum(multiples, scales.min() ** 2))
    return lambda rows: basis @ inverse(basis.T @ rows)


def _in_bands(gram: Array, ridge: Array, mass: float, multiples: Array) -> Preconditioner:
    """Return the preconditioner for rows that have these rising `multiples` of the ridge."""
    edges = np.flatnonzero(np.diff(np.log(multiples) // np.log(_RATIO))) + 1
    bands = [slice(*ends) for ends in pairwise([0, *edges, len(multiples)])]
    middles = [np.sqrt(multiples[band.start] * multiples[band.stop - 1]) for band in bands]
    return _in_groups(bands, [_shared_inverse(gram, ridge * middle, mass) for middle in middles])


def _shared_inverse(gram: Array, ridge: Array, mass: float) -> Preconditioner:
    """Return the multiplication of rows by the inverse of ``mass * gram + diag(ridge)``."""
    # The diagonal is raised just enough to outweigh the rounding errors in `gram`.
    rounding = max(8, len(gram)) * float(np.finfo(gram.dtype).eps)
    root = inverse_root(np.ascontiguousarray(gram), mass, np.asarray(ridge, float), rounding)
    if len(root) < len(gram):
        # Cholesky's elimination has broken down, which an eigendecomposition cannot.
        basis = Eigenbasis(gram, ridge)
        root = (basis.basis / np.sqrt(1 + mass * basis.spectrum)).T
    return lambda rows: rows.dot(root.T).dot(root)


def _in_groups(members: Sequence[Array | slice], inverses: list[Preconditioner]) -> Preconditioner:
    """Return the preconditioner that applies each of `inverses` to its own group of rows."""

    def precondition(residual: Array) -> Array:
        guess = np.empty_like(residual)
        for rows, inverse in zip(members, inverses, strict=True):
            guess[rows] = inverse(residual[rows])
        return guess

    return precondition


class Eigenbasis:
    """The basis that makes both `gram` and the ridge diagonal, and so serves every mass.

    In this basis the ridge is the identity, and `gram` is ``diag(spectrum)``.
    """

    def __init__(self, gram: Array, ridge: Array) -> None:
        scales = (ridge + 1e-9 * gram.diagonal() + 1e-30) ** -0.5
        spectrum, basis = np.linalg.eigh(gram * scales * scales[:, None])
        self.spectrum = abs(spectrum).astype(gram.dtype)
        self.basis = np.ascontiguousarray(basis * scales[:, None], gram.dtype)

    def at(self, mass: Array, smoothness: float) -> Preconditioner:
        """Return the preconditioner for rows of this mass."""
        basis = self.basis
        back = basis.T.copy()
        smoothness = float(smoothness)
        # Each coordinate has its own system over the rows: tridiagonal if smooth, or else diagonal.
        pivots = inverse_pivots(np.asarray(mass, float), self.spectrum, smoothness)
        if smoothness:
            return lambda rows: solve_tridiagonal(pivots, smoothness, rows @ basis) @ back
        return lambda rows: (rows @ basis * pivots) @ back


def nonnegative_step(
    block: Block, ridge: Array, smoothness: float, factor: Array, residual: Array
) -> Array:
    """Return a step that lowers the stand-in quadratic and keeps `factor` non-negative."""
    arrays = block.gram, block.mass.astype(float), ridge + 1e-30, factor, residual
    return _descend_coordinates(*map(np.ascontiguousarray, arrays), float(smoothness))


@compiled
def _descend_coordinates(
    gram: Array, mass: Array, ridge: Array, factor: Array, residual: Array, smoothness: float
) -> Array:
    """Minimize over one entry of the step at a time, in sweeps up and down the rows."""
    length, rank = factor.shape
    step = np.zeros_like(factor)
    curved = np.zeros_like(factor)  # This is kept equal to `step @ gram`.
    for sweep in range(_COORDINATE_SWEEPS):
        for position in range(length):
            i = length - 1 - position if sweep % 2 else position
            # Row i of I + smoothness D'D has this diagonal, and -smoothness at each neighbour.
            diagonal = 1 + smoothness * (int(i > 0) + int(i < length - 1))
            for k in range(rank):
                before = step[i - 1, k] if i > 0 else 0
                after = step[i + 1, k] if i < length - 1 else 0
                slope = residual[i, k] - mass[i] * curved[i, k]
                slope -= ridge[k] * (diagonal * step[i, k] - smoothness * (before + after))
                curvature = mass[i] * gram[k, k] + ridge[k] * diagonal
                # The entry moves to its minimum, but the factor's entry stops at zero.
                moved = max(step[i, k] + slope / curvature, -factor[i, k])
                change = factor.dtype.type(moved - step[i, k])
                if change:
                    step[i, k] += change
                    for other in range(rank):
                        curved[i, other] += change * gram[k, other]
    return step
