"""A root scale, on which skewed variables are nearer to normal."""

from dataclasses import dataclass

import numpy as np

from .._observations import Entries
from .._stored import stored
from .._typing import Array
from .units import along, mean_units, slices_of

_POWERS = np.array([1, 1 / 2, 1 / 4])
# A root is proposed for a variable only if it takes away this much skewness. Of a few hundred
# normal values, chance gives a third of it.
_LEAST_GAIN = 0.5


def _signed_power(values: Array, powers: Array) -> Array:
    """For powers of two from 1/4 to 4, where roots and squares are far quicker than `**`."""
    sizes = np.asarray(abs(values))
    for step in (2, 4):
        for function, chosen in ((np.sqrt, powers <= 1 / step), (np.square, powers >= step)):
            if chosen.any():
                function(sizes, out=sizes, where=chosen)
    return np.copysign(sizes, values, out=sizes)


@stored("root")
@dataclass(frozen=True)
class Root:
    """``shifts + gains * (x - lows) ** powers``, for each slice of `mode` or for all.

    The shifts and gains keep each variable's centre and scale, so a model's units still apply.
    Below `lows` the curve is mirrored.
    """

    mode: int | None
    lows: Array
    powers: Array
    gains: Array
    shifts: Array

    @classmethod
    def of(cls, entries: Entries, mode: int | None, length: int) -> "Root":
        """With the power that leaves each variable the least skewed."""
        slices, lows = slices_of(entries.indices, mode), np.full(length, np.inf)
        np.minimum.at(lows, slices, entries.values)
        lows[np.isinf(lows)] = 0
        counts = np.bincount(slices, minlength=length).clip(1)
        centres, scales, skews = np.empty((3, len(_POWERS), length))
        for row, power in enumerate(_POWERS):
            rooted = entries._replace(values=(entries.values - lows[slices]) ** power)
            _, centres[row], spreads = mean_units(rooted, mode, length)
            scales[row] = np.where(spreads > 0, spreads, 1)
            deviations = (rooted.values - centres[row, slices]) / scales[row, slices]
            second, third = (np.bincount(slices, deviations**k, length) / counts for k in (2, 3))
            skews[row] = abs(third) / np.maximum(second, 1e-100) ** 1.5
        skews[0] -= _LEAST_GAIN
        best = skews.argmin(axis=0), np.arange(length)
        gains = scales[0] / scales[best]
        return cls(mode, lows, _POWERS[best[0]], gains, lows + centres[0] - gains * centres[best])

    @property
    def n_rooted(self) -> int:
        return int(np.count_nonzero(self.powers < 1))

    def _terms(self, values: Array, indices: Array | None) -> list[Array]:
        terms = self.lows, self.powers, self.gains, self.shifts
        if indices is None:
            return [along(term, self.mode, values.ndim) for term in terms]
        return [term[slices_of(indices, self.mode)] for term in terms]

    def forward(self, values: Array, indices: Array | None = None) -> Array:
        """Of a tensor, or of the entries at `indices`."""
        if not self.n_rooted:
            return values
        lows, powers, gains, shifts = self._terms(values, indices)
        return shifts + gains * _signed_power(values - lows, powers)

    def inverse(self, values: Array, indices: Array | None = None) -> Array:
        if not self.n_rooted:
            return values
        lows, powers, gains, shifts = self._terms(values, indices)
        return lows + _signed_power((values - shifts) / gains, 1 / powers)


LINEAR = Root(None, np.zeros(1), np.ones(1), np.ones(1), np.zeros(1))
