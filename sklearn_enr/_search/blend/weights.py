"""The weights with which some predictions are best averaged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ... import _tuning as tuning
from ..._typing import Array

_TINY = 1e-9
# Huber's loss turns linear at this many mean errors.
_HUBER_WIDTH = 2
# Its minimum is found by reweighted least squares.
_REWEIGHTINGS = 5
# Fewer groups than this cannot show even a clear winner.
_FEWEST_GROUPS = 4
_LEAST_WEIGHT = 0.02


class Labelling(NamedTuple):
    """A label for each validation entry, and how many labels there can be."""

    labels: Array
    length: int

    def members(self) -> Iterator[tuple[int, Array]]:
        """Yield each label that occurs, with the entries that have it."""
        order = np.argsort(self.labels, kind="stable")
        labels, starts = np.unique(self.labels[order], return_index=True)
        yield from zip(labels.tolist(), np.split(order, starts[1:]), strict=True)


def simplex_weights(errors: Array, prior: Array | None = None, doubt: float = 0.0) -> Array:
    """Return the convex combination of the columns of `errors` with the least Huber loss.

    A move away from the `prior` costs its squared length times `doubt`, in units of the best single
    column's loss. So the weights stay where evidence is thin, and yet a far better column wins.
    """
    rows = np.ascontiguousarray(errors.T)
    weights = np.full(len(rows), 1 / len(rows))
    for _ in range(_REWEIGHTINGS):
        sizes = abs(weights @ rows)
        width = max(_HUBER_WIDTH * float(sizes.mean()), _TINY)
        gram = (rows * (1 / np.maximum(sizes, width))) @ rows.T
        if prior is not None:
            # On the simplex, w - prior is a linear function of w, so the penalty is a Gram matrix.
            moves = np.eye(len(rows)) - prior[:, None]
            least = gram.diagonal().min()
            credit = min(least / max(prior @ gram @ prior, _TINY**2), 1)
            gram += doubt * credit * least * (moves.T @ moves)
        gram = gram / (gram.trace() or 1) + _TINY * np.eye(len(gram))
        # Over w >= 0, w'Gw - 2 sum(w) is least at a multiple of the best convex combination.
        # With G = LL' that is |L'w - inv(L) 1|^2 plus a constant: non-negative least squares.
        lower = np.linalg.cholesky(gram)
        weights = nnls(lower.T, np.linalg.solve(lower, np.ones(len(lower))))[0]
        weights /= weights.sum()
    return weights


def _weights_given(prior: Array, errors: Array, groups: Array) -> Array:
    """Move the `prior` weights as far as the errors of so many independent groups justify."""
    n_groups = len(np.unique(groups))
    if n_groups < _FEWEST_GROUPS:
        return prior
    return simplex_weights(errors, prior, tuning.BLEND_PRIOR / n_groups)


def weight_table(
    errors: Array, groups: Array, prior: Array, variables: Labelling, distances: Labelling
) -> Array:
    """Fit weights by (variable, class of distance, filler).

    The overall weights start from the `prior`, each distance's from those, and each variable's
    from its distances'.
    """
    overall = _weights_given(prior, errors, groups)
    by_distance = np.tile(overall, (distances.length, 1))
    for distance, own in distances.members():
        by_distance[distance] = _weights_given(overall, errors[own], groups[own])

    table = np.tile(by_distance, (variables.length, 1, 1))
    if variables.length == 1:
        return table
    for variable, own in variables.members():
        usual = by_distance[distances.labels[own]].mean(axis=0)
        weights = _weights_given(usual, errors[own], groups[own])
        # The distances keep their ratios, so a filler that fails here has no weight in any.
        table[variable] = (by_distance + _LEAST_WEIGHT) * weights / (usual + _LEAST_WEIGHT)
    return table / table.sum(axis=-1, keepdims=True)
