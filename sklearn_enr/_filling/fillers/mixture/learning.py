"""Learning a `Mixture`: how many components, and what weight each number of them gets.

Every member is fitted to a bootstrap resample of the rows. That steadies the fills, gives draws the
uncertainty of the parameters, and leaves each row out of some members. Those can be tested on it,
as the trees of a random forest are, so every row serves for validation.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ...._typing import Array
from . import em
from .gaussians import Gaussians
from .mixture import Mixture, predict_block, standardize
from .rows import Rows, split_into_blocks

# Each row's counts in the members' resamples, in a random order. Their mean and variance are 1, as
# in the bootstrap. Since all rows count equally on the whole, averaging adds no noise of its own.
RESAMPLE_COUNTS = np.array([0, 0, 0, 1, 1, 1, 2, 3.0])
# No more rows are learned from.
MOST_ROWS = 4000
SIZES = (4, 16, 64)
_ROWS_PER_COMPONENT = 8
# The work of one round, summed over rows and components, beyond which no larger size is tried.
_MOST_WORK = 6e7
# Rows with more columns, or that take more operations for each component, get no mixture.
MOST_COLUMNS = 100
_MOST_WORK_PER_ROW = 3000
# Nor do tables with fewer rows than this, or than this many for each column.
_FEWEST_ROWS = 16
_ROWS_PER_COLUMN = 2
# One Gaussian is cheap, and starts all others. Mixtures gain little from more rounds.
_SINGLE_ROUNDS = 10
_ROUNDS = 5
_REFIT_ROUNDS = 2
# This share of each row's cells is hidden for validation, in copies that make this many rows.
_HIDDEN_SHARE = 0.15
_VALIDATION_ROWS = 2000
# A size must save this share of the squared error for the next and dearer one to be tried.
_PROGRESS = 0.005
# A size with less weight is not worth the time that it adds to every fill.
_LEAST_WEIGHT = 0.08


def _units(numbers: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, with its extremes drawn in."""
    centres = np.zeros(numbers.shape[1])
    scales = np.ones(numbers.shape[1])
    for j, column in enumerate(numbers.T):
        seen = column[~np.isnan(column)].astype(float)
        if len(seen):
            tamed = seen.clip(*np.quantile(seen, [0.01, 0.99], method="nearest"))
            if not np.ptp(tamed):
                tamed = seen
            centres[j] = tamed.mean()
            scales[j] = tamed.std() if np.ptp(tamed) else 1e-6 * (abs(centres[j]) or 1)
    return centres, scales


def _training_rows(table: Rows, n_levels: Array, seed: int) -> em.TrainingRows:
    """The same rows and resamples whenever the `seed` and the table's length are the same."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(table.numbers))[:MOST_ROWS]
    counts = rng.permuted(np.tile(RESAMPLE_COUNTS, (len(rows), 1)), axis=1)
    return em.TrainingRows(table.take(rows), n_levels, counts)


def work_per_component(numbers: Array) -> float:
    """About the operations that a round takes for one row."""
    n_gaps = np.isnan(numbers[:: len(numbers) // MOST_ROWS + 1]).sum(axis=1)
    return float(4 * numbers.shape[1] + np.mean(n_gaps**3.0))


def is_affordable(numbers: Array) -> bool:
    """Whether the rows are many enough and short enough, and have few enough gaps."""
    n_rows, width = numbers.shape
    if width > MOST_COLUMNS or n_rows < max(_FEWEST_ROWS, _ROWS_PER_COLUMN * width):
        return False
    return work_per_component(numbers) <= _MOST_WORK_PER_ROW


class OutOfBag:
    """Hidden cells of the training rows, for the members that have not seen those rows."""

    def __init__(self, data: em.TrainingRows, rng: np.random.Generator) -> None:
        n_rows = len(data.counts)
        rows = np.arange(min(_VALIDATION_ROWS, 6 * n_rows)) % n_rows
        truth = data.table.take(rows)
        hidden = rng.random(truth.numbers.shape) < _HIDDEN_SHARE
        unseen = data.counts[rows] == 0
        self.given = Rows(np.where(hidden, np.nan, truth.numbers), truth.codes)
        self.truth = truth.numbers
        self.scored = hidden & ~np.isnan(truth.numbers)
        self.weights = unseen / unseen.sum(axis=1, keepdims=True)
        self.n_levels = data.n_levels

    def errors(self, gaussians: Gaussians) -> Array:
        predicted = np.zeros(self.truth.shape)
        for members, part in gaussians.batches:
            weights = self.weights[:, members]
            wanted = weights.any(axis=1) & self.scored.any(axis=1)
            for block in split_into_blocks(self.given, self.n_levels, wanted):
                prediction = predict_block(part, block, weights[block.rows])
                predicted[block.rows, block.gaps] += prediction.means
        return (predicted - self.truth)[self.scored]


def _weigh(errors: Array) -> tuple[Array, float]:
    """The best convex combination of the rows of `errors`, and its loss."""
    # A few wild cells would decide by chance, so each cell's errors are scaled down to a limit.
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    limit = 4 * float(np.mean(sizes)) + 1e-12 if errors.size else 1.0
    errors = errors * np.sqrt(limit / np.maximum(sizes, limit))
    gram = errors @ errors.T
    gram = gram / (gram[0, 0] or 1) + 1e-9 * np.eye(len(gram))
    # Over w >= 0, w'Gw - 2 sum(w) is least at a multiple of the best convex combination.
    root = np.linalg.cholesky(gram)
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    weights /= weights.sum()
    return weights, float(weights @ gram @ weights)


def learn_mixture(
    table: Rows, n_levels: Array, rng: np.random.Generator, most_components: int = SIZES[-1]
) -> Mixture:
    """Add ever larger mixtures while they help to fill the numbers."""
    centres, scales = _units(table.numbers[:: len(table.numbers) // (4 * MOST_ROWS) + 1])
    seed = int(rng.integers(2**31))
    data = _training_rows(standardize(table, centres, scales), n_levels, seed)
    validation = OutOfBag(data, rng)
    n_rows = len(data.counts)
    affordable = _MOST_WORK / (n_rows * work_per_component(data.table.numbers))
    most_components = int(min(most_components, n_rows / _ROWS_PER_COMPONENT, affordable))

    single = em.improve(em.independent_columns(data), data, _SINGLE_ROUNDS)
    sizes = [single]
    errors = [validation.errors(single)]
    weights, loss = _weigh(np.array(errors))
    for wanted in SIZES:
        n_components = min(wanted, most_components)
        if n_components < 2 * sizes[-1].n_components:
            break
        sizes.append(em.improve(em.split(single, data, n_components, rng), data, _ROUNDS))
        errors.append(validation.errors(sizes[-1]))
        last_loss = loss
        weights, loss = _weigh(np.array(errors))
        if loss > (1 - _PROGRESS) * last_loss:
            break

    kept = np.flatnonzero(weights >= _LEAST_WEIGHT)
    weights = weights[kept] / weights[kept].sum()
    return Mixture(centres, scales, n_levels, [sizes[k] for k in kept], weights, seed, single)


def refit_mixture(mixture: Mixture, table: Rows) -> Mixture:
    """Go on learning from the same rows, of which more cells are now known."""
    table = standardize(table, mixture.centres, mixture.scales)
    data = _training_rows(table, mixture.n_levels, mixture.seed)
    sizes = [em.improve(gaussians, data, _REFIT_ROUNDS) for gaussians in mixture.sizes]
    return replace(mixture, sizes=sizes)
