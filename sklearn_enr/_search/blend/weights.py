"""The weights with which some predictions are best averaged."""

import numpy as np
from scipy.optimize import nnls

from ... import _tuning as tuning
from ..._typing import Array

_LEAST = 1e-9
# Huber's loss turns linear at this many mean errors, and its minimum takes a few reweightings.
_HUBER_WIDTH, _REWEIGHTINGS = 2, 5


def simplex_weights(errors: Array) -> Array:
    """The convex combination of the columns of `errors` with the least Huber loss."""
    mixture, rows = np.full(errors.shape[1], 1 / errors.shape[1]), np.ascontiguousarray(errors.T)
    for _ in range(_REWEIGHTINGS):
        sizes = abs(mixture @ rows)
        width = max(_HUBER_WIDTH * float(sizes.mean()), _LEAST)
        gram = (rows * (1 / np.maximum(sizes, width))) @ rows.T
        gram = gram / (gram.trace() or 1) + _LEAST * np.eye(len(gram))
        # Over w >= 0, w'Gw - 2 sum(w) is least at a multiple of the best convex combination.
        root = np.linalg.cholesky(gram)
        mixture = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
        mixture /= mixture.sum()
    return mixture


def weight_table(errors: Array, groups: Array, *labellings: tuple[Array, int]) -> Array:
    """Weights for each combination of labels. A labelling is its labels and how many there can be.

    Each label moves the overall weights towards its own, the further the more groups it has.
    """
    overall = table = simplex_weights(errors)
    for labels, length in labellings:
        moves = np.zeros((length, len(overall)))
        for label in np.unique(labels):
            count = np.count_nonzero(np.bincount(groups[own := np.flatnonzero(labels == label)]))
            trust = count / (count + tuning.BLEND_PRIOR)
            moves[label] = trust * (simplex_weights(errors[own]) - overall)
        table = table[..., None, :] + moves
    table = table.clip(0)
    return table / table.sum(axis=-1, keepdims=True)
