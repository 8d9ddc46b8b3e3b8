"""The fill of a gap as a weighted mean of the CP model, the field and plain interpolation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._observations import Units
from .._typing import Array
from .field import Field
from .interpolation import distance_to_observed, interpolate

# Weights differ by the distance to the nearest observation: up to each of these, and beyond.
DISTANCES = np.array([1, 3, 9, 27, np.finfo(np.float32).max])


def along(per_slice: Array, mode: int | None, order: int) -> Array:
    """Shaped to broadcast along `mode`."""
    return per_slice.reshape([-1 if j == mode else 1 for j in range(order)])


def in_units(values: Array, units: Units) -> Array:
    centres, scales = (along(terms, units.mode, values.ndim) for terms in units[1:])
    return (values - centres) / scales


def distance_classes(gaps: Array, modes: list[int]) -> Array:
    """Each cell's place in `DISTANCES`, by its nearest observation along any of `modes`."""
    nearest = np.full(gaps.shape, np.inf, np.float32)
    for mode in modes:
        np.minimum(nearest, distance_to_observed(gaps, mode), out=nearest)
    return sum((nearest > edge for edge in DISTANCES), np.zeros(gaps.shape, np.uint8))


@dataclass(frozen=True)
class Blend:
    """Part of the stored format."""

    field: dict[str, Any]
    """The fields of a `Field`."""
    offset: float
    """The field's mean, in the CP model's units."""
    ordered_modes: list[int]
    """Interpolation runs along the first."""
    weights: Array
    """The field's and interpolation's, a row for each distance class. CP has the rest."""
    local_weight: float
    """Their mean sum over the gaps seen in fit."""

    def alternatives(self, values: Array, where: Any, in_order: bool) -> tuple[Array, Array]:
        """The field and interpolation at some gaps, as two columns, and the gaps' classes.

        `values` are in the CP model's units. Interpolation is NaN in an empty fibre.
        """
        modes = [mode for mode in self.ordered_modes if mode or in_order]
        field = Field(**self.field).fill(values - self.offset, in_order)[where] + self.offset
        line = interpolate(values, modes[0])[where] if modes else np.full(len(field), np.nan)
        return np.stack([field, line], 1), distance_classes(np.isnan(values), modes)[where]

    def mix(self, low_rank: Array, alternatives: Array, classes: Array) -> Array:
        offsets = np.nan_to_num(alternatives - low_rank[:, None])
        return low_rank + np.einsum("ik,ik->i", offsets, self.weights[classes])

    def fill(self, values: Array, low_rank: Array, units: Units, in_order: bool) -> Array:
        """`low_rank`, blended wherever `values` has gaps. Both are in the data's units."""
        gaps = np.isnan(values)
        if not gaps.any():
            return low_rank
        standard = in_units(low_rank, units)[gaps]
        mixed = self.mix(standard, *self.alternatives(in_units(values, units), gaps, in_order))
        scales = np.broadcast_to(along(units.scales, units.mode, gaps.ndim), gaps.shape)
        result = np.array(low_rank, float)
        result[gaps] += (mixed - standard) * scales[gaps]
        return result
