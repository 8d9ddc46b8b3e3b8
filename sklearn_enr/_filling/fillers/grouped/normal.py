"""A normal distribution that was estimated from rows with gaps."""

from dataclasses import dataclass

import numpy as np

from ...._stored import stored
from ...._typing import Array
from ..rows import count_values

LEAST_VARIANCE = 1e-6
"""Every variance is at least this, in units of its column's own."""
# A column that was hardly observed is drawn as if it had been observed this often.
_FEWEST_OBSERVED = 4


def centres_and_scales(values: Array) -> tuple[Array, Array]:
    """Return each column's mean and deviation, or 0 and 1 where it has none."""
    counts = np.maximum(count_values(values), 1)
    centres = np.nansum(values, axis=0) / counts
    deviations = abs(np.nan_to_num(values - centres))
    # Relative to the largest, no square overflows.
    largest = deviations.max(axis=0, initial=0)
    largest[largest == 0] = 1
    scales = largest * np.sqrt(((deviations / largest) ** 2).sum(axis=0) / counts)
    return centres, np.where(scales > 0, scales, 1)


def standardized(values: Array) -> Array:
    centres, scales = centres_and_scales(values)
    return (values - centres) / scales


@stored("estimated normal")
@dataclass(frozen=True)
class EstimatedNormal:
    """A mean and a covariance, and the number of observations behind each of their columns."""

    mean: Array
    covariance: Array
    counts: Array

    def sample(self, n_rows: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((n_rows, len(self.mean)))
        return self.mean + noise @ np.linalg.cholesky(self.covariance).T

    def redrawn(self, rng: np.random.Generator) -> "EstimatedNormal":
        """Draw another distribution that the same data could have come from.

        Each column is a regression on the columns that were observed more often. Its intercept,
        slopes and variance are drawn from their posterior, which is exact if gaps are dropouts.
        """
        order = np.argsort(-self.counts, kind="stable")
        counts = np.maximum(self.counts[order], _FEWEST_OBSERVED)
        size = len(order)
        errors = np.tril(rng.standard_normal((size, size)), -1)
        errors[np.diag_indices(size)] = np.sqrt(rng.chisquare(counts))
        errors /= np.sqrt(counts)[:, None]
        lower = np.linalg.cholesky(self.covariance[np.ix_(order, order)]) @ np.linalg.inv(errors)
        lower = lower[order.argsort()]
        mean = self.mean + lower @ (rng.standard_normal(size) / np.sqrt(counts))
        return EstimatedNormal(mean, lower @ lower.T + LEAST_VARIANCE * np.eye(size), self.counts)
