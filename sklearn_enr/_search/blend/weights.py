"""The weights with which some predictions are best averaged."""

import numpy as np
from scipy.optimize import nnls

from ... import _tuning as tuning
from ..._typing import Array

_TINY = 1e-9
# Huber's loss turns linear at this many mean errors.
_HUBER_WIDTH = 2
# Its minimum is found by reweighted least squares.
_REWEIGHTINGS = 5


def simplex_weights(errors: Array) -> Array:
    """Return the convex combination of the columns of `errors` with the least Huber loss."""
    rows = np.ascontiguousarray(errors.T)
    weights = np.full(len(rows), 1 / len(rows))
    for _ in range(_REWEIGHTINGS):
        sizes = abs(weights @ rows)
        width = max(_HUBER_WIDTH * float(sizes.mean()), _TINY)
        gram = (rows * (1 / np.maximum(sizes, width))) @ rows.T
        gram = gram / (gram.trace() or 1) + _TINY * np.eye(len(gram))
        # Over w >= 0, w'Gw - 2 sum(w) is least at a multiple of the best convex combination.
        # With G = LL' that is |L'w - inv(L) 1|^2 plus a constant: non-negative least squares.
        lower = np.linalg.cholesky(gram)
        weights = nnls(lower.T, np.linalg.solve(lower, np.ones(len(lower))))[0]
        weights /= weights.sum()
    return weights


def weight_table(errors: Array, groups: Array, *labellings: tuple[Array, int]) -> Array:
    """Fit weights for each combination of labels, given each labelling and how many it can have.

    Each label moves the overall weights towards its own, the further the more groups it has.
    """
    overall = simplex_weights(errors)
    table = overall
    for labels, length in labellings:
        moves = np.zeros((length, len(overall)))
        for label in np.unique(labels):
            own = np.flatnonzero(labels == label)
            n_groups = np.count_nonzero(np.bincount(groups[own]))
            trust = n_groups / (n_groups + tuning.BLEND_PRIOR)
            moves[label] = trust * (simplex_weights(errors[own]) - overall)
        table = table[..., None, :] + moves
    table = table.clip(0)
    return table / table.sum(axis=-1, keepdims=True)
