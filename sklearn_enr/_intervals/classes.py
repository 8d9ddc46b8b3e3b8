"""The classes that an entry falls in, by what is observed around it."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from .._typing import Array
from .effects import Term
from .surroundings import Surroundings

# Distances up to each of these. The last class is that of an empty fibre.
DISTANCES = np.array([1, 2, 4, 8, 16, 32, 64, 128, np.finfo(np.float32).max], np.float32)
# The observed share of a fibre, up to each of these, and beyond.
_SHARES = np.array([0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8])
# A sample's misfit is drawn towards the usual one, as if by this many more entries.
_MISFIT_PRIOR = 5.0


def _classes(values: Array, edges: Array) -> Array:
    classes = np.zeros(values.shape, np.uint8)
    for edge in edges:
        classes += values > edge
    return classes


def nearest(around: Surroundings, ordered: Sequence[bool]) -> Array:
    """The steps to the nearest observation, along any of the ordered modes."""
    return reduce(np.minimum, [around.fibres[mode] for mode in np.flatnonzero(ordered)])


def gap_terms(
    around: Surroundings, ordered: Sequence[bool], shape: Sequence[int]
) -> Iterator[Term]:
    """The nearest observation first, if a mode is ordered, and then each fibre."""
    if any(ordered):
        yield Term(_classes(nearest(around, ordered), DISTANCES), len(DISTANCES) + 1, "increasing")
    for mode, found in enumerate(around.fibres):
        if ordered[mode] and sum(ordered) > 1:
            yield Term(_classes(found, DISTANCES), len(DISTANCES) + 1, "increasing")
        elif mode and not ordered[mode]:
            yield Term(_classes(found / shape[mode], _SHARES), len(_SHARES) + 1, "ordinal")


def size_term(predictions: Array, edges: Array) -> Term:
    """By the prediction itself, since large values tend to have large errors."""
    return Term(_classes(predictions, edges), len(edges) + 1, "ordinal")


def misfits(around: Surroundings, usual: float) -> Array:
    """The log of how much larger a sample's residuals are than the `usual` log residual."""
    return (around.log_residuals - usual * around.counts) / (around.counts + _MISFIT_PRIOR)
