"""Expectation-maximization for mixtures of Gaussians, on rows with gaps.

References
----------
Ghahramani and Jordan (1994), Supervised learning from incomplete data via an EM approach.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...._threads import run_all, threads_for
from ...._typing import Array
from ...categories.codes import indicators
from ..rows import Rows
from .gaussians import Gaussians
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


class _Assigned(NamedTuple):
    """Pairs of a row and a component that it may come from, with the row's gaps filled by it."""

    rows: Array
    components: Array
    """The components, numbered through all the members at hand."""
    weights: Array
    completed: Array
    """The filled rows, by (pair, column), with a last column of ones."""
    places: Array
    """Where each of the `covariances` belongs in an array by (component, column, column)."""
    covariances: Array
    """The covariances of the gaps, times the pair's weight."""


def _assign(
    block: RowBlock,
    rows: Array,
    components: Array,
    weights: Array,
    means: Array,
    covariances: Array,
) -> _Assigned:
    """Fill these `rows` of the block. `means` and `covariances` have the pairs last."""
    width = block.values.shape[1]
    # Unlike an index, `take` leaves the pairs last in memory, where loops over them are quick.
    gaps = block.gaps.take(rows, axis=1)
    completed = block.values.take(rows, axis=0)
    completed[np.arange(len(rows)), gaps] = means
    places = (components * width + gaps[:, None]) * width + gaps[None, :]
    covariances = covariances * weights
    return _Assigned(
        block.rows[rows], components, weights, completed, places.ravel(), covariances.ravel()
    )


def _expect(gaussians: Gaussians, counts: Array, block: RowBlock) -> _Assigned:
    """Take the E step for one block of a table whose rows have `counts` in the resamples."""
    conditional = gaussians.condition(block)
    weights = (conditional.responsibilities * counts[block.rows, :, None]).ravel()
    pairs = np.flatnonzero(weights > _LEAST_RESPONSIBILITY)
    rows, components = np.divmod(pairs, gaussians.shares.size)
    n_gaps = len(block.gaps)
    means = conditional.means.reshape(n_gaps, len(weights)).take(pairs, axis=1)
    covariances = conditional.covariances.reshape(n_gaps, n_gaps, len(weights)).take(pairs, axis=2)
    return _assign(block, rows, components, weights[pairs], means, covariances)


def _moments(assigned: _Assigned, n_components: int) -> Array:
    """Return, for each component, the weighted sum of the expected outer products of [x, 1]."""
    width = assigned.completed.shape[1]
    moments = np.zeros((n_components, width, width))
    order = np.argsort(assigned.components.astype(np.int16), kind="stable")
    scaled = assigned.completed.take(order, axis=0)
    scaled *= np.sqrt(assigned.weights[order, None])
    start = 0
    for component, stop in enumerate(np.bincount(assigned.components).cumsum().tolist()):
        own = scaled[start:stop]
        np.dot(own.T, own, out=moments[component])
        start = stop
    uncertainty = np.bincount(assigned.places, assigned.covariances, moments.size)
    return moments + uncertainty.reshape(moments.shape)


def _maximize(data: TrainingRows, parts: list[_Assigned], shape: tuple[int, ...]) -> Gaussians:
    """Take the M step. `shape` is the numbers of members and of components."""
    assigned = _Assigned(*map(np.concatenate, zip(*parts, strict=True)))
    n_components = shape[0] * shape[1]
    moments = _moments(assigned, n_components)
    moments = moments.reshape(*shape, *moments.shape[1:])
    memberships = sparse.coo_array(
        (assigned.weights, (assigned.components, assigned.rows)), (n_components, len(data.counts))
    )
    level_counts = (memberships @ data.indicators).reshape(*shape, data.n_levels.sum())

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

    frequencies = level_counts + _FREQUENCY_PRIOR * data.frequencies
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return Gaussians(shares, means, covariances, normalize_levels(frequencies, data.n_levels))


def improve(gaussians: Gaussians, data: TrainingRows, rounds: int) -> Gaussians:
    """Run so many more rounds of EM."""

    def improve_members(batch: tuple[slice, Gaussians]) -> Gaussians:
        members, part = batch
        for _ in range(rounds):
            counts = data.counts[:, members]
            assigned = [_expect(part, counts, block) for block in data.blocks(members)]
            part = _maximize(data, assigned, part.shares.shape)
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
    parts = []
    for member, counts in enumerate(data.counts.T):
        numbers = data.table.numbers.copy()
        for block, conditional in zip(blocks, conditionals, strict=True):
            numbers[block.rows, block.gaps] = conditional.means[..., member, 0]
        numbers *= rng.lognormal(0, _COLUMN_JITTER, numbers.shape[1])
        distances = _LEVEL_DISTANCE * rng.lognormal(0, _COLUMN_JITTER, len(data.n_levels))
        points = np.hstack([numbers, levels * distances[category]])
        clusters = _cluster(points, counts, n_components, rng)

        assigned = []
        for block, conditional in zip(blocks, conditionals, strict=True):
            means = conditional.means[..., member, 0]
            covariances = conditional.covariances[..., member, 0]
            pairs = np.arange(len(block.rows)), clusters[block.rows], counts[block.rows]
            assigned.append(_assign(block, *pairs, means, covariances))
        parts.append(_maximize(data, assigned, (1, n_components)))
    return Gaussians.join(parts)
