"""A root or log scale, on which skewed variables are nearer to normal."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend import backend_of, beside
from .._enr.units import along, mean_units, slices_of
from .._observations import Entries
from .._stored import stored
from .._typing import Array, Tensor
from .adapting import carried

# A power of zero stands for the logarithm.
_POWERS = np.array([1, 1 / 2, 1 / 4, 0])
# A root is proposed for a variable only if it takes away this much skewness. Of a few hundred
# normal values, chance gives a third of it.
_LEAST_GAIN = 0.5
# A logarithm is proposed only for positive values that span this ratio.
_WIDE_RANGE = 100
_LARGEST_LOG = 60


def _where(chosen: Array, changed: Tensor, others: Tensor) -> Tensor:
    """Return `changed` in the `chosen` slices, and `others` elsewhere."""
    if chosen.all():
        return changed
    return backend_of(others).xp.where(beside(chosen, others), changed, others)


def _bend(excess: Tensor, powers: Array, lows: Array) -> Tensor:
    """Evaluate the curve at these distances above `lows`. Roots are far quicker than `**`."""
    xp = backend_of(excess).xp
    sizes = abs(excess)
    for step in (2, 4):
        rooted = (powers > 0) & (powers <= 1 / step)
        if rooted.any():
            sizes = _where(rooted, xp.sqrt(sizes), sizes)
    if (powers == 0).any():
        logs = xp.log1p(sizes / beside(np.where(powers == 0, lows, 1), sizes))
        sizes = _where(powers == 0, logs, sizes)
    return xp.copysign(sizes, excess)


def _unbend(heights: Tensor, powers: Array, lows: Array) -> Tensor:
    """Undo `_bend`."""
    xp = backend_of(heights).xp
    sizes = abs(heights)
    for step in (2, 4):
        rooted = (powers > 0) & (powers <= 1 / step)
        if rooted.any():
            # Only the squares that are not kept can overflow.
            with np.errstate(over="ignore"):
                sizes = _where(rooted, sizes * sizes, sizes)
    if (powers == 0).any():
        ratios = xp.expm1(sizes.clip(None, _LARGEST_LOG))
        sizes = _where(powers == 0, beside(np.where(powers == 0, lows, 1), sizes) * ratios, sizes)
    return xp.copysign(sizes, heights)


@stored("root")
@dataclass(frozen=True)
class Root:
    """The curve ``shifts + gains * (x - lows) ** powers``, for each slice of `mode` or for all.

    With a power of zero the curve is ``log(x / lows)``. Below `lows` it is mirrored. The shifts and
    gains keep each variable's centre and scale, so a model's units still apply.
    """

    mode: int | None
    lows: Array
    powers: Array
    gains: Array
    shifts: Array

    @classmethod
    def of(cls, entries: Entries, mode: int | None, length: int) -> "Root":
        """Choose the power that leaves each variable the least skewed."""
        slices = slices_of(entries.indices, mode)
        lows = np.full(length, np.inf)
        highs = np.full(length, -np.inf)
        np.minimum.at(lows, slices, entries.values)
        np.maximum.at(highs, slices, entries.values)
        lows[np.isinf(lows)] = 0
        takes_a_log = (lows > 0) & (highs / _WIDE_RANGE > lows)
        counts = np.bincount(slices, minlength=length).clip(1)
        excess = entries.values - lows[slices]

        centres, scales, skews = np.empty((3, len(_POWERS), length))
        for row, power in enumerate(_POWERS):
            bent = _bend(excess, np.array(power), np.where(takes_a_log, lows, np.inf)[slices])
            _, centres[row], spreads = mean_units(entries._replace(values=bent), mode, length)
            scales[row] = np.where(spreads > 0, spreads, 1)
            deviations = (bent - centres[row, slices]) / scales[row, slices]
            squares = deviations**2
            second = np.bincount(slices, squares, length) / counts
            third = np.bincount(slices, squares * deviations, length) / counts
            skews[row] = abs(third) / np.maximum(second, 1e-100) ** 1.5
        skews[0] -= _LEAST_GAIN
        skews[-1, ~takes_a_log] = np.inf

        best = skews.argmin(axis=0), np.arange(length)
        gains = scales[0] / scales[best]
        return cls(mode, lows, _POWERS[best[0]], gains, lows + centres[0] - gains * centres[best])

    @property
    def n_rooted(self) -> int:
        return int(np.count_nonzero(self.powers < 1))

    def for_slices(self, positions: Array) -> Self:
        """Return the scale for the slices at these `positions`. A new one gets a linear scale."""
        return replace(
            self,
            lows=carried(self.lows, positions, 0),
            powers=carried(self.powers, positions, 1),
            gains=carried(self.gains, positions, 1),
            shifts=carried(self.shifts, positions, 0),
        )

    def straightened(self, mode: int | None, slices: Array) -> "Root":
        """Return this scale, made linear in the marked `slices` of `mode`."""
        if not self.n_rooted:
            return self
        return Root(
            mode,
            lows=np.where(slices, 0, self.lows),
            powers=np.where(slices, 1, self.powers),
            gains=np.where(slices, 1, self.gains),
            shifts=np.where(slices, 0, self.shifts),
        )

    def _terms(self, values: Tensor, indices: Array | None) -> list[Array]:
        terms = self.lows, self.powers, self.gains, self.shifts
        if indices is None:
            return [along(term, self.mode, values.ndim) for term in terms]
        return [term[slices_of(indices, self.mode)] for term in terms]

    def forward(self, values: Tensor, indices: Array | None = None) -> Tensor:
        """Put a tensor, or the entries at `indices`, on this scale."""
        if not self.n_rooted:
            return values
        lows, powers, gains, shifts = self._terms(values, indices)
        heights = _bend(values - beside(lows, values), powers, lows)
        return beside(shifts, values) + beside(gains, values) * heights

    def inverse(self, values: Tensor, indices: Array | None = None) -> Tensor:
        if not self.n_rooted:
            return values
        lows, powers, gains, shifts = self._terms(values, indices)
        heights = (values - beside(shifts, values)) / beside(gains, values)
        return beside(lows, values) + _unbend(heights, powers, lows)


LINEAR = Root(None, np.zeros(1), np.ones(1), np.ones(1), np.zeros(1))
