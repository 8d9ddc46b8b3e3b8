"""What a scale does to the fills, bands and draws of the variables that have it.

A root or log scale is a curve under which the fillers work: see `root.py`. Any other scale has its
say once the fillers have had theirs.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from ..._enr.units import along
from ..._typing import Array
from ..adapting import Moved, carried

if TYPE_CHECKING:
    from ..blend import Blend
    from ..member import Filled


@dataclass(frozen=True)
class Scale:
    """A subclass is a `stored` dataclass. Tensors are on the host, and only their gaps matter."""

    name: ClassVar[str]
    """The word for it in `power_transform`."""
    title: ClassVar[str]
    """The words for it in `summary`."""
    wraps: ClassVar[bool] = False
    """Whether values go round, so that no bound applies to a band."""
    replaces_root: ClassVar[bool] = True
    """Whether errors are measured in the data's units, even if the fillers work on a root."""

    mode: int | None
    sizes: Array
    """A number for each slice of `mode`, or one for all. It is zero for those on other scales."""

    def cells(self, order: int) -> Array:
        """Mark the variables that have this scale, in a mask that broadcasts against a tensor."""
        return along(self.sizes != 0, self.mode, order)

    def only(self, variables: Array) -> Self:
        """Return the scale for those of its variables that are marked."""
        return replace(self, sizes=np.where(variables, self.sizes, 0))

    def adapt(self, moved: Moved) -> Self:
        """Return the scale for a batch with other slices. A new variable does not have it."""
        if self.mode is None or self.mode not in moved.slices:
            return self
        return replace(self, sizes=carried(self.sizes, moved.slices[self.mode], 0))

    def map_blends(self, function: Callable[["Blend"], "Blend"]) -> Self:
        """Apply `function` to any blends that the scale has of its own."""
        return self

    def refill(self, fills: Array, filled: "Filled") -> Array:
        """Improve the `fills` that the blend has made for the batch of `filled`."""
        return fills

    def to_means(self, centres: Array) -> Array:
        """Return the fills, given the values on which the bands and the draws are centred."""
        return centres

    def constrain(self, tensor: Array, filled: "Filled") -> Array:
        """Return the fills or draws that are possible on this scale, and nearest to `tensor`."""
        return tensor

    def half_widths(self, widths: Array, coverage: float, filled: "Filled") -> Array:
        """Correct the half-widths that the validation errors give to the bands."""
        return widths

    def constrain_band(self, lower: Array, upper: Array, filled: "Filled") -> tuple[Array, Array]:
        """Take out of a band what is impossible on this scale."""
        return lower, upper

    def beside(self, values: Array, reference: Array, indices: Array | None = None) -> Array:
        """Rewrite a tensor, or the entries at `indices`, so that `reference` can be subtracted."""
        return values


def wrapping_cells(scales: Iterable[Scale], order: int) -> Array:
    """Mark the variables whose values go round, in a mask that broadcasts against a tensor."""
    cells = np.zeros([1] * order, bool)
    for scale in scales:
        if scale.wraps:
            cells = cells | scale.cells(order)
    return cells
