"""The weights with which some predictions are best averaged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ... import _tuning as tuning
from ..._filling.simplex import least_on_simplex
from ..._typing import Array

_TINY = 1e-9
# Huber's loss turns linear at this many mean errors.
_HUBER_WIDTH = 2
# Its minimum is found by reweighted least squares.
_REWEIGHTINGS = 5
# Fewer groups than this cannot show even a clear winner.
_FEWEST_GROUPS = 4
_LEAST_WEIGHT = 0.02
# Up to this many labels, a product for each is quicker than one pass over all the entries.
_FEW_LABELS = 64


class Labelling(NamedTuple):
    """A label for each validation entry, and how many labels there can be."""

    labels: Array
    length: int

    def members(self) -> Iterator[tuple[int, Array]]:
        """Yield each label that occurs, with the entries that have it."""
        order = np.argsort(self.labels, kind="stable")
        labels, starts = np.unique(self.labels[order], return_index=True)
        yield from zip(labels.tolist(), np.split(order, starts[1:]), strict=True)

    def means(self, values: Array) -> Array:
        """Average a number of each entry by label. A label with no entry gets zero."""
        counts = np.bincount(self.labels, minlength=self.length)
        return np.bincount(self.labels, values, self.length) / counts.clip(1)

    def count_groups(self, groups: Array) -> Array:
        """Count the different groups among each label's entries."""
        pairs = np.unique(groups * self.length + self.labels)
        return np.bincount(pairs % self.length, minlength=self.length)


def _grams(errors: Array, starts: Array) -> Array:
    """Return the Gram matrix of each run of the rows of `errors`."""
    if len(starts) <= _FEW_LABELS:
        return np.array([own.T @ own for own in np.split(errors, starts[1:])])
    return np.add.reduceat(errors[:, :, None] * errors[:, None, :], starts)


def _penalties(grams: Array, priors: Array) -> Array:
    """Return the Gram matrices of the squared distance from the `priors`, in units of loss.

    The unit is the best single column's loss, so a far better column wins on thin evidence. It is
    smaller still where the prior weights are far behind that column, and so are hardly credible.
    """
    least = np.einsum("pii->pi", grams).min(axis=1)
    of_priors = np.einsum("pi,pij,pj->p", priors, grams, priors)
    credits = np.minimum(least / np.maximum(of_priors, _TINY**2), 1)
    # On the simplex, w - prior is a linear function of w.
    moves = np.eye(priors.shape[1]) - priors[:, :, None]
    return (credits * least)[:, None, None] * (moves.swapaxes(1, 2) @ moves)


def _huber_weights(errors: Array, labels: Array, priors: Array, doubts: Array) -> Array:
    """Return each label's convex combination of the columns of `errors` with the least Huber loss.

    The `labels` are sorted and consecutive. A move from a label's prior costs its doubt.
    """
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    labelling = Labelling(labels, len(starts))
    weights = np.full(priors.shape, 1 / priors.shape[1])
    for _ in range(_REWEIGHTINGS):
        sizes = abs(np.einsum("ij,ij->i", errors, weights[labels]))
        widths = np.maximum(_HUBER_WIDTH * labelling.means(sizes), _TINY)
        grams = _grams(errors / np.sqrt(np.maximum(sizes, widths[labels]))[:, None], starts)
        weights = least_on_simplex(grams + doubts[:, None, None] * _penalties(grams, priors))
    return weights


def simplex_weights(errors: Array) -> Array:
    """Return the convex combination of the columns of `errors` with the least Huber loss."""
    no_prior = np.zeros((1, errors.shape[1]))
    return _huber_weights(errors, np.zeros(len(errors), int), no_prior, np.zeros(1))[0]


def _weights_given(priors: Array, errors: Array, groups: Array, labelling: Labelling) -> Array:
    """Move each label's prior weights as far as the errors of its independent groups justify."""
    n_groups = labelling.count_groups(groups)
    is_judged = n_groups >= _FEWEST_GROUPS
    weights = priors.astype(float)
    if is_judged.any():
        entries = np.flatnonzero(is_judged[labelling.labels])
        entries = entries[np.argsort(labelling.labels[entries], kind="stable")]
        labels = (np.cumsum(is_judged) - 1)[labelling.labels[entries]]
        # A group's errors move only partly together, so it counts for more than one entry.
        doubts = tuning.BLEND_PRIOR / np.sqrt(n_groups[is_judged] * np.bincount(labels))
        weights[is_judged] = _huber_weights(errors[entries], labels, priors[is_judged], doubts)
    return weights


def weight_table(
    errors: Array, groups: Array, prior: Array, variables: Labelling, distances: Labelling
) -> Array:
    """Fit weights by (variable, class of distance, filler).

    The overall weights start from the `prior`, each distance's from those, and each variable's
    from its distances'.
    """
    together = Labelling(np.zeros(len(errors), int), 1)
    overall = _weights_given(prior[None], errors, groups, together)
    by_distance = overall.repeat(distances.length, axis=0)
    if np.ptp(distances.labels):
        by_distance = _weights_given(by_distance, errors, groups, distances)
    if variables.length == 1:
        return by_distance[None]

    usual = np.column_stack([variables.means(each) for each in by_distance[distances.labels].T])
    usual = np.where(usual.any(axis=1, keepdims=True), usual, overall)
    by_variable = _weights_given(usual, errors, groups, variables)
    # The distances keep their ratios, so a filler that fails a variable has no weight in any.
    table = (by_distance + _LEAST_WEIGHT) * (by_variable / (usual + _LEAST_WEIGHT))[:, None]
    return table / table.sum(axis=-1, keepdims=True)
