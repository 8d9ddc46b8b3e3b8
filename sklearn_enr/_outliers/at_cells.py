"""A robust fit's results at the cells of a mostly empty panel, which must never become an array."""

from functools import cached_property

from .._backend import NUMPY
from .._enr.units import slices_of
from .._filling import Batch
from .._filling.at_cells import FilledCells
from .._typing import Array
from .member import RobustFilled


class RobustCells(RobustFilled):
    """A robust fit with no detectors and no stuck runs, on the `values` at some `cells`.

    All of `RobustFilled` then works entry by entry, once it is told the model at those cells.
    """

    def __init__(self, cells: FilledCells, values: Array) -> None:
        super().__init__(cells.member, Batch(values, NUMPY))
        self.cells = cells

    @cached_property
    def low_rank(self) -> Array:
        return self.cells.low_rank

    @cached_property
    def _scales(self) -> Array:
        units = self.cells.model.units
        return units.scales[slices_of(self.cells.indices, units.mode)]

    @property
    def _spreads(self) -> Array:
        return self.member.spread.at(self.low_rank / self._scales, self.cells.indices)

    def fills_of(self, values: Array) -> Array:
        return self.cells.fills
