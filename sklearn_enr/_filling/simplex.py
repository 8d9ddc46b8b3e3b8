"""The convex combination of some predictions that has the least squared error."""

import numpy as np

from .._typing import Array

# This share of its trace keeps a Gram matrix invertible, even if two predictions are the same.
_RIDGE = 1e-9


def least_on_simplex(grams: Array) -> Array:
    """Return, for each Gram matrix G, the convex weights w with the least w'Gw.

    Over w >= 0, w'Gw - 2 sum(w) is least at a multiple of those. Murty's rule (1974) finds which
    weights are positive: it frees or fixes the last one that breaks the conditions of a minimum.
    """
    n_problems, size, _ = grams.shape
    identity = np.eye(size)
    traces = np.einsum("pii->p", grams)
    grams = grams / np.where(traces > 0, traces, 1)[:, None, None] + _RIDGE * identity
    is_free = np.ones((n_problems, size), bool)
    weights = np.zeros((n_problems, size))
    open_problems = np.arange(n_problems)
    for _ in range(2**size):
        free = is_free[open_problems]
        own = grams[open_problems]
        system = np.where(free[:, :, None] & free[:, None, :], own, identity)
        solved = np.linalg.solve(system, free[:, :, None].astype(float))
        weights[open_problems] = solved[:, :, 0]
        is_wrong = np.where(free, solved[:, :, 0] < 0, (own @ solved)[:, :, 0] < 1 - 1e-6)
        is_open = is_wrong.any(axis=1)
        open_problems = open_problems[is_open]
        if not len(open_problems):
            break
        is_free[open_problems, size - 1 - is_wrong[is_open, ::-1].argmax(axis=1)] ^= True
    weights = weights.clip(0)
    return weights / weights.sum(axis=1, keepdims=True)
