"""Proximal steps in a smooth mode, where a vector's squared norm is x'Mx for M = I + strength D'D.

D takes the differences of neighbouring rows, so M is tridiagonal.
"""

import numpy as np
from scipy.linalg import solve_banded

from .._typing import Array
from ._penalty import Penalty, column_norms

_MOST_REWEIGHTINGS = 50
# The search for a column's ridge ends when that changes by less than this share.
_RIDGE_TOL = 1e-7


def solve_smooth(right: Array, strengths: float | Array, free: Array | bool = True) -> Array:
    """Solve (I + strengths[k] D'D) x = right[:, k] for each column k.

    Entries that are not `free` are held at zero, and their equations are left out.
    """
    length, rank = right.shape
    free = np.broadcast_to(free, right.shape)
    # links[i] ties row i to row i + 1. The last is zero, so the columns' systems can follow each
    # other in one long one.
    links = np.zeros((length, rank))
    links[:-1] = strengths
    diagonal = 1 + links + np.roll(links, 1, axis=0)
    links[:-1] *= free[:-1] & free[1:]
    below = -links.T.ravel()
    bands = np.array([np.roll(below, 1), diagonal.T.ravel(), below])
    solution = solve_banded((1, 1), bands, (right * free).T.ravel(), check_finite=False)
    return solution.reshape(rank, length).T


def _under_ridge(target: Array, ridge: Array, strength: float, nonnegative: bool) -> Array:
    """Minimize ||x - target[:, k]||^2 + ridge[k] x'Mx for each column k."""
    # The slope is zero where ((1 + ridge) I + ridge strength D'D) x = target.
    right = target / (1 + ridge)
    strengths = strength * ridge / (1 + ridge)
    columns = solve_smooth(right, strengths)
    if not nonnegative:
        return columns
    # Neighbours only pull each other up, so an entry that is positive once stays so. Hold the rest
    # at zero, and free each one that is pulled above it, until none is (Chandrasekaran's method).
    free = columns > 0
    while True:
        columns = solve_smooth(right, strengths, free)
        padded = np.pad(columns, [(1, 1), (0, 0)])
        pulled_up = ~free & (right + strengths * (padded[:-2] + padded[2:]) > 0)
        if not pulled_up.any():
            return np.maximum(columns, 0)
        free |= pulled_up


def smooth_prox(
    penalty: Penalty, factor: Array, step: float | Array, mode: int, nonnegative: bool
) -> Array:
    """Minimize ||x - v||^2 / 2 + step * penalty(x) for each column v of a smooth mode's factor.

    The minimum is either zero, or also the minimum under a ridge: the one that has the penalty's
    slope there. So the search is for one number a column.
    """
    strength = penalty.smoothness[mode]
    target = factor.astype(float)
    ridge = np.zeros(target.shape[1])
    too_weak = np.zeros_like(ridge)
    too_strong = np.full_like(ridge, np.inf)
    for _ in range(_MOST_REWEIGHTINGS):
        columns = _under_ridge(target, ridge, strength, nonnegative)
        norms = column_norms(columns, strength)
        wanted = np.minimum(step * penalty.reweight(np.maximum(norms, 1e-12), mode), 1e20)
        if np.allclose(wanted, ridge, rtol=_RIDGE_TOL, atol=0):
            break
        # Up to a power of 2, reweighting climbs to the answer. Under a higher one it overshoots,
        # and then bisection takes over.
        too_weak = np.where(wanted >= ridge, ridge, too_weak)
        too_strong = np.where(wanted < ridge, ridge, too_strong)
        ridge = np.where(np.isinf(too_strong), wanted, (too_weak + too_strong) / 2)

    # Moving from zero to x lowers the squared distance by <x, 2 v - x>.
    gains = np.sum(columns * (2 * target - columns), axis=0) / 2
    pays = gains > step * penalty.mode_costs(norms, mode)
    return np.ascontiguousarray(columns * pays, factor.dtype)
