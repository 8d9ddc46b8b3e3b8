"""Learning a `Mixture`: how many components, and what weight each number of them gets.

Every member is fitted to a bootstrap resample of the rows. That steadies the fills, gives draws the
uncertainty of the parameters, and leaves each row out of some members. Those can be tested on it,
as the trees of a random forest are, so every row serves for validation.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._sampling import some_positions
from ...._threads import run_all, threads_for, working_at_rank
from ...._typing import Array
from ...simplex import least_on_simplex
from ..piles import find_piles
from ..rows import Rows, column_units, steps_needed
from . import em
from .gaussians import Gaussians
from .mixture import Mixture, Prediction, predict_block
from .rows import split_into_blocks


class Effort(NamedTuple):
    """How thoroughly a mixture is learned."""

    counts: tuple[int, ...]
    """Each row's counts in the members' resamples, in a random order. All rows count equally on
    the whole, so averaging the members adds no noise of its own."""
    most_rows: int
    sizes: tuple[int, ...]
    """The numbers of components to try after one."""
    single_rounds: int
    """The rounds of EM for the one Gaussian that starts all the others, if it has no start."""


# These counts have mean 1 and variance 1, as in the bootstrap.
THOROUGH = Effort((0, 0, 0, 1, 1, 1, 2, 3), most_rows=4000, sizes=(4, 16, 64), single_rounds=10)
LIGHT = Effort((0, 1, 1), most_rows=2000, sizes=(16,), single_rounds=4)

# Rows with more columns, or that take more operations for each component, get no mixture.
MOST_COLUMNS = 100
_MOST_WORK_PER_ROW = 600
# Nor do tables with fewer rows than this, or than this many for each column.
_FEWEST_ROWS = 16
_ROWS_PER_COLUMN = 2
_ROWS_PER_COMPONENT = 8
# The work of one round, summed over rows and components, beyond which no larger size is tried.
_MOST_WORK = 6e7
# Mixtures gain little from more rounds.
_ROUNDS = 5
_REFIT_ROUNDS = 2
# This share of each row's cells is hidden for validation.
_HIDDEN_SHARE = 0.15
# A size must save this share of the squared error for the next and dearer one to be tried.
_PROGRESS = 0.005
# A size with less weight is not worth the time that it adds to every fill.
_LEAST_WEIGHT = 0.08
# The draws of a column with a pile are tested on this many rows.
_PILE_ROWS = 1500
_LEVELS = np.linspace(0, 1, 201)


def _training_rows(table: Rows, n_levels: Array, seed: int, effort: Effort) -> em.TrainingRows:
    """Resample the rows, alike whenever the `seed` and the table's length are the same."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(table.numbers))[: effort.most_rows]
    counts = rng.permuted(np.tile(np.array(effort.counts, float), (len(rows), 1)), axis=1)
    return em.TrainingRows(table.take(rows), n_levels, counts)


def _work_per_component(numbers: Array) -> float:
    """Estimate the operations that a round takes for one row."""
    n_gaps = np.isnan(numbers[some_positions(len(numbers), THOROUGH.most_rows)]).sum(axis=1)
    return float(4 * numbers.shape[1] + np.mean(n_gaps**3.0))


def is_affordable(numbers: Array) -> bool:
    """Whether the rows are many enough and short enough, and have few enough gaps."""
    n_rows, width = numbers.shape
    if width > MOST_COLUMNS or n_rows < max(_FEWEST_ROWS, _ROWS_PER_COLUMN * width):
        return False
    return _work_per_component(numbers) <= _MOST_WORK_PER_ROW


class OutOfBag:
    """Hidden cells of the training rows, for the members that have not seen those rows."""

    def __init__(self, data: em.TrainingRows, most_rows: int, rng: np.random.Generator) -> None:
        # A short table is used several times over, with other cells hidden.
        n_rows = len(data.counts)
        rows = np.arange(min(most_rows, 6 * n_rows)) % n_rows
        table = data.table.take(rows)
        hidden = rng.random(table.numbers.shape) < _HIDDEN_SHARE
        unseen = data.counts[rows] == 0
        self.given = Rows(np.where(hidden, np.nan, table.numbers), table.codes)
        self.scored = hidden & ~np.isnan(table.numbers)
        self.truth = table.numbers[self.scored]
        self.weights = unseen / unseen.sum(axis=1, keepdims=True)
        self.n_levels = data.n_levels

    def predict(self, gaussians: Gaussians) -> Prediction:
        """Predict the scored cells."""

        def predict_members(batch: tuple[slice, Gaussians]) -> Prediction:
            members, part = batch
            means = np.zeros(self.scored.shape)
            squares = np.zeros(self.scored.shape)
            weights = self.weights[:, members]
            wanted = weights.any(axis=1) & self.scored.any(axis=1)
            for block in split_into_blocks(self.given, self.n_levels, wanted):
                prediction = predict_block(part, block, weights[block.rows])
                means[block.rows, block.gaps] = prediction.means
                squares[block.rows, block.gaps] = prediction.squares
            return Prediction(means[self.scored], squares[self.scored])

        n_threads = threads_for(4 * self.scored.size * gaussians.shares.size)
        return Prediction(*np.sum(run_all(predict_members, gaussians.batches, n_threads), axis=0))

    def weigh(self, predictions: list[Prediction]) -> tuple[Array, float]:
        """Return the best convex combination of some predictions, and its loss over the first's."""
        errors = np.array([each.means - self.truth for each in predictions])
        # A few wild cells would decide by chance, so each cell's errors are scaled down to a limit.
        sizes = np.sqrt(np.mean(errors**2, axis=0))
        limit = 4 * float(sizes.sum()) / max(len(sizes), 1) + 1e-12
        errors *= np.sqrt(limit / np.maximum(sizes, limit))
        gram = errors @ errors.T
        gram /= gram[0, 0] or 1
        weights = least_on_simplex(gram[None])[0]
        return weights, float(weights @ gram @ weights)

    def error_quantiles(self, predictions: list[Prediction], weights: Array) -> Array:
        """Return quantiles of the combination's errors, each over its own standard deviation."""
        if not len(self.truth):
            return np.ones(len(_LEVELS))
        means = weights @ [each.means for each in predictions]
        variances = weights @ [each.squares for each in predictions] - means**2
        return np.quantile(abs(means - self.truth) / np.sqrt(variances.clip(1e-12)), _LEVELS)


