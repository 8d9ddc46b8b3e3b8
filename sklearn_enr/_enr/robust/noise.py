"""Where noise ends and outliers begin, and how large the noise is at each entry."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from ... import _tuning as tuning
from ..._backend import backend_of
from ..._observations import Entries, Units
from ..._stored import stored
from ..._typing import Array, Tensor
from ..units import slices_of

# An entry is flagged beyond this many spreads, which normal noise reaches once in 16,000.
ALARM = 4.0
# The least noise, relative to the data's spread. Less would make new samples hard to solve.
LEAST_NOISE = 1e-3
# Degrees of freedom tried for the noise: the heavy tails of real data, and nearly normal ones.
_FREEDOMS = (2.0, 4.0, 30.0)
# Outliers are at least this many times as wide as the noise, or the two would be one thing.
_APART = 5
# The mixture is fitted to a histogram on these multiples of the median, in this many rounds.
_GRID = np.geomspace(0.03, 1000, 300)
_ROUNDS = 30
# A variable's spread starts from this many entries of the pooled one, since it may have few.
_PRIOR = 5
# No spread is below this share of the typical one, since the quietest noise has the longest tails.
_QUIETEST = 0.7


def common_value(values: Array) -> float:
    """Return a value that many entries hold but not all, such as a dry day's, or else NaN.

    Such entries are predicted so well that any other would be an outlier beside them.
    """
    median = float(np.median(values))
    if tuning.COMMON_VALUE_SHARE <= np.mean(values == median) < 1:
        return median
    return np.nan


def outlier_boundary(residuals: Array) -> float:
    """Return the size beyond which a residual is more likely an outlier than noise.

    EM fits a mixture of Student's t, for the noise, and a wide normal. If that is nowhere the
    likelier, the boundary is where it comes closest.
    """
    sizes = abs(residuals)
    median = float(np.median(sizes))
    if not median:
        return 0.0
    with np.errstate(over="ignore"):
        steps = np.log((sizes / median).clip(_GRID[0], _GRID[-1]) / _GRID[0])
    steps *= (len(_GRID) - 1) / np.log(_GRID[-1] / _GRID[0])
    counts = np.bincount(steps.round().astype(int), minlength=len(_GRID)).astype(float)
    squares = _GRID**2
    freedom = np.array(_FREEDOMS)[:, None]
    peak = np.exp(-betaln(freedom / 2, 0.5)) / np.sqrt(freedom)

    def mean(terms: Array, weights: Array) -> Array:
        return (((weights * terms) @ counts) / (weights @ counts + 1e-100))[:, None]

    # The outliers start as the largest twentieth.
    chance = np.tile(1.0 * (np.cumsum(counts) > 0.95 * len(sizes)), (len(freedom), 1))
    narrow = np.ones_like(freedom)
    for _ in range(_ROUNDS):
        share = ((chance @ counts)[:, None] + 1) / (len(sizes) + 2)
        narrow = mean(squares * (freedom + 1) / (freedom + squares / narrow), 1 - chance)
        narrow = np.maximum(narrow, squares[0])
        wide = np.maximum(mean(squares, chance), _APART**2 * narrow)
        noise = (1 + squares / (freedom * narrow)) ** (-(freedom + 1) / 2)
        noise *= (1 - share) * peak / np.sqrt(narrow)
        outliers = share / np.sqrt(2 * np.pi * wide) * np.exp(-squares / (2 * wide))
        chance = outliers / (noise + outliers)
    best = (np.log(noise + outliers) @ counts).argmax()
    # The first size above the median at which the chance reaches a half, or comes closest to it.
    closeness = np.where(_GRID >= 1, np.minimum(chance[best], 0.5), -1)
    return median * float(_GRID[closeness.argmax()])


@stored("noise spread")
@dataclass(frozen=True)
class NoiseSpread:
    """The noise's standard deviation, ``hypot(constant, slope * fitted)``, in a model's units.

    There is a pair for each slice of `mode`, or one for all.
    """

    mode: int | None
    constants: Array
    slopes: Array
    least: float = 0.0

    @classmethod
    def even(cls, spread: float) -> "NoiseSpread":
        return cls(None, np.full(1, spread), np.zeros(1))

    @classmethod
    def of(cls, entries: Entries, fitted: Array, units: Units) -> "NoiseSpread":
        """Fit the spread by maximum likelihood, to the residuals that are not outliers."""
        scales = units.scales[slices_of(entries.indices, units.mode)]
        with np.errstate(over="ignore"):
            sizes = np.minimum(abs(entries.values - fitted) / scales, 1e100)
        least = LEAST_NOISE * (float(np.median(abs(fitted - np.median(fitted)) / scales)) or 1.0)
        least = min(least, LEAST_NOISE)
        fitted = abs(fitted) / scales
        mode = units.mode or None  # A spread for each sample would not carry over to new ones.
        slices = slices_of(entries.indices, mode)
        length = len(units.scales) if mode else 1
        telling = sizes[entries.values != common_value(entries.values)]
        kept = sizes <= max(outlier_boundary(telling), ALARM * least)
        squares = sizes[kept] ** 2
        fitted = fitted[kept]
        slices = slices[kept]

        def totals(terms: Array) -> Array:
            return np.bincount(slices, terms, length)

        # Each slice tries a slope of zero, and slopes that take over from ever smaller values.
        counts = np.bincount(slices, minlength=length)
        typical = np.maximum(totals(fitted) / np.maximum(counts, 1), least)
        ratios = np.append(0, 2.0 ** np.arange(-3, 4))[:, None] / typical
        variances, costs = np.empty((2, *ratios.shape))
        for row, ratio in enumerate(ratios):
            growth = 1 + (ratio[slices] * fitted) ** 2
            prior = _PRIOR * squares.mean() / (1 + (ratio * typical) ** 2)
            variances[row] = (totals(squares / growth) + prior) / (counts + _PRIOR) + least**2
            costs[row] = counts * np.log(variances[row]) + totals(np.log(growth))
        best = costs.argmin(axis=0), np.arange(length)
        constants = np.sqrt(variances[best])
        slopes = constants * ratios[best]
        # Where most entries are dry or dark, the median would be that of no noise at all.
        spreads = np.hypot(constants[slices], slopes[slices] * fitted)
        usual = max(np.median(spreads), _QUIETEST * spreads.mean())
        return cls(mode, constants, slopes, _QUIETEST * float(usual))

    def at(self, fitted: Tensor, indices: Array | None = None) -> Tensor:
        """Return the spread for a `fitted` tensor, or for its entries at `indices`.

        The fitted values are divided by the model's scales, and still hold the centres.
        """
        backend = backend_of(fitted)
        shape = [-1 if mode == self.mode else 1 for mode in range(fitted.ndim)]
        constants, slopes = (
            backend.send(a.reshape(shape) if indices is None else a[slices_of(indices, self.mode)])
            for a in (self.constants, self.slopes)
        )
        return backend.xp.clip((constants**2 + (slopes * fitted) ** 2) ** 0.5, self.least, np.inf)
