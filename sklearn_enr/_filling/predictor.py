"""The mean of some fits. A single fit is an ensemble of one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from .._observations import Entries, Observations
from .._stored import stored
from .._typing import Array, Tensor
from .adapting import Moved
from .at_cells import FilledCells
from .bands.calibration import check_coverage
from .batch import Batch
from .draws import draw_completions
from .member import Member
from .placement import Placement
from .scales.base import Scale, wrapping_cells


def mean(terms: Iterable[Tensor]) -> Tensor:
    """A running mean. It is exact wherever the terms agree, as they do on observed values."""
    terms = iter(terms)
    result = next(terms)
    for count, term in enumerate(terms, start=2):
        result = result + (term - result) / count
    return result


@stored("predictor")
@dataclass(frozen=True)
class Predictor:
    """The mean of an ensemble's `members`, and bands around it."""

    members: tuple[Member, ...]
    narrowing: float = 1.0
    """The errors of the mean, over those of one member."""

    @property
    def uses_neighbours(self) -> bool:
        return any(member.uses_neighbours for member in self.members)

    @property
    def _calibrated(self) -> list[Member]:
        """The members that have validation errors. Only they bear on bands and draws."""
        return [member for member in self.members if member.calibration is not None]

    def check_coverage(self, coverage: float, remedy: str) -> None:
        counts = [each.calibration.count for each in self.members if each.calibration is not None]
        if not counts:
            raise ValueError(
                "Intervals and draws come from the errors on validation entries, and this fit has "
                f"none. {remedy}"
            )
        check_coverage(coverage, sum(counts))

    def widened(self, factor: float) -> "Predictor":
        """Return this fit with its bands and the spread of its draws times a `factor`."""
        return replace(self, members=tuple(member.widened(factor) for member in self.members))

    def adapt(self, moved: Moved, entries: Entries, batch: Batch | None) -> "Predictor":
        members = tuple(member.adapt(moved, entries, batch) for member in self.members)
        return replace(self, members=members)

    def output(self, name: str, batch: Batch) -> Tensor:
        if len(self.members) == 1 or not self._scales or name not in ("completed", "fills"):
            return mean(member.fill(batch).output(name) for member in self.members)
        owner = batch.owner
        filled = self.members[0].fill(batch)
        first = owner.fetch(filled.output(name))
        others = (owner.fetch(member.fill(batch).output(name)) for member in self.members[1:])
        result = mean(chain([first], (self._beside(each, first) for each in others)))
        return batch.like_values(owner.send(filled.on_scales(self._scales, result)))

    @property
    def _scales(self) -> list[Scale]:
        """The scales of all the members. The mean keeps any that one of them has found."""
        return [scale for member in self.members for scale in member.scales]

    def _beside(self, tensor: Array, reference: Array) -> Array:
        """Rewrite a member's result so that it can be averaged with the `reference`."""
        for scale in self._scales:
            tensor = scale.beside(tensor, reference)
        return tensor

    def output_at_cells(
        self, name: str, data: Observations, dated: bool, indices: Array, values: Array
    ) -> Array:
        """Return an output at the cells that hold these `values`, from the CP models alone."""
        cells = (FilledCells(member, data, dated, indices) for member in self.members)
        return mean(each.member.output_at_cells(name, each, values) for each in cells)

    def bands_at_cells(
        self, coverage: float, data: Observations, dated: bool, indices: Array
    ) -> tuple[Array, Array]:
        """`bands` at some cells, for fits that use no neighbours."""
        members = [FilledCells(member, data, dated, indices) for member in self.members]
        centre = mean(cells.fills for cells in members)
        validated = [cells for cells in members if cells.member.calibration is not None]
        width = mean(cells.widths.at(coverage) for cells in validated) * self.narrowing
        lower = members[0].clip(centre - width, indices)
        upper = members[0].clip(centre + width, indices)
        return np.minimum(lower, centre), np.maximum(upper, centre)

    def _turns(self, count: int) -> Iterator[tuple[Member, range]]:
        """Which of `count` draws each member makes."""
        members = self._calibrated[:count]
        for first, member in enumerate(members):
            yield member, range(first, count, len(members))

    def draws_at_cells(
        self, count: int, rng: np.random.Generator, data: Observations, dated: bool, indices: Array
    ) -> Array:
        """A row of `draws` at some gaps for each copy, for fits that use no neighbours."""
        result = np.empty((count, len(indices)))
        for member, turns in self._turns(count):
            result[turns] = list(FilledCells(member, data, dated, indices).draws(len(turns), rng))
        return result

    def bands(self, name: str, coverage: float, batch: Batch) -> Array:
        """Each sample's lower and upper bounds on an output, stacked on axis 1."""
        centre = below = above = np.zeros(())
        in_order = True
        for count, member in enumerate(self.members, start=1):
            filled = member.fill(batch)
            band = filled.band(name, coverage)
            if count == 1:
                reference = band.centre
            centre = centre + (self._beside(band.centre, reference) - centre) / count
            below = below + band.below
            above = above + band.above
            in_order &= filled.structure.ordered[0]

        values = batch.on_host
        limits = self.members[0].model.structure.limits
        share = self.narrowing / len(self._calibrated)
        if len(self.members) > 1:
            centre = filled.on_scales(self._scales, centre)
        lower = centre - below * share
        upper = centre + above * share
        for scale in self._scales:
            lower, upper = scale.constrain_band(lower, upper, filled)
        # A band that crosses north runs past the end of the dial, so that it stays in order.
        wraps = wrapping_cells(self._scales, values.ndim)
        lower = np.where(wraps, lower, limits.clip(lower, values, in_order))
        upper = np.where(wraps, upper, limits.clip(upper, values, in_order))
        # Members may have found other limits than the first, and their mean must stay inside.
        bounds = np.stack([np.minimum(lower, centre), np.maximum(upper, centre)], axis=1)
        if name == "completed":
            np.copyto(bounds, values[:, None], where=~np.isnan(values)[:, None])
        return bounds

    def draws(self, count: int, rng: np.random.Generator, batch: Batch) -> Array:
        """Completed copies of each sample, stacked on axis 1. The members take turns."""
        result = np.empty((len(batch.values), count, *batch.values.shape[1:]))
        for member, turns in self._turns(count):
            completions = draw_completions(member.fill(batch), len(turns), rng)
            for turn, completed in zip(turns, completions, strict=True):
                result[:, turn] = completed
        return result

    def at_keys(self, keys: Sequence[Placement]) -> Array:
        return mean(member.at_keys(keys) for member in self.members)

    def band_at_keys(self, side: int, coverage: float, keys: Sequence[Placement]) -> Array:
        """The lower or the upper bound, for `side` -1 or 1."""
        centre = self.at_keys(keys)
        width = mean(member.width_at_keys(coverage, centre, keys) for member in self._calibrated)
        bound = centre + side * self.narrowing * width
        bound = self.members[0].clip_at_keys(bound, keys)
        if side < 0:
            return np.minimum(bound, centre)
        return np.maximum(bound, centre)
