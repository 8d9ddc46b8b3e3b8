"""Expectation-maximization for one Gaussian with a ridge, on standardized rows with gaps."""

import numpy as np

from ...._typing import Array
from .normal import Normal

# A column's ridge is this multiple of the variance that the other columns leave of it, times the
# columns per row. So noisy columns are shrunk, and those that others determine are not.
_SHRINKAGE = 0.6
# This much is added to every variance, so that exact relations leave the covariance invertible.
_LEAST_RIDGE = 1e-4
# A level's effect is drawn towards zero as if by this many rows.
_LEVEL_PRIOR = 2


def _ridges(unexplained: Array, n_numbers: int, n_rows: int) -> Array:
    """Return each column's ridge. The columns after the first `n_numbers` indicate levels."""
    ridges = _LEAST_RIDGE + _SHRINKAGE * n_numbers / n_rows * np.minimum(unexplained, 1)
    ridges[n_numbers:] += _LEVEL_PRIOR / n_rows
    return ridges


def _maximize(filled: Array, uncertainty: Array, ridges: Array) -> Normal:
    """Take the M step. `uncertainty` is the sum of the rows' covariances in their gaps."""
    means = filled.mean(axis=0)
    centred = filled - means
    covariance = (centred.T @ centred + uncertainty) / len(filled) + np.diag(ridges)
    return Normal.with_covariance(means, covariance)


def fit_normal(values: Array, n_numbers: int, rounds: int) -> Normal:
    """Run so many rounds of EM, from each column's own mean and variance.

    There is no warm start. A row that gains a wild value would get wild fills, and those would then
    confirm themselves.
    """
    n_rows, width = values.shape
    gaps = np.isnan(values)
    n_gaps = gaps.sum(axis=0)
    counts = np.maximum(n_rows - n_gaps, 1)
    filled = np.where(gaps, np.nansum(values, axis=0) / counts, values)
    variances = np.where(n_gaps < n_rows, filled.var(axis=0) * n_rows / counts, 1)
    ridges = _ridges(np.full(width, 0.5), n_numbers, n_rows)
    normal = _maximize(filled, np.diag(n_gaps * variances), ridges)

    for _ in range(rounds):
        filled, uncertainty = normal.expect(values)
        # The gaps' variances include the ridges, which must not build up either.
        extra = np.minimum(ridges, 1 / normal.precision.diagonal())
        uncertainty -= np.diag(n_gaps * extra)
        ridges = _ridges(1 / normal.precision.diagonal(), n_numbers, n_rows)
        normal = _maximize(filled, uncertainty, ridges)
    return normal
