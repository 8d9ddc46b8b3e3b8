"""The inner loop of a Gaussian, which inverts the precision among the gaps of each row."""

import numpy as np

from ...._compiling import kernel
from ...._typing import Array

# A matrix is padded to a multiple of so many columns, which vector instructions take at once.
_LANES = 8


def _plain_gap_covariances(precision: Array, gaps: Array) -> Array:
    return np.linalg.inv(precision[gaps[:, :, None], gaps[:, None, :]])


@kernel(_plain_gap_covariances)
def gap_covariances(precision: Array, gaps: Array) -> Array:
    """Return the covariances by (row, gap, gap), given the column of each gap by (row, gap).

    This is Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix.
    """
    n_rows, n_gaps = gaps.shape
    width = (n_gaps + _LANES - 1) // _LANES * _LANES
    covariances = np.empty((n_rows, n_gaps, n_gaps))
    matrix = np.zeros((n_gaps, width))
    pivot_row = np.zeros(width)
    for row in range(n_rows):
        for i in range(n_gaps):
            for j in range(n_gaps):
                matrix[i, j] = precision[gaps[row, i], gaps[row, j]]
        for k in range(n_gaps):
            reciprocal = 1 / matrix[k, k]
            matrix[k, k] = 1
            for j in range(width):
                pivot_row[j] = matrix[k, j] * reciprocal
            for i in range(n_gaps):
                multiple = matrix[i, k]
                matrix[i, k] = 0
                for j in range(width):
                    matrix[i, j] -= multiple * pivot_row[j]
            for j in range(width):
                matrix[k, j] = pivot_row[j]
        for i in range(n_gaps):
            for j in range(n_gaps):
                covariances[row, i, j] = matrix[i, j]
    return covariances
