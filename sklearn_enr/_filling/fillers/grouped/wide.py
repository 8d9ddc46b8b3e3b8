"""One Gaussian for all the visits of a group together, as if the table had a row for each group.

Every pair of cells has a covariance of its own. So a trait may act differently at each visit, and
a visit may depend on all the earlier ones, which is what makes a dropout's fills unbiased.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...._stored import stored
from ...._typing import Array
from ..gaussian.normal import Normal
from ..rows import count_values
from .normal import LEAST_VARIANCE, EstimatedNormal, centres_and_scales

_MOST_ITERATIONS = 25
_TOLERANCE = 2e-3
# The covariance is drawn towards a stationary one as if by this many more groups for each cell.
_PRIOR_GROUPS = 1.0
# The stationary covariance gets at least this variance in every direction.
_LEAST_PRIOR_VARIANCE = 1e-3
# EM learns from as many groups as have this many pairs of cells in all.
_MOST_PAIRS = 1_000_000


def _stationary(covariance: Array, n_visits: int, n_columns: int) -> Array:
    """Return a like covariance in which two visits differ only by how far apart they are.

    It averages the variances of their differences, since those decide what a visit says of the
    next. The traits, which come last, relate to every visit alike.
    """
    n_cells = n_visits * n_columns
    blocks = covariance[:n_cells, :n_cells].reshape(n_visits, n_columns, n_visits, n_columns)
    blocks = blocks.swapaxes(1, 2)
    own = blocks[np.arange(n_visits), np.arange(n_visits)]
    differences = own[:, None] + own - blocks - blocks.swapaxes(0, 1)
    lags = abs(np.arange(n_visits)[:, None] - np.arange(n_visits))
    by_lag = np.array([differences[lags == lag].mean(axis=0) for lag in range(n_visits)])

    result = covariance.copy()
    blocks = own.mean(axis=0) - by_lag[lags] / 2
    result[:n_cells, :n_cells] = blocks.swapaxes(1, 2).reshape(n_cells, n_cells)
    with_traits = covariance[:n_cells, n_cells:]
    with_traits = with_traits.reshape(n_visits, n_columns, with_traits.shape[1]).mean(axis=0)
    result[:n_cells, n_cells:] = np.tile(with_traits, (n_visits, 1))
    result[n_cells:, :n_cells] = result[:n_cells, n_cells:].T
    variances, directions = np.linalg.eigh(result)
    return directions * np.maximum(abs(variances), _LEAST_PRIOR_VARIANCE) @ directions.T


def _as_columns(visits: Array, traits: Array) -> Array:
    return np.c_[visits.reshape(len(visits), -1), traits]


@stored("wide Gaussian")
@dataclass(frozen=True)
class Wide:
    """The methods take `visits` by (group, visit, column), and `traits` by (group, trait)."""

    centres: Array
    scales: Array
    normal: EstimatedNormal

    @classmethod
    def start(cls, visits: Array, traits: Array) -> "Wide":
        """Make a first guess, in which each column has one centre and scale at all its visits."""
        by_column = centres_and_scales(visits.reshape(-1, visits.shape[2]))
        by_cell = [np.tile(each, visits.shape[1]) for each in by_column]
        centres, scales = map(np.concatenate, zip(by_cell, centres_and_scales(traits), strict=True))
        rows = (_as_columns(visits, traits) - centres) / scales
        counts = count_values(rows)
        mean = centres_and_scales(rows)[0]
        deviations = np.nan_to_num(rows - mean)
        scatter = deviations.T @ deviations + np.eye(len(mean))
        covariance = scatter / np.sqrt(np.outer(counts + 1, counts + 1))
        return cls(centres, scales, EstimatedNormal(mean, covariance, counts))

    def _in_own_units(self, visits: Array, traits: Array) -> Array:
        return (_as_columns(visits, traits) - self.centres) / self.scales

    def learned(self, visits: Array, traits: Array, rng: np.random.Generator) -> "Wide":
        """Go on learning by EM, from a sample of the groups if they are many."""
        rows = self._in_own_units(visits, traits)
        size = rows.shape[1]
        if len(rows) > _MOST_PAIRS // size**2:
            rows = rng.permutation(rows)[: _MOST_PAIRS // size**2]
        share = len(rows) / (len(rows) + _PRIOR_GROUPS * size)
        mean = self.normal.mean
        covariance = self.normal.covariance
        for _ in range(_MOST_ITERATIONS):
            filled, uncertainty = Normal.with_covariance(mean, covariance).expect(rows)
            move = filled.mean(axis=0) - mean
            deviations = filled - filled.mean(axis=0)
            new = (deviations.T @ deviations + uncertainty) / len(rows)
            new = share * new + (1 - share) * _stationary(new, *visits.shape[1:])
            change = max(abs(new - covariance).max(), abs(move).max())
            mean = mean + move
            covariance = (new + new.T) / 2 + LEAST_VARIANCE * np.eye(size)
            if change < _TOLERANCE:
                break
        return replace(self, normal=EstimatedNormal(mean, covariance, count_values(rows)))

    def _as_visits(self, rows: Array, visits: Array) -> Array:
        return rows[:, : visits[0].size].reshape(visits.shape)

    def predict(self, visits: Array, traits: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each cell of the visits."""
        normal = Normal.with_covariance(self.normal.mean, self.normal.covariance)
        means, variances = normal.predict(self._in_own_units(visits, traits))
        means = means * self.scales + self.centres
        spreads = np.sqrt(variances) * self.scales
        return self._as_visits(means, visits), self._as_visits(spreads, visits)

    def draw(self, visits: Array, traits: Array, rng: np.random.Generator) -> Array:
        """Draw a model, and from it the gaps in the visits."""
        normal = self.normal.redrawn(rng)
        rows = normal.sample(len(visits), rng)
        centred = Normal.with_covariance(0 * normal.mean, normal.covariance)
        rows += centred.predict(self._in_own_units(visits, traits) - rows).means
        return self._as_visits(rows * self.scales + self.centres, visits)
