"""The classes that an entry falls in, by what is observed around it."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from ..._typing import Array
from .surroundings import Surroundings

# Depths up to each of these. The last class is that of an empty fibre.
_DEPTHS = np.array([1, 2, 4, 8, 16, 32, 64, 128, np.finfo(np.float32).max], np.float32)
# The observed share of a fibre, up to each of these, and beyond.
_SHARES = np.array([0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8])
# A sample's misfit is drawn towards the usual one, as if by this many more entries.
_MISFIT_PRIOR = 5.0
N_KINDS = 3


class Term(NamedTuple):
    """A class below `length` for each error."""

    classes: Array
    length: int
    prior: Literal["exchangeable", "ordinal", "increasing"]


def _classes(values: Array, edges: Array) -> Array:
    classes = np.zeros(values.shape, np.uint8)
    for edge in edges:
        classes += values > edge
    return classes


def least_depth(around: Surroundings, ordered: Sequence[bool]) -> Array:
    """Return the depth along whichever ordered mode has the nearest observations."""
    return reduce(np.minimum, [around.fibres[mode] for mode in np.flatnonzero(ordered)])


def gap_terms(
    around: Surroundings, ordered: Sequence[bool], shape: Sequence[int]
) -> Iterator[Term]:
    """Yield a term for the least depth, if a mode is ordered, and then one for each fibre."""
    if any(ordered):
        yield Term(_classes(least_depth(around, ordered), _DEPTHS), len(_DEPTHS) + 1, "increasing")
    for mode, found in enumerate(around.fibres):
        if ordered[mode] and sum(ordered) > 1:
            yield Term(_classes(found, _DEPTHS), len(_DEPTHS) + 1, "increasing")
        elif mode and not ordered[mode]:
            yield Term(_classes(found / shape[mode], _SHARES), len(_SHARES) + 1, "ordinal")


def gap_kinds(around: Surroundings, ordered: Sequence[bool]) -> Array:
    """Return 0 by an observation or with no order, 1 deeper in a gap, and 2 in an empty fibre."""
    kinds = np.array(least_depth(around, ordered) > 2 if any(ordered) else 0, np.uint8)
    for mode, found in enumerate(around.fibres):
        if mode or ordered[mode]:
            kinds = np.where(found == (np.inf if ordered[mode] else 0), np.uint8(2), kinds)
    return kinds


def size_term(predictions: Array, edges: Array) -> Term:
    """Class errors by the prediction itself, since large values tend to have large errors."""
    return Term(_classes(predictions, edges), len(edges) + 1, "ordinal")


def misfits(around: Surroundings, usual: float) -> Array:
    """Return the log of how much larger a sample's residuals are than the `usual` log residual."""
    return (around.log_residuals - usual * around.counts) / (around.counts + _MISFIT_PRIOR)
