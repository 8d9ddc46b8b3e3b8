"""One Gaussian as a filler. It is the floor of every table, and of a few series side by side."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...._backend import find_gaps
from ...._stored import stored
from ...._threads import run_all, threads_for
from ...._typing import Array
from ..base import Filler, FillerInput, Hints, Proposal
from ..blocks import Columns
from ..piles import Pile, find_piles, heap_up
from ..rows import Rows, count_values, rows_of, steps_needed, wanted_rows
from .blocks import block_width, split_columns
from .design import Design
from .em import fit_normal
from .normal import Moments, Normal

GAUSSIAN = "gaussian"

# A fit reads about this many cells of each block, or this many rows for each column.
_MOST_CELLS = 200_000
_ROWS_PER_COLUMN = 25
# These are the rounds of EM that compare two scales, and the fewest of a finished fit.
_ROUGH_STEPS = 2
_FEWEST_STEPS = 6
# More than the fewest are run only for so many nanoseconds.
_MOST_WORK = 1e8
# The Gaussian's errors are measured on this many rows.
_TESTED_ROWS = 1000
# Beside a field, which has its own covariance, a Gaussian is worth this many nanoseconds a step.
_MOST_WORK_BESIDE_A_FIELD = 1e7


@stored("gaussian block")
class BlockNormal(NamedTuple):
    """A model of some `columns` of the design, which fills the first `n_own` of them."""

    columns: Array
    n_own: int
    normal: Normal

    @property
    def own(self) -> Array:
        return self.columns[: self.n_own]


def work_per_step(shape: Sequence[int], gap_share: float) -> float:
    """Estimate the nanoseconds of one pass over a tensor whose last mode has the columns."""
    width = block_width(shape[-1], gap_share)
    n_gaps = width * gap_share
    return math.prod(shape) / width * (1000 + 40 * width + 25 * n_gaps**2 + n_gaps**3 / 3)


def _steps_for(numbers: Array) -> int:
    affordable = _MOST_WORK / work_per_step(numbers.shape, np.isnan(numbers).mean())
    return int(max(min(steps_needed(numbers), affordable), _FEWEST_STEPS))


@stored("gaussian filler")
@dataclass(frozen=True)
class Gaussian(Filler):
    """A model of rows. A row is a sample, or in a panel, the variables of one place at one time."""

    simple_name = "one Gaussian"

    design: Design | None = None
    blocks: Sequence[BlockNormal] = ()
    n_rows: float = 0
    """How many observations a column typically had."""
    spread_factors: Array | None = None
    """Each column's errors on rows that the Gaussian had not seen, over those that it expects."""
    piles: Sequence[Pile] = ()

    @classmethod
    def propose(cls, data: FillerInput, hints: Hints) -> list[Proposal]:
        last = len(data.shape) - 1
        has_columns = last == 1 or data.structure.units.variable_mode == last
        if not has_columns:
            return []
        if not data.is_a_table:
            gap_share = int(find_gaps(data.tensor).sum()) / math.prod(data.shape)
            work = work_per_step(data.shape, gap_share)
            if data.shape[last] == 1 or work > _MOST_WORK_BESIDE_A_FIELD:
                return []
        return [Proposal(GAUSSIAN, [cls()])]

    def rows_to_learn_from(self, data: FillerInput) -> Rows:
        rows = rows_of(data, data.values.ndim - 1).without_empty()
        width = block_width(data.shape[-1], np.isnan(rows.numbers).mean())
        return rows.some(max(_MOST_CELLS // width, _ROWS_PER_COLUMN * width))

    def learn(self, data: FillerInput, rng: np.random.Generator, rounds: int) -> "Gaussian":
        rows = self.rows_to_learn_from(data)
        # Only a first lesson of one round is rough.
        is_rough = rounds == 1 and not self.blocks
        learned = self.fitted_to(rows, is_rough)
        if learned.is_a_model_of(data) and not (is_rough or data.is_a_trial):
            return learned._with_measured_errors(rows, rng)
        return learned

    def fitted_to(self, rows: Rows, is_rough: bool = False) -> "Gaussian":
        """Fit the distribution to the `rows`, in the design and the blocks that it has, if any."""
        design = self.design or Design.of(rows)
        values = design.columns(rows)
        n_indicators = values.shape[1] - design.n_numbers
        layout = [Columns(block.columns, block.n_own) for block in self.blocks]
        n_steps = _ROUGH_STEPS if is_rough else _steps_for(rows.numbers)

        def fit_block(columns: Columns) -> BlockNormal:
            normal = fit_normal(values[:, columns.read], len(columns.read) - n_indicators, n_steps)
            return BlockNormal(*columns, normal)

        layout = layout or split_columns(values, design.n_numbers)
        blocks = run_all(fit_block, layout, threads_for(100 * values.size))
        n_rows = float(np.median(count_values(rows.numbers)))
        return Gaussian(design, blocks, max(n_rows, 1))

    def _with_measured_errors(self, rows: Rows, rng: np.random.Generator) -> "Gaussian":
        """Compare the observed cells of the `rows` with what it would draw in their place."""
        assert self.design is not None
        tested = rows.some(_TESTED_ROWS)
        values = self.design.columns(tested)
        means, variances = self.leave_one_out(values, n_fitted=len(rows.numbers))
        squares = np.nansum((values[:, : self.design.n_numbers] - means) ** 2, axis=0)
        # Those errors include the parameters', and so will the draws.
        shifts = self._resampled(rng).leave_one_out(values).means - self.leave_one_out(values).means
        variances += shifts**2
        factors = np.sqrt((squares + 1e-9) / (np.nansum(variances, axis=0) + 1e-9))

        def draw(seen: Array, columns: Array) -> Array:
            spreads = factors[columns] * np.sqrt(variances[seen, columns])
            return rng.normal(means[seen, columns], spreads)

        piles = find_piles(values[:, : self.design.n_numbers], draw)
        return replace(self, spread_factors=factors, piles=piles)

    def _resampled(self, rng: np.random.Generator) -> "Gaussian":
        blocks = [
            block._replace(normal=block.normal.resampled(self.n_rows, rng)) for block in self.blocks
        ]
        return replace(self, blocks=blocks)

    @property
    def unexplained(self) -> Array:
        """The share of each column's variance that all the others leave."""
        shares = [1 / block.normal.precision.diagonal()[: block.n_own] for block in self.blocks]
        return np.concatenate(shares)

    def moments(self) -> tuple[Array, Array] | None:
        """Return the means and the covariance of the numbers, if one block has them all."""
        assert self.design is not None
        if len(self.blocks) > 1:
            return None
        normal = self.blocks[0].normal
        numbers = slice(self.design.n_numbers)
        covariance = np.linalg.inv(normal.precision)[numbers, numbers]
        scales = self.design.scales
        means = self.design.centres + scales * normal.means[numbers]
        return means, np.outer(scales, scales) * covariance

    def _by_block(self, values: Array, moments: Callable[[Normal, Array], Moments]) -> Moments:
        """Gather the `moments` that each block gives for its own columns."""
        assert self.design is not None
        shape = len(values), self.design.n_numbers
        result = Moments(np.empty(shape), np.empty(shape))

        def gather(block: BlockNormal) -> None:
            means, variances = moments(block.normal, values[:, block.columns])
            result.means[:, block.own] = means[:, : block.n_own]
            result.variances[:, block.own] = variances[:, : block.n_own]

        run_all(gather, self.blocks, threads_for(100 * values.size))
        return result

    def predict(self, values: Array) -> Moments:
        """Return the moments of the numbers, given the observed `values` of the design."""
        return self._by_block(values, Normal.predict)

    def leave_one_out(self, values: Array, n_fitted: int | None = None) -> Moments:
        """Return the moments of each observed number, given the rest of its row.

        If these are among the `n_fitted` rows that it learned from, each is taken out of the means.
        """
        return self._by_block(values, lambda normal, own: normal.leave_one_out(own, n_fitted))

    def _at_gaps(self, data: FillerInput) -> Moments:
        """Return tensors of the moments in the rows that have wanted gaps, and NaN elsewhere."""
        assert self.design is not None
        rows = rows_of(data, data.values.ndim - 1)
        wanted = wanted_rows(data, rows.numbers)
        means = np.full(rows.numbers.shape, np.nan)
        variances = np.full(rows.numbers.shape, np.nan)
        found = self.predict(self.design.columns(rows.take(wanted)))
        means[wanted] = self.design.centres + self.design.scales * found.means
        variances[wanted] = self.design.scales**2 * found.variances
        return Moments(means.reshape(data.values.shape), variances.reshape(data.values.shape))

    def fill(self, data: FillerInput, rough: bool = False) -> Array:
        return data.once(self._at_gaps).means

    def is_a_model_of(self, data: FillerInput) -> bool:
        return data.is_a_table

    def spread(self, data: FillerInput) -> Array:
        return self.spread_factors * np.sqrt(data.once(self._at_gaps).variances)

    def completions(self, data: FillerInput, rng: np.random.Generator) -> Iterator[Array]:
        assert self.design is not None and self.spread_factors is not None
        given = self.design.columns(rows_of(data, 1))
        while True:
            values = given.copy()
            # Each block reads the draws of those before it, so the blocks go together.
            for block, resampled in zip(self.blocks, self._resampled(rng).blocks, strict=True):
                known = values[:, block.columns]
                means = block.normal.predict(known).means[:, : block.n_own]
                drawn = resampled.normal.draw(known, rng)[:, : block.n_own]
                values[:, block.own] = means + self.spread_factors[block.own] * (drawn - means)
            heap_up(values, np.isnan(given), self.piles)
            yield self.design.centres + self.design.scales * values[:, : self.design.n_numbers]

    def adapt(self, mode: int, data: FillerInput | None) -> "Gaussian | None":
        if data is None:
            return None
        if mode < data.values.ndim - 1:
            return self
        n_columns = data.values.shape[-1]
        if data.values.size < 2 * n_columns**2:
            # So few rows tell less than the CP model has kept of the old columns.
            return None
        return Gaussian().learn(data, np.random.default_rng(0), rounds=3)

    @property
    def uses_categories(self) -> bool:
        return self.design is not None and len(self.design.levels) > 0

    def describe(self) -> str:
        return "one Gaussian"
