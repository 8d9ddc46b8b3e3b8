"""Which modes are ordered: those along which neighbours are alike."""

from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._models.scaling import standardized
from .._observations import Observations, Units
from .._typing import Array
from .._validation.fibres import Fibres, fibre_fold


class Variogram(NamedTuple):
    """Typical differences within a fibre, over that between any two of its entries."""

    near: float
    """Between the closest entries, which are `distance` apart."""
    further: float
    """Between entries about four times as far apart."""
    distance: float
    pairs: int


def _typical(differences: Array) -> float:
    """The mean size, without the largest, where outliers would be."""
    sizes = np.sort(abs(differences))
    sizes = sizes[: len(sizes) - np.count_nonzero(sizes) // 5]
    return float(sizes.mean()) if len(sizes) else np.nan


def variogram(data: Observations, mode: int, units: Units | None) -> Variogram | None:
    """From a sample of fibres, in `units`; None if they hold too little to tell."""
    if data.shape[mode] < tuning.SHORTEST_ORDERED_MODE or not data.count:
        return None
    # Where most fibres hold one entry, it takes more of them to find pairs.
    count = tuning.SMALL_SAMPLE / min(1, data.observed_share * data.extent[mode])
    entries = data.sample(fibre_fold(data, mode, int(min(count, tuning.SAMPLE_SIZE))))
    if units is not None and units.mode != mode:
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
        return None
    closest = distances <= np.sort(distances)[: tuning.CLOSEST_PAIRS][-1]
    distance = float(distances[closest].mean())
    apart, further = map(np.concatenate, zip(*map(pairs, (1, 2, 4)), strict=True))
    further = further[(apart > 3 * distance) & (apart <= 6 * distance)]

    same = codes[1:] == codes[:-1]
    fibres = np.append(0, np.cumsum(~same))
    shuffled = values[np.argsort(fibres + np.random.default_rng(0).random(len(values)))]
    if not (anywhere := _typical(np.diff(shuffled)[same])):
        return None
    near = _typical(differences[closest]) / anywhere
    return Variogram(near, _typical(further) / anywhere, distance, int(closest.sum()))


def is_ordered(found: Variogram | None, length: int, samples: bool = False) -> bool:
    """Whether neighbours are more alike than chance would make them.

    Rows of `samples` must also drift apart step by step, as those sorted by class do not.
    """
    if found is None:
        return False
    chance = tuning.ORDER_SIGNIFICANCE * np.sqrt(1 / length + 2 / found.pairs)
    alike = found.near < min(1 - chance, tuning.ALIKE)
    return alike and (not samples or found.near < tuning.DRIFT * found.further)


def shows_order(data: Observations, units: Units) -> bool:
    """Whether new samples follow on from each other, as those of a series do."""
    return is_ordered(variogram(data, 0, units), data.shape[0])


def smoothness_for(found: Variogram | None, length: int, entries_per_slice: float) -> float:
    """The strength that suits an ordered mode.

    Errors barely depend on it once it is large enough that the penalty falls mostly on the
    differences, since alpha then sets the amount of smoothing. So it needs no trials. It follows
    the ratio of the whole variance to that of one step, and the mode's length.
    """
    if found is not None and is_ordered(found, length):
        # A random walk's squared differences grow in proportion to the distance.
        # None has more variance than its length in steps, so smoother data count as that.
        ratio = min(found.distance / max(found.near**2, 1e-12) - 1, length)
        return tuning.STRENGTH * ratio * (1 + length / tuning.LONG_MODE)
    # With no sign of order, neighbours still help slices that could not be fitted alone.
    return float(length) if entries_per_slice < tuning.ENTRIES_PER_VARIABLE else 0.0
