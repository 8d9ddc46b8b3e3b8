"""Expectation-maximization for mixtures of Gaussians, on rows with gaps.

References
----------
Ghahramani and Jordan (1994), Supervised learning from incomplete data via an EM approach.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from ...._threads import run_all, threads_for
from ...._typing import Array
from ...categories.codes import indicators
from ..rows import Rows
from .gaussians import Conditional, Gaussians
from .kernels import add_moments
from .rows import RowBlock, normalize_levels, split_into_blocks

# A component's covariance is drawn towards the pooled one as if by this many rows, and its
# frequencies towards the table's as if by this many.
_COVARIANCE_PRIOR = 4.0
_FREQUENCY_PRIOR = 0.5
# Added to every variance, so that repeated values and exact relations leave it invertible.
_FLOOR = 2e-5
# In the first clusters, rows of different levels are as far apart as numbers that differ by about
# this many deviations. Categories inform only through the components, which must thus split them.
_LEVEL_DISTANCE = 4.0
# Each member weighs the columns at random for its first clusters, with this spread of the
# logarithm. Members that differ more gain more from being averaged.
_COLUMN_JITTER = 0.7
# A row is left out of the components that are less likely than this. It then has only a few, and
# the M step takes the same time for any number of components.
_LEAST_RESPONSIBILITY = 0.005


@dataclass(frozen=True)
class TrainingRows:
    """Standardized rows, and how often each member's resample holds each."""

    table: Rows
    n_levels: Array
    counts: Array
    """The counts, by (row, member)."""
    _blocks: dict[tuple[int, int], list[RowBlock]] = field(default_factory=dict)

    def blocks(self, members: slice) -> list[RowBlock]:
        """Return the blocks of the rows that any of these `members` learns from."""
        key = members.start, members.stop
        if key not in self._blocks:
            wanted = self.counts[:, members].sum(axis=1) > 0
            self._blocks[key] = list(split_into_blocks(self.table, self.n_levels, wanted))
        return self._blocks[key]

    @cached_property
    def indicators(self) -> Array:
        return indicators(self.table.codes, self.n_levels)

    @cached_property
    def frequencies(self) -> Array:
        """The frequencies of the levels in the whole table. None is quite zero."""
        return normalize_levels(self.indicators.sum(axis=0) + 0.1, self.n_levels)


class _Sums:
    """What the M step needs to know of the rows, by (member, component)."""

    def __init__(self, data: TrainingRows, shape: tuple[int, ...]) -> None:
        width = data.table.numbers.shape[1] + 1
        self.moments = np.zeros((*shape, width, width))
        """The weighted sum of the expected outer products of [x, 1]."""
        self.level_counts = np.zeros((*shape, data.n_levels.sum()))

    def add(self, block: RowBlock, conditional: Conditional, weights: Array) -> None:
        """Add the rows of a block, with `weights` by (row, member, component).

        If each member's `conditional` has only one component, that fills the gaps for all.
        """
        n_rows, width = block.values.shape
        n_gaps = len(block.gaps)
        shape = n_gaps, n_rows, conditional.responsibilities[0].size
        means = conditional.means.reshape(shape)
        covariances = conditional.covariances.reshape(n_gaps, *shape)
        weights = weights.reshape(n_rows, -1)
        moments = self.moments.reshape(-1, width, width)
        add_moments(moments, block.values, block.gaps, means, covariances, weights)
        self.level_counts += (weights.T @ block.indicators).reshape(self.level_counts.shape)


def _expect(gaussians: Gaussians, data: TrainingRows, members: slice) -> _Sums:
    """Take the E step for the `gaussians` of some `members`."""
    sums = _Sums(data, gaussians.shares.shape)
    for block in data.blocks(members):
        conditional = gaussians.condition(block)
        weights = conditional.responsibilities * data.counts[block.rows, members, None]
        weights *= weights > _LEAST_RESPONSIBILITY
        sums.add(block, conditional, weights)
    return sums


