"""What a fit remembers of each series of a panel: a polynomial in time, of a low degree.

A later batch may hold a single row of a series. Its gaps then lie near these curves, and the rest
of the row says how far from them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from ...._stored import stored
from ...._typing import Array
from ..gaussian.normal import Normal
from ..interpolation import interpolate
from ..rows import count_values
from .normal import LEAST_VARIANCE

# A curve has up to this many terms, and at most one for every two steps.
_MOST_TERMS = 8
# Errors are measured by hiding each of this many folds of the rows in turn.
_N_FOLDS = 5
# The folds take as many series as have about this many cells.
_TRIAL_CELLS = 50_000


def _basis(n_steps: int, n_terms: int) -> Array:
    """Return orthonormal polynomials, by (step, term)."""
    return np.linalg.qr(legvander(np.linspace(-1, 1, n_steps), n_terms - 1))[0]


def _coefficients(deviations: Array, basis: Array) -> Array:
    """Return the coefficients by (series, term, column). A series with no reading has NaN."""
    return basis.T @ interpolate(deviations, 1)


def _unseen_errors(deviations: Array, basis: Array, rng: np.random.Generator) -> Array:
    """Return each reading's error, from curves that did not see its row, by number of terms."""
    folds = rng.integers(_N_FOLDS, size=deviations.shape[:2])
    errors = np.empty((basis.shape[1], *deviations.shape))
    for fold in range(_N_FOLDS):
        series, steps = np.nonzero(folds == fold)
        coefficients = _coefficients(np.where(folds[..., None] == fold, np.nan, deviations), basis)
        terms = basis[steps, :, None] * coefficients[series]
        errors[:, series, steps] = deviations[series, steps] - terms.cumsum(axis=1).swapaxes(0, 1)
    return errors.reshape(len(errors), -1, deviations.shape[2])


def _covariance(errors: Array) -> Array:
    """Return the covariance of `errors` with gaps, which draw the correlations towards zero."""
    counts = count_values(errors)
    known = np.nan_to_num(errors)
    covariance = known.T @ known / np.sqrt(np.outer(counts, counts)).clip(1)
    share = len(errors) / (len(errors) + len(counts))
    variances = np.where(counts > 0, covariance.diagonal(), 1)
    return share * covariance + np.diag(variances - share * covariance.diagonal() + LEAST_VARIANCE)


@stored("remembered curves")
@dataclass(frozen=True)
class Curves:
    """Each series is its step's mean, plus a curve of its own, plus an error."""

    step_means: Array
    coefficients: Array
    """The coefficients by (group of the fit, term, column), with NaN where none was learned."""
    covariance: Array
    """The covariance of the errors in a row that the curves did not see."""

    @classmethod
    def learn(
        cls, series: Array, step_means: Array, in_fit: Array, rng: np.random.Generator
    ) -> "Curves":
        """Learn from values by (series, step, column), of the groups at these positions."""
        _, n_steps, n_columns = series.shape
        deviations = series - step_means
        basis = _basis(n_steps, int(np.clip(n_steps // 2, 1, _MOST_TERMS)))

        # Each column keeps the number of terms that best predicts hidden rows.
        tried = rng.permutation(len(series))[: 1 + _TRIAL_CELLS // series[0].size]
        errors = _unseen_errors(deviations[tried], basis, rng)
        last_terms = np.nansum(errors**2, axis=1).argmin(axis=0)
        is_kept = np.arange(basis.shape[1])[:, None] <= last_terms

        coefficients = np.full((in_fit.max() + 1, *is_kept.shape), np.nan, np.float32)
        coefficients[in_fit] = is_kept * _coefficients(deviations, basis)
        return cls(step_means, coefficients, _covariance(errors[last_terms, :, range(n_columns)].T))

    def predict(self, rows: Array, in_fit: Array, steps: Array) -> tuple[Array, Array]:
        """Return the mean and the deviation of each cell of some `rows`, or NaN without a curve."""
        is_known = (in_fit >= 0) & (in_fit < len(self.coefficients))
        coefficients = self.coefficients[np.where(is_known, in_fit, 0)]
        coefficients[~is_known] = np.nan
        basis = _basis(len(self.step_means), coefficients.shape[1])
        curves = self.step_means[steps] + np.einsum("nt,ntc->nc", basis[steps], coefficients)

        errors = Normal.with_covariance(np.zeros(len(self.covariance)), self.covariance)
        expected, variances = errors.predict(rows - curves)
        return curves + expected, np.where(np.isnan(curves), np.nan, np.sqrt(variances))
