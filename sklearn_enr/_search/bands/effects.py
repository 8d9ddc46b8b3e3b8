"""The size of an error as a product of effects, one for each way of classing the entries."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import isotonic_regression

from ..._filling.bands.classes import Term
from ..._typing import Array

_SWEEPS = 4
_CROSS_FITS = 5
# An error counts as at most this many times its expected size, so one outlier widens no class.
_MOST_RATIO = 6.0
# The least ratio that a class can show in one sweep. Errors at a bound can all be zero.
_LEAST_RATIO = 0.05
# The prior standard deviation of the step in log effect between neighbouring classes.
_STEP = 0.3


def _shrunk(logs: Array, precisions: Array) -> Array:
    """Shrink the effects to their common value, as far as chance explains their differences."""
    totals = np.maximum(precisions.sum(1, keepdims=True), 1e-9)
    deviations = logs - (precisions * logs).sum(1, keepdims=True) / totals
    by_chance = np.count_nonzero(precisions, axis=1, keepdims=True)
    variance = (
        np.maximum((precisions * deviations**2).sum(1, keepdims=True) - by_chance, 0) / totals
    )
    return logs - deviations / (1 + variance * precisions)


def _smoothed(logs: Array, precisions: Array, increasing: bool) -> Array:
    """Smooth the effects as a random walk, so that an empty class follows its neighbours."""
    identity = np.eye(logs.shape[1])
    precisions = precisions + 1e-9
    steps = np.diff(identity, axis=0) / _STEP
    systems = precisions[:, :, None] * identity + steps.T @ steps
    rows = np.linalg.solve(systems, (precisions * logs)[..., None])[..., 0]
    if not increasing:
        return rows
    pairs = zip(rows, precisions, strict=True)
    return np.array([isotonic_regression(row, weights=weights).x for row, weights in pairs])


class _Tally:
    """One term's sums by class: over all errors in row 0, and without each part in the others."""

    def __init__(self, term: Term, groups: Array) -> None:
        self.term = term
        self.cells = groups % _CROSS_FITS * term.length + term.classes
        self.counts = self._totals(self.cells, None)
        firsts = np.unique(groups * term.length + term.classes, return_index=True)[1]
        # A group's errors move partly together, so they count for less than their number.
        self.effective = np.sqrt(self.counts * self._totals(self.cells[firsts], None))

    def _totals(self, cells: Array, weights: Array | None) -> Array:
        parts = np.bincount(cells, weights, _CROSS_FITS * self.term.length).reshape(_CROSS_FITS, -1)
        return np.vstack([parts.sum(0), parts.sum(0) - parts])

    def refit(self, logs: Array, ratios: Array, rows: slice) -> Array:
        """Return new log effects, from the errors' `ratios` to the sizes that `logs` now give."""
        means = self._totals(self.cells, ratios)[rows] / np.maximum(self.counts[rows], 1)
        targets = logs + np.log(np.maximum(means, _LEAST_RATIO))
        # The log of a mean of n sizes has a variance near 1/n.
        if self.term.prior == "exchangeable":
            return _shrunk(targets, self.effective[rows])
        return _smoothed(targets, self.effective[rows], self.term.prior == "increasing")


def fit_effects(sizes: Array, terms: Sequence[Term], groups: Array) -> tuple[list[Array], Array]:
    """Backfit effects whose product tracks `sizes`, and return them with each size over that.

    The ratios are cross-fitted: each is to effects that were refitted without its group.
    """
    logs = [np.zeros(term.length) for term in terms]
    if not sizes.any():
        return [np.exp(each) for each in logs], sizes
    typical = np.median(sizes[sizes > 0])
    tallies = [_Tally(term, groups) for term in terms]
    ratios = sizes / typical
    for _ in range(_SWEEPS):
        for k, tally in enumerate(tallies):
            (refitted,) = tally.refit(logs[k], np.minimum(ratios, _MOST_RATIO), slice(1))
            ratios *= np.exp(logs[k] - refitted)[tally.term.classes]
            logs[k] = refitted
    capped = np.minimum(ratios, _MOST_RATIO)
    for tally, own in zip(tallies, logs, strict=True):
        refitted = tally.refit(own, capped, slice(None))
        ratios *= np.exp(refitted[0] - refitted[1:]).ravel()[tally.cells]
    return [np.exp(each) for each in logs], ratios * typical
