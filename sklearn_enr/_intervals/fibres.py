"""Whether the gaps are scattered entries or whole fibres."""

import numpy as np

from .._observations import Fold, Observations
from .._typing import Array

_MOST_ENTRIES = 20_000
MOSTLY_FIBRES = 0.6

Kind = tuple[int, ...]
"""() for scattered entries, or (mode,) for whole fibres along that mode."""


def fibre_labels(indices: Array, along: Kind) -> Array:
    """Consecutive integers, equal for entries that differ only in the modes `along`."""
    labels = np.zeros(len(indices), np.int64)
    for mode in range(indices.shape[1]):
        if mode not in along and len(indices):
            codes = labels * (int(indices[:, mode].max()) + 1) + indices[:, mode]
            labels = np.unique(codes, return_inverse=True)[1]
    return labels


def fibre_gaps(data: Observations, seed: int) -> tuple[Kind, float]:
    """The mode along which whole fibres are missing, and their share of the gaps beyond chance.

    Wholly missing slices do not count, since no choice of model helps to fill them.
    """
    lengths, observed = data.extent, data.observed_share
    best: tuple[Kind, float] = (), 0.0
    if observed > 0.99 or sum(length > 1 for length in lengths) < 3:
        return best
    for mode, length in enumerate(lengths):
        if length <= 2:
            continue
        sample = data.sample(Fold(seed, min(1, _MOST_ENTRIES / data.count), along=(mode,)))
        if len(sample.values):
            per_fibre = len(sample.values) / (fibre_labels(sample.indices, (mode,)).max() + 1)
            by_chance = observed * length / -np.expm1(length * np.log1p(-observed))
            if per_fibre > by_chance:
                # What is missing from the fibres that remain counts as scattered.
                share = 1 - (length - per_fibre) / (length - by_chance)
                if share > best[1]:
                    best = (mode,), min(float(share), 1.0)
    return best


def main_kind(data: Observations, seed: int) -> Kind:
    """The kind of gap that a model of these data should be chosen for."""
    along, share = fibre_gaps(data, seed)
    return along if share > MOSTLY_FIBRES else ()
