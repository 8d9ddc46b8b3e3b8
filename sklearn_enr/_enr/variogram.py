"""How alike neighbours are along a mode."""

from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._observations import Observations, Units
from .._observations.fibres import Fibres, fibre_fold
from .._typing import Array
from .units import standardized

# A quarter of normal values are nearer to their mean than this many standard deviations.
_NORMAL_QUARTILE = 0.319


class Variogram(NamedTuple):
    """Typical differences within a fibre, over that between any two of its entries."""

    near: float
    """The difference between the closest entries, which are `distance` apart."""
    further: float
    """The difference about four times as far apart. It is measured only if order is suggested."""
    distance: float
    chance: float
    """The standard error of `near` in a mode that has no order."""
    wander: float = 1.0
    """How much the means of long stretches differ at the quiet places, over what noise explains."""

    @property
    def suggests_order(self) -> bool:
        """Whether neighbours are more alike than chance would make them."""
        return self.near < min(1 - tuning.ORDER_SIGNIFICANCE * self.chance, tuning.ALIKE)

    @property
    def drifts(self) -> bool:
        """Whether entries move apart step by step, as those of a table sorted by class do not."""
        return self.near < tuning.DRIFT * self.further

    @property
    def only_jumps(self) -> bool:
        """Whether the entries keep their level between a few jumps, as sorted classes do."""
        # Within each of k classes, ranks differ by a k-th of what they do anywhere.
        like_classes = self.near > 1 / tuning.MOST_CLASSES
        return like_classes and not self.drifts and self.wander < tuning.WANDER


FLAT = Variogram(1.0, 1.0, 1.0, np.inf)


def _typical(differences: Array) -> float:
    """Return the mean size without the largest fifth, where outliers would be."""
    sizes = np.sort(abs(differences))
    sizes = sizes[: len(sizes) - np.count_nonzero(sizes) // 5]
    return float(sizes.mean()) if len(sizes) else np.nan


def _wander(codes: Array, values: Array, steps: Array) -> float:
    """Measure `Variogram.wander` from entries sorted by fibre, and the `steps` between them."""
    side = max(len(values) // len(np.unique(codes)) // tuning.STRETCHES, 1)
    totals = np.append(0, np.cumsum(values))
    changes = totals[2 * side :] - 2 * totals[side:-side] + totals[: -2 * side]
    changes = changes[codes[2 * side - 1 :] == codes[: len(changes)]]
    # Under white noise the changes are normal, with `side` times the variance of one step.
    noise = _NORMAL_QUARTILE * np.sqrt(side * np.mean(steps**2))
    return float(np.quantile(abs(changes), 0.25) / noise) if noise else np.inf


def variogram(
    data: Observations, mode: int, units: Units | None, across_units: bool = False
) -> Variogram:
    """Measure a sample of fibres in `units`, or return `FLAT` if they hold too little to tell.

    The units of `mode` itself are ignored, unless its slices are to be compared `across_units`.
    """
    if data.shape[mode] < tuning.SHORTEST_ORDERED_MODE or not data.count:
        return FLAT
    # Where most fibres hold one entry, it takes more of them to find pairs.
    count = tuning.SMALL_SAMPLE / min(1, data.observed_share * data.extent[mode])
    entries = data.sample(fibre_fold(data, mode, int(min(count, tuning.SAMPLE_SIZE))))
    if units is not None and (units.mode != mode or across_units):
        entries = entries._replace(values=standardized(entries, units))
    codes, positions, values = Fibres.of(entries, data.shape, mode)
    # Ranks keep a few large variables or outliers from deciding.
    _, distinct, ties = np.unique(values, return_inverse=True, return_counts=True)
    values = (np.cumsum(ties) - ties / 2)[distinct]

    def pairs(lag: int) -> tuple[Array, Array]:
        distances = positions[lag:] - positions[:-lag]
        valid = (codes[lag:] == codes[:-lag]) & (distances > 0)
        return distances[valid], (values[lag:] - values[:-lag])[valid]

    distances, differences = pairs(1)
    if not len(distances):
        return FLAT
    closest = distances <= np.sort(distances)[: tuning.CLOSEST_PAIRS][-1]
    distance = float(distances[closest].mean())
    same = codes[1:] == codes[:-1]
    fibres = np.append(0, np.cumsum(~same))
    shuffled = values[np.argsort(fibres + np.random.default_rng(0).random(len(values)))]
    anywhere = _typical(np.diff(shuffled)[same])
    if not anywhere:
        return FLAT
    near = _typical(differences[closest]) / anywhere
    chance = float(np.sqrt(1 / data.shape[mode] + 2 / closest.sum()))
    found = Variogram(near, near, distance, chance)
    if not found.suggests_order:
        return found
    apart, further = map(np.concatenate, zip(*map(pairs, (1, 2, 4)), strict=True))
    further = further[(apart > 3 * distance) & (apart <= 6 * distance)]
    wander = _wander(codes, values, differences)
    return found._replace(further=_typical(further) / anywhere, wander=wander)