def _maximize(data: TrainingRows, expected: _Sums) -> Gaussians:
    """Take the M step."""
    moments = expected.moments
    sizes = moments[..., -1, -1] + 1e-3
    sums = moments[..., -1, :-1]
    means = sums / sizes[..., None]
    scatters = moments[..., :-1, :-1] - sums[..., :, None] * means[..., None, :]

    n_rows, width = data.table.numbers.shape
    pooled = scatters.sum(axis=1, keepdims=True) / sizes.sum(axis=1)[:, None, None, None]
    covariances = scatters + _COVARIANCE_PRIOR * pooled
    covariances /= (sizes + _COVARIANCE_PRIOR)[..., None, None]
    # With few rows for each column, the smallest variances of a sample are far too small.
    # They are raised by a share of the typical one, which is tiny where the columns nearly agree.
    typical = np.exp(np.linalg.slogdet(pooled + _FLOOR * np.eye(width))[1] / width)
    covariances += (_FLOOR + (width / n_rows) ** 2 * typical[..., None, None]) * np.eye(width)
    # Rounding leaves a trace of asymmetry, which must not build up from round to round.
    covariances = (covariances + covariances.swapaxes(-1, -2)) / 2

    frequencies = expected.level_counts + _FREQUENCY_PRIOR * data.frequencies
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return Gaussians(shares, means, covariances, normalize_levels(frequencies, data.n_levels))


def improve(gaussians: Gaussians, data: TrainingRows, rounds: int) -> Gaussians:
    """Run so many more rounds of EM."""

    def improve_members(batch: tuple[slice, Gaussians]) -> Gaussians:
        members, part = batch
        for _ in range(rounds):
            part = _maximize(data, _expect(part, data, members))
        return part

    n_threads = threads_for(rounds * data.table.numbers.size * gaussians.shares.size)
    return Gaussians.join(run_all(improve_members, gaussians.batches, n_threads))


def one_component(data: TrainingRows, means: Array, covariance: Array) -> Gaussians:
    """Return a start at which every member is the same Gaussian."""
    n_members = data.counts.shape[1]
    return Gaussians(
        shares=np.ones((n_members, 1)),
        means=np.tile(means, (n_members, 1, 1)),
        covariances=np.tile(covariance, (n_members, 1, 1, 1)),
        frequencies=np.tile(data.frequencies, (n_members, 1, 1)),
    )


def _cluster(points: Array, counts: Array, n_clusters: int, rng: np.random.Generator) -> Array:
    """Return each point's cluster, after one round of k-means from random centres."""

    def nearest(centres: Array) -> Array:
        return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)

    seeds = rng.choice(np.flatnonzero(counts), n_clusters, replace=False)
    places = nearest(points[seeds]), np.arange(len(points))
    memberships = sparse.coo_array((counts, places), (n_clusters, len(points)))
    return nearest(memberships @ points / np.maximum(memberships.sum(axis=1), 1e-9)[:, None])


def split(
    single: Gaussians, data: TrainingRows, n_components: int, rng: np.random.Generator
) -> Gaussians:
    """Start several components from clusters of the rows, as a `single` Gaussian fills them."""
    category = np.repeat(np.arange(len(data.n_levels)), data.n_levels)
    levels = np.where(data.table.codes[:, category] < 0, data.frequencies, data.indicators)
    blocks = data.blocks(single.batches[0][0])
    conditionals = [single.condition(block) for block in blocks]
    clusters = np.empty(data.counts.shape, int)
    for member, counts in enumerate(data.counts.T):
        numbers = data.table.numbers.copy()
        for block, conditional in zip(blocks, conditionals, strict=True):
            numbers[block.rows, block.gaps] = conditional.means[..., member, 0]
        numbers *= rng.lognormal(0, _COLUMN_JITTER, numbers.shape[1])
        distances = _LEVEL_DISTANCE * rng.lognormal(0, _COLUMN_JITTER, len(data.n_levels))
        points = np.hstack([numbers, levels * distances[category]])
        clusters[:, member] = _cluster(points, counts, n_components, rng)

    sums = _Sums(data, (single.n_members, n_components))
    for block, conditional in zip(blocks, conditionals, strict=True):
        is_in_cluster = clusters[block.rows, :, None] == np.arange(n_components)
        sums.add(block, conditional, data.counts[block.rows, :, None] * is_in_cluster)
    return _maximize(data, sums)
