"""The inner loops of a mixture, which integrate over each row's gaps and add up its moments.

Components lie along the last axis of an array of rows, so that each step serves all of them.
"""

import numpy as np

from ...._compiling import compiled, kernel
from ...._typing import Array

_PIVOTS_PER_LOG = 16


def invert_in_place(matrices: Array) -> Array:
    """Invert positive definite matrices on the first two axes, and give their log-determinants.

    This is Gauss-Jordan elimination on all at once. LAPACK would be called once for each, which
    takes many times longer than the arithmetic of a small matrix.
    """
    log_determinants = np.zeros(matrices.shape[2:])
    for k in range(len(matrices)):
        log_determinants += np.log(matrices[k, k])
        reciprocal = 1 / matrices[k, k]
        row = matrices[k] * reciprocal
        column = matrices[:, k].copy()
        matrices -= column[:, None] * row
        matrices[k] = row
        matrices[:, k] = -column * reciprocal
        matrices[k, k] = reciprocal
    return log_determinants


def _plain_integrate(
    forms: Array, values: Array, gradients: Array, gaps: Array, means: Array, covariances: Array
) -> Array:
    # Rows with the same gaps follow each other, and share an inverse.
    is_new = np.ones(len(values), bool)
    is_new[1:] = (gaps[:, 1:] != gaps[:, :-1]).any(axis=0)
    patterns = gaps.compress(is_new, axis=1)
    pattern_of_row = np.cumsum(is_new) - 1
    inverses = forms[patterns[:, None], patterns[None, :]]
    log_determinants = invert_in_place(inverses)
    np.take(inverses, pattern_of_row, axis=2, out=covariances, mode="clip")
    pulls = -gradients[np.arange(len(values)), gaps]
    np.einsum("ijrc,jrc->irc", covariances, pulls, out=means)

    # Integrating the gaps out moves them to their means, and adds their log-determinant.
    deviances = (values[:, None, :] @ gradients)[:, 0]
    deviances -= np.einsum("irc,irc->rc", means, pulls)
    return deviances + log_determinants[pattern_of_row]


@kernel(_plain_integrate)
def integrate(
    forms: Array, values: Array, gradients: Array, gaps: Array, means: Array, covariances: Array
) -> Array:
    """Write the gaps' `means` and `covariances`, and return the deviances by (row, component)."""
    # Views and assignments to slices would cost more than these short loops do.
    n_gaps, n_rows, n_components = means.shape
    deviances = np.empty((n_rows, n_components))
    swept = np.empty((n_gaps, n_gaps, n_components))
    log_determinants = np.empty(n_components)
    scratch = np.empty((n_gaps + 2, n_components))
    for row in range(n_rows):
        is_new = row == 0
        for i in range(n_gaps):
            is_new = is_new or gaps[i, row] != gaps[i, row - 1]
        if is_new:
            for i in range(n_gaps):
                for j in range(i + 1):
                    first, second = gaps[i, row], gaps[j, row]
                    for c in range(n_components):
                        swept[i, j, c] = forms[first, second, c]
            _sweep(swept, log_determinants, scratch)

        for c in range(n_components):
            deviances[row, c] = log_determinants[c]
        for column in range(values.shape[1]):
            value = values[row, column]
            for c in range(n_components):
                deviances[row, c] += value * gradients[row, column, c]
        for i in range(n_gaps):
            for c in range(n_components):
                means[i, row, c] = 0
            for j in range(n_gaps):
                high, low = max(i, j), min(i, j)
                column = gaps[j, row]
                for c in range(n_components):
                    covariances[i, j, row, c] = -swept[high, low, c]
                for c in range(n_components):
                    means[i, row, c] += swept[high, low, c] * gradients[row, column, c]
            column = gaps[i, row]
            for c in range(n_components):
                deviances[row, c] += means[i, row, c] * gradients[row, column, c]
    return deviances


