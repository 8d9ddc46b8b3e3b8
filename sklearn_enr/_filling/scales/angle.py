"""The scale of a direction, on which the two ends of the range are the same.

The mean of 350 and 10 degrees is not 180. So the fillers work on an angle's cosine and then on its
sine, and the fill is the direction of the two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..._backend import backend_of
from ..._enr.units import along, slices_of
from ..._stored import stored
from ..._typing import Array, Tensor
from ..adapting import Moved, carried
from ..blend import Blend, at_gaps, fill_gaps
from ..fillers import CP
from ..root import Root
from .base import Scale

if TYPE_CHECKING:
    from ..member import Filled


@stored("projection")
@dataclass(frozen=True, kw_only=True)
class Projection(Root):
    """``shifts + gains * cos(angle - phase)`` for the angles. Other variables stay as they are."""

    turns: Array
    """The size of a full turn, or zero for a variable that is no angle."""
    phase: float

    def forward(self, values: Tensor, indices: Array | None = None) -> Tensor:
        backend = backend_of(values)
        values = backend.fetch(values)
        _, _, gains, shifts = self._terms(values, indices)
        if indices is None:
            turns = along(self.turns, self.mode, values.ndim)
        else:
            turns = self.turns[slices_of(indices, self.mode)]
        radians = 2 * np.pi * values / np.where(turns, turns, np.inf)
        return backend.send(np.where(turns, shifts + gains * np.cos(radians - self.phase), values))

    def for_slices(self, positions: Array) -> "Projection":
        return replace(super().for_slices(positions), turns=carried(self.turns, positions, 0))


def _projections(blend: Blend, filled: "Filled", gaps: Array) -> Array:
    """Return the cosine or the sine that a blend gives each of the `gaps`."""
    projection = blend.root
    data = filled.filler_input_on(projection)
    by_filler = fill_gaps(blend.fillers, data)
    standardized = data.backend.fetch(by_filler[CP] + blend.correct_gaps(data, by_filler))
    mode, centres, scales = filled.structure.units
    values = standardized * at_gaps(scales, mode, gaps) + at_gaps(centres, mode, gaps)
    shifts = at_gaps(projection.shifts, projection.mode, gaps)
    return (values - shifts) / at_gaps(projection.gains, projection.mode, gaps)


@stored("angle")
@dataclass(frozen=True)
class Angle(Scale):
    """The `sizes` are those of a full turn."""

    name = "angle"
    title = "an angle"
    wraps = True

    starts: Array
    """The low end of each variable's dial."""
    blends: tuple[Blend, ...]
    """One blend fills the cosines, and the other the sines. Their scales are `Projection`s."""

    @property
    def _turns(self) -> Array:
        """The `sizes`, with a number that is safe to divide by for the other variables."""
        return np.where(self.sizes, self.sizes, 1)

    def adapt(self, moved: Moved) -> "Angle":
        if self.mode is None or self.mode not in moved.slices:
            return self
        starts = carried(self.starts, moved.slices[self.mode], 0)
        return replace(super().adapt(moved), starts=starts)

    def map_blends(self, function: Callable[[Blend], Blend]) -> "Angle":
        return replace(self, blends=tuple(map(function, self.blends)))

    def refill(self, fills: Array, filled: "Filled") -> Array:
        gaps = np.isnan(filled.member.model.known(filled.batch.on_host))
        cosines, sines = (_projections(blend, filled, gaps) for blend in self.blends)
        turns = at_gaps(self.sizes, self.mode, gaps)
        directions = np.arctan2(sines, cosines) / (2 * np.pi) * turns
        result = np.array(fills, float)
        result[gaps] = np.where(turns, directions, fills[gaps])
        return result

    def constrain(self, tensor: Array, filled: "Filled") -> Array:
        starts = along(self.starts, self.mode, tensor.ndim)
        turns = along(self._turns, self.mode, tensor.ndim)
        wrapped = starts + (tensor - starts) % turns
        return np.where(self.cells(tensor.ndim) & np.isnan(filled.batch.on_host), wrapped, tensor)

    def constrain_band(self, lower: Array, upper: Array, filled: "Filled") -> tuple[Array, Array]:
        excess = upper - lower - along(self.sizes, self.mode, lower.ndim)
        excess = np.where(self.cells(lower.ndim), excess.clip(0), 0)
        return lower + excess / 2, upper - excess / 2

    def beside(self, values: Array, reference: Array, indices: Array | None = None) -> Array:
        if indices is None:
            sizes = along(self.sizes, self.mode, values.ndim)
        else:
            sizes = self.sizes[slices_of(indices, self.mode)]
        return values - sizes * np.round((values - reference) / np.where(sizes, sizes, np.inf))
