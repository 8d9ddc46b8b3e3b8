"""A weighted average of mixtures of several sizes: its fills, their variances, and draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...._stored import stored
from ...._threads import run_all, threads_for, working_at_rank
from ...._typing import Array
from ...categories.codes import choose
from ..piles import Pile, heap_up
from ..rows import Rows
from .gaussians import Conditional, Gaussians
from .rows import RowBlock, split_into_blocks


class Prediction(NamedTuple):
    """What is expected in the gaps of some rows."""

    means: Array
    squares: Array
    """The expected squares of the numbers."""


def predict_block(gaussians: Gaussians, block: RowBlock, weights: Array) -> Prediction:
    """Sum the members' predictions by (gap, row), with `weights` by (row, member)."""
    conditional = gaussians.condition(block)
    chances = conditional.responsibilities * weights[:, :, None]
    variances = np.einsum("ii...->i...", conditional.covariances)
    return Prediction(
        means=np.einsum("irmc,rmc->ir", conditional.means, chances),
        squares=np.einsum("irmc,rmc->ir", conditional.means**2 + variances, chances),
    )


def _draw_gaps(conditional: Conditional, components: Array, rng: np.random.Generator) -> Array:
    """Draw by (gap, row) from the first member, with each row from its one of the `components`."""
    rows = np.arange(len(components))
    means = conditional.means[:, rows, 0, components]
    covariances = conditional.covariances[:, :, rows, 0, components]
    roots = np.linalg.cholesky(covariances.T)
    return means + np.einsum("rij,jr->ir", roots, rng.standard_normal(means.shape))


@stored("mixture")
@dataclass(frozen=True)
class Mixture:
    """A model of rows. The `sizes` work on numbers less their `centres`, over their `scales`."""

    centres: Array
    scales: Array
    n_levels: Array
    sizes: list[Gaussians]
    """The mixtures, by rising number of components. The same member of each has one resample."""
    weights: Array
    """The weight of each of the `sizes`."""
    seed: int
    """The seed of the resamples."""
    error_quantiles: Array = field(default_factory=lambda: np.ones(2))
    """The evenly spaced quantiles of the errors on unseen rows, over their standard deviations."""
    piles: Sequence[Pile] = ()

    @property
    def n_members(self) -> int:
        return self.sizes[0].n_members

    def _blocks(self, table: Rows, wanted: Array) -> Iterator[RowBlock]:
        """Return the `wanted` rows that have gaps, standardized."""
        wanted = wanted & np.isnan(table.numbers).any(axis=1)
        standardized = table.standardized(self.centres, self.scales)
        return split_into_blocks(standardized, self.n_levels, wanted)

    def _predict_block(self, block: RowBlock) -> Prediction:
        parts = []
        for gaussians, weight in zip(self.sizes, self.weights, strict=True):
            weights = np.full((1, 1), weight / gaussians.n_members)
            parts += [predict_block(part, block, weights) for _, part in gaussians.batches]
        return Prediction(*np.sum(parts, axis=0))

    def predict(self, table: Rows, wanted: Array) -> tuple[Array, Array]:
        """Return the mean and deviation of each gap in the `wanted` rows, and NaN elsewhere."""
        means = np.full(table.numbers.shape, np.nan)
        variances = means.copy()

        def predict(block: RowBlock) -> None:
            prediction = self._predict_block(block)
            cells = block.rows, block.gaps
            means[cells] = prediction.means
            variances[cells] = np.maximum(prediction.squares - prediction.means**2, 1e-12)

        with working_at_rank(self.sizes[-1].n_components):
            run_all(predict, list(self._blocks(table, wanted)), threads_for(100 * means.size))
        return self.centres + self.scales * means, self.scales * np.sqrt(variances)

    def draw(self, table: Rows, member: int, rng: np.random.Generator) -> Array:
        """Return the numbers with their gaps drawn.

        All rows use one `member`, so that draws from different members differ by the uncertainty of
        the parameters as well.
        """
        numbers = table.numbers.astype(float)
        size_of_row = rng.choice(len(self.sizes), len(numbers), p=self.weights)
        for size, gaussians in enumerate(self.sizes):
            own = gaussians.members(slice(member, member + 1))
            for block in self._blocks(table, size_of_row == size):
                conditional = own.condition(block)
                components = choose(conditional.responsibilities[:, 0], rng)
                drawn = _draw_gaps(conditional, components, rng)
                drawn = self.centres[block.gaps] + self.scales[block.gaps] * drawn
                numbers[block.rows, block.gaps] = drawn
        heap_up(numbers, np.isnan(table.numbers), self.piles)
        return numbers
