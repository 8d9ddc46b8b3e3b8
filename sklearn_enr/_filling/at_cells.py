"""Fills, bands and draws at some cells, at a cost that follows the observed entries.

A mostly empty panel has far more cells than rows, so it must never become an array. These are the
results of `Filled`, for a fit that uses no neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._enr.model import Model
from .._observations import Entries, Fold, Observations, model_at
from .._typing import Array
from .bands.widths import Widths
from .draws import ONE_DEVIATION, as_deviates, errors_from_bands
from .fillers.low_rank import refitted
from .member import Member


@dataclass(frozen=True)
class FilledCells:
    """One fit on the samples in `data`, at the cells with these `indices`."""

    member: Member
    data: Observations
    dated: bool
    indices: Array

    @cached_property
    def model(self) -> Model:
        """The CP model of these samples."""
        fitted = self.member.model
        structure = fitted.structure_of(self.data, self.dated)
        return fitted.of_samples(fitted.solve(self.data, structure), structure)

    def clip(self, values: Array, indices: Array) -> Array:
        limits = self.model.structure.limits
        return limits.clip_cells(values, indices, self.data, self.model.ordered[0])

    def _low_rank_at(self, indices: Array) -> Array:
        return model_at(self.model.with_scores(), indices.T)

    @property
    def low_rank(self) -> Array:
        return self._low_rank_at(self.indices)

    @cached_property
    def fills(self) -> Array:
        return self.clip(self.low_rank, self.indices)

    def _widths_at(self, indices: Array) -> Widths:
        assert self.member.calibration is not None
        fills = self.clip(self._low_rank_at(indices), indices)
        return Widths.at_cells(
            self.member.model, self.member.calibration, self.model, self.data, indices, fills
        )

    @cached_property
    def widths(self) -> Widths:
        return self._widths_at(self.indices)

    def _simulated_errors(self, rng: np.random.Generator) -> Iterator[Array]:
        """Simulate noise, less how far the model moves if the data get such noise too."""
        entries = self.data.sample(Fold(0, 1))
        at_entries = self._widths_at(entries.indices).at(ONE_DEVIATION)
        at_cells = self.widths.at(ONE_DEVIATION)

        def refitted_to(entries: Entries) -> Array:
            by_mode = [model_at(each, self.indices.T) for each in refitted(self.model, entries)]
            return np.sum(by_mode, axis=0)

        before = refitted_to(entries)
        while True:
            noisy = entries.values + at_entries * rng.standard_normal(len(at_entries))
            change = refitted_to(entries._replace(values=noisy)) - before
            yield (at_cells * rng.standard_normal(len(at_cells)) - change) / self.widths.scales

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """The values of the cells, which must be gaps, in each of some completed copies."""
        limits = self.model.structure.limits
        deviates = as_deviates(self._simulated_errors(rng), count)
        for errors in errors_from_bands(self.widths.at, deviates):
            yield limits.rounded(self.clip(self.fills + errors, self.indices), self.indices)