def learn_mixture(
    table: Rows,
    n_levels: Array,
    rng: np.random.Generator,
    effort: Effort,
    start: tuple[Array, Array] | None,
) -> Mixture:
    """Add ever larger mixtures while they help to fill the numbers.

    A `start` is their means and covariance, if those are known.
    """
    centres, scales = column_units(table.some(4 * effort.most_rows).numbers)
    seed = int(rng.integers(2**31))
    data = _training_rows(table.standardized(centres, scales), n_levels, seed, effort)
    validation = OutOfBag(data, effort.most_rows // 2, rng)
    n_rows = len(data.counts)
    affordable = _MOST_WORK / (n_rows * _work_per_component(data.table.numbers))
    most_components = int(min(n_rows / _ROWS_PER_COMPONENT, affordable))

    first = em.one_component(data, np.zeros(len(scales)), np.eye(len(scales)))
    rounds = effort.single_rounds
    if start is not None:
        means, covariance = start
        standardized = covariance / np.outer(scales, scales)
        first = em.one_component(data, (means - centres) / scales, standardized)
        # The members must drift apart, or draws would hide how little a sparse column tells.
        rounds = math.ceil(steps_needed(data.table.numbers))
    # If the largest size needs compiled code, the smaller ones may as well use it.
    with working_at_rank(min(effort.sizes[-1], most_components)):
        single = em.improve(first, data, rounds)
        sizes = [single]
        predictions = [validation.predict(single)]
        weights, loss = validation.weigh(predictions)
        for wanted in effort.sizes:
            n_components = min(wanted, most_components)
            if n_components < 2 * sizes[-1].n_components:
                break
            sizes.append(em.improve(em.split(single, data, n_components, rng), data, _ROUNDS))
            predictions.append(validation.predict(sizes[-1]))
            last_loss = loss
            weights, loss = validation.weigh(predictions)
            if loss > (1 - _PROGRESS) * last_loss:
                break

    kept = np.flatnonzero(weights >= _LEAST_WEIGHT)
    return Mixture(
        centres=centres,
        scales=scales,
        n_levels=n_levels,
        sizes=[sizes[k] for k in kept],
        weights=weights[kept] / weights[kept].sum(),
        seed=seed,
        error_quantiles=validation.error_quantiles(predictions, weights),
    )


def refit_mixture(mixture: Mixture, table: Rows, rng: np.random.Generator) -> Mixture:
    """Go on with a thorough mixture on the same rows, of which more cells are now known."""
    standardized = table.standardized(mixture.centres, mixture.scales)
    data = _training_rows(standardized, mixture.n_levels, mixture.seed, THOROUGH)
    with working_at_rank(mixture.sizes[-1].n_components):
        sizes = [em.improve(gaussians, data, _REFIT_ROUNDS) for gaussians in mixture.sizes]
    return with_piles(replace(mixture, sizes=sizes, piles=()), table, rng)


def with_piles(mixture: Mixture, table: Rows, rng: np.random.Generator) -> Mixture:
    """Find the columns whose draws must be moved onto a pile."""
    tested = table.some(_PILE_ROWS)
    n_members = mixture.n_members

    def draw(rows: Array, columns: Array) -> Array:
        # The members take turns with the cells, each of which gets a copy of its row.
        drawn = np.empty(len(rows))
        for member in range(n_members):
            turns = slice(member, None, n_members)
            hidden = tested.take(rows[turns])
            cells = np.arange(len(hidden.numbers)), columns[turns]
            hidden.numbers[cells] = np.nan
            drawn[turns] = mixture.draw(hidden, member, rng)[cells]
        return drawn

    with working_at_rank(mixture.sizes[-1].n_components):
        return replace(mixture, piles=find_piles(tested.numbers, draw))