@compiled
def _sweep(lower: Array, log_determinants: Array, scratch: Array) -> None:
    """Turn the `lower` triangles of symmetric matrices into those of minus their inverses.

    This is the sweep operator (Goodnight, 1979).
    """
    size, _, n_components = lower.shape
    # The first rows of the scratch space hold the pivot's column.
    reciprocal, product = size, size + 1
    for c in range(n_components):
        log_determinants[c] = 0
        scratch[product, c] = 1
    for k in range(size):
        for i in range(size):
            high, low = max(i, k), min(i, k)
            for c in range(n_components):
                scratch[i, c] = lower[high, low, c]
        for c in range(n_components):
            scratch[reciprocal, c] = 1 / lower[k, k, c]
            scratch[product, c] *= lower[k, k, c]
        # A logarithm is dear, and a product of a few pivots cannot overflow.
        if (k + 1) % _PIVOTS_PER_LOG == 0 or k + 1 == size:
            for c in range(n_components):
                log_determinants[c] += np.log(scratch[product, c])
                scratch[product, c] = 1
        for i in range(size):
            for j in range(i + 1):
                if i != k and j != k:
                    for c in range(n_components):
                        lower[i, j, c] -= scratch[i, c] * scratch[j, c] * scratch[reciprocal, c]
            high, low = max(i, k), min(i, k)
            for c in range(n_components):
                lower[high, low, c] = scratch[i, c] * scratch[reciprocal, c]
        for c in range(n_components):
            lower[k, k, c] = -scratch[reciprocal, c]


def _plain_add_moments(
    moments: Array, values: Array, gaps: Array, means: Array, covariances: Array, weights: Array
) -> None:
    n_components, width, _ = moments.shape
    components, rows = np.divmod(np.flatnonzero(weights.T > 0), len(values))
    weights = weights[rows, components]
    n_gaps, n_rows, n_sources = means.shape
    sources = rows * n_sources + components * n_sources // n_components
    # Unlike an index, `take` leaves the pairs last in memory, where loops over them are quick.
    gaps = gaps.take(rows, axis=1)
    means = means.reshape(n_gaps, n_rows * n_sources).take(sources, axis=1)
    covariances = covariances.reshape(n_gaps, n_gaps, n_rows * n_sources).take(sources, axis=2)
    completed = values.take(rows, axis=0)
    completed[np.arange(len(rows)), gaps] = means

    # Each component's rows are padded with zeros to one length, so that one product serves all.
    counts = np.bincount(components, minlength=n_components)
    slots = np.arange(len(rows)) - (counts.cumsum() - counts)[components]
    padded = np.zeros((n_components, counts.max(), width))
    padded[components, slots] = np.sqrt(weights)[:, None] * completed
    moments += padded.swapaxes(1, 2) @ padded

    places = (components * width + gaps[:, None]) * width + gaps[None, :]
    uncertainty = np.bincount(places.ravel(), (covariances * weights).ravel(), moments.size)
    moments += uncertainty.reshape(moments.shape)


@kernel(_plain_add_moments)
def add_moments(
    moments: Array, values: Array, gaps: Array, means: Array, covariances: Array, weights: Array
) -> None:
    """Add each row's expected outer product to the `moments`, by (component, column, column).

    The `weights` are by (row, component), and most are zero. If the gaps' `means` and `covariances`
    have fewer components, each of those serves an equal run of these.
    """
    n_components, width, _ = moments.shape
    n_gaps, n_rows, n_sources = means.shape
    completed = np.empty(width)
    for row in range(n_rows):
        for j in range(width):
            completed[j] = values[row, j]
        for c in range(n_components):
            weight = weights[row, c]
            if weight == 0:
                continue
            source = c * n_sources // n_components
            for i in range(n_gaps):
                completed[gaps[i, row]] = means[i, row, source]
                for j in range(i + 1):
                    moments[c, gaps[i, row], gaps[j, row]] += (
                        weight * covariances[i, j, row, source]
                    )
            for i in range(width):
                weighted = weight * completed[i]
                for j in range(i + 1):
                    moments[c, i, j] += weighted * completed[j]
    for c in range(n_components):
        for i in range(width):
            for j in range(i):
                moments[c, j, i] = moments[c, i, j]
