"""A multivariate normal distribution, and what it says about the cells of rows with gaps.

With precision P, the gaps m of a centred row x have covariance inv(P[m, m]). Let x be 0 in the
gaps, and let g = P x. Their conditional mean is then -inv(P[m, m]) g[m]. So a row costs a solve of
the size of its gaps, which are usually far fewer than its observations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import wishart

from ...._stored import stored
from ...._threads import chunks, run_all, threads_for_library_calls
from ...._typing import Array
from .kernels import gap_covariances

# The rows that are solved together fill about this many numbers, and so stay in the cache.
_NUMBERS_AT_ONCE = 2**17
# Rows are padded to the most gaps among them, so they should not be many.
_MOST_ROWS_AT_ONCE = 256
# So many such lots are shared among the threads at a time.
_LOTS_AT_ONCE = 16


class GapNormals(NamedTuple):
    """The distribution of the gaps of some rows.

    A row with fewer gaps than the others is padded with spare columns, which come after the real
    ones and are independent of them.
    """

    rows: Array
    gaps: Array
    """The column of each gap, by (row, gap)."""
    covariances: Array
    """The covariances of the gaps, by (row, gap, gap)."""
    filled: Array
    """The centred rows with their gaps filled, and with the spare columns."""

    @property
    def cells(self) -> tuple[Array, Array]:
        """An index for the gaps in an array like `filled`."""
        return np.arange(len(self.rows))[:, None], self.gaps


class Moments(NamedTuple):
    """The mean and the variance of each cell of some rows."""

    means: Array
    variances: Array


@stored("normal")
@dataclass(frozen=True)
class Normal:
    """The distribution is kept by its precision, which is the inverse of its covariance."""

    means: Array
    precision: Array

    @classmethod
    def with_covariance(cls, means: Array, covariance: Array) -> "Normal":
        precision = np.linalg.inv(covariance)
        # Rounding leaves a trace of asymmetry, which must not build up over the rounds of EM.
        return cls(means, (precision + precision.T) / 2)

    @property
    def width(self) -> int:
        return len(self.means)

    @cached_property
    def _padded_precision(self) -> Array:
        padded = np.eye(2 * self.width)
        padded[: self.width, : self.width] = self.precision
        return padded

    def conditionals(self, values: Array) -> Iterator[GapNormals]:
        """Condition on the observed cells, for a few rows at a time that have like many gaps."""
        missing = np.isnan(values)
        counts = missing.sum(axis=1)

        def condition(rows: Array) -> GapNormals:
            n_gaps = counts[rows[0]]
            is_spare = np.arange(n_gaps) < n_gaps - counts[rows, None]
            gaps = np.nonzero(np.hstack([missing[rows], is_spare]))[1].reshape(len(rows), n_gaps)
            return self._conditional(values[rows], rows, gaps)

        lots = list(self._lots(counts))
        n_threads = threads_for_library_calls(4 * np.sum(counts**2))
        for some in chunks(len(lots), _LOTS_AT_ONCE):
            yield from run_all(condition, lots[some], n_threads)

    def _lots(self, counts: Array) -> Iterator[Array]:
        """Yield the rows that are solved together, in falling order of their `counts` of gaps."""
        waiting = np.argsort(-counts, kind="stable")
        while len(waiting):
            numbers_per_row = int(counts[waiting[0]]) ** 2 + self.width
            length = min(max(_NUMBERS_AT_ONCE // numbers_per_row, 1), _MOST_ROWS_AT_ONCE)
            yield waiting[:length]
            waiting = waiting[length:]

    def _conditional(self, values: Array, rows: Array, gaps: Array) -> GapNormals:
        precision = self._padded_precision
        padded_width = self.width + gaps.shape[1]
        filled = np.zeros((len(rows), padded_width))
        np.subtract(values, self.means, out=filled[:, : self.width], where=~np.isnan(values))
        gradients = filled[:, : self.width] @ precision[: self.width, :padded_width]
        covariances = gap_covariances(precision, np.ascontiguousarray(gaps))
        conditional = GapNormals(rows, gaps, covariances, filled)
        cells = conditional.cells
        filled[cells] = -np.einsum("rij,rj->ri", covariances, gradients[cells])
        return conditional

    def predict(self, values: Array) -> Moments:
        """Return the moments given each row's observations, which themselves have no variance."""
        result = Moments(np.empty(values.shape), np.empty(values.shape))
        for conditional in self.conditionals(values):
            variances = np.zeros_like(conditional.filled)
            variances[conditional.cells] = np.einsum("rii->ri", conditional.covariances)
            result.means[conditional.rows] = self.means + conditional.filled[:, : self.width]
            result.variances[conditional.rows] = variances[:, : self.width]
        return result

    def expect(self, values: Array) -> tuple[Array, Array]:
        """Take the E step of EM, which gives the filled rows and the sum of their covariances."""
        width = self.width
        padded_width = 2 * width
        filled = np.empty(values.shape)
        uncertainty = np.zeros(padded_width**2)
        for rows, gaps, covariances, centred in self.conditionals(values):
            filled[rows] = self.means + centred[:, :width]
            places = gaps[:, :, None] * padded_width + gaps[:, None, :]
            uncertainty += np.bincount(places.ravel(), covariances.ravel(), len(uncertainty))
        return filled, uncertainty.reshape(padded_width, padded_width)[:width, :width]

    def leave_one_out(self, values: Array, n_fitted: int | None = None) -> Moments:
        """Return each observed cell's moments given the rest of its row, and NaN in the gaps.

        If the rows are among the `n_fitted` that gave the covariance, each is first taken out.
        """
        result = Moments(np.empty(values.shape), np.empty(values.shape))
        for rows, gaps, covariances, filled in self.conditionals(values):
            filled = filled[:, : self.width]
            gradients = filled @ self.precision
            # The precision of the observed cells alone is a Schur complement.
            across = self._padded_precision[gaps, : self.width]
            precisions = self.precision.diagonal() - (covariances @ across * across).sum(axis=1)
            precisions[np.isnan(values[rows])] = np.nan
            residuals = gradients / precisions
            if n_fitted is not None:
                # This is the formula of Sherman and Morrison.
                rest = (1 - (filled * gradients).sum(axis=1) / n_fitted).clip(1 / n_fitted**2)
                residuals /= rest[:, None] + gradients * residuals / n_fitted
            result.means[rows] = values[rows] - residuals
            result.variances[rows] = 1 / precisions
        return result

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        """Return the rows with their gaps drawn."""
        drawn = np.empty(values.shape)
        for conditional in self.conditionals(values):
            roots = np.linalg.cholesky(conditional.covariances)
            noise = rng.standard_normal(conditional.gaps.shape)
            conditional.filled[conditional.cells] += np.einsum("rij,rj->ri", roots, noise)
            drawn[conditional.rows] = self.means + conditional.filled[:, : self.width]
        return drawn

    def resampled(self, n_rows: float, rng: np.random.Generator) -> "Normal":
        """Draw parameters that are as plausible as these, had they come from so many full rows."""
        freedom = n_rows + self.width
        precision = np.atleast_2d(wishart.rvs(freedom, self.precision / freedom, random_state=rng))
        noise = rng.standard_normal(self.width) / np.sqrt(n_rows)
        shift = np.linalg.solve(np.linalg.cholesky(self.precision).T, noise)
        return Normal(self.means + shift, precision)
