"""What no sample of a fit observed, so that a fill there would be invented."""

from typing import NamedTuple

import numpy as np

from .. import _tuning as tuning
from .._backend import backend_of, find_gaps
from .._enr.model import Model
from .._enr.units import along, median_units
from .._observations import Observations
from .._typing import Array, Tensor

# Land takes up at least this share of a map.
_LEAST_LAND = 0.01
# A slice is like the typical one if its level is within so many spreads of that one's, and its
# spread within this factor. Slices are of one kind if this share of them are so.
_LIKE_LEVEL = 3
_LIKE_SPREAD = 5
_LIKE_SHARE = 0.75
_SAMPLED_PER_SLICE = 200


def _outages(unobserved: Array) -> Array:
    """Mark the wholly empty slices that lie between observed ones.

    In stations x days x hours, those are the days on which the whole network was down.
    """
    outages = np.zeros(unobserved.shape, bool)
    for axis in range(unobserved.ndim):
        others = tuple(other for other in range(unobserved.ndim) if other != axis)
        is_seen = ~unobserved.all(axis=others, keepdims=True)
        seen_before = np.logical_or.accumulate(is_seen, axis)
        seen_after = np.flip(np.logical_or.accumulate(np.flip(is_seen, axis), axis), axis)
        outages |= ~is_seen & seen_before & seen_after
    return outages


def find_land(values: Tensor, observed_elsewhere: Array | bool = False) -> Array | None:
    """Return True where none of some maps has an observation, unless chance explains that."""
    fetch = backend_of(values).fetch
    gaps = find_gaps(values)
    land = fetch(gaps.all(0)) & np.logical_not(observed_elsewhere)
    land &= ~_outages(land)
    by_chance = np.prod(fetch(gaps.reshape(len(gaps), -1).sum(1)) / land.size)
    return land if land.mean() > 2 * by_chance + _LEAST_LAND else None


def find_empty_variables(model: Model, data: Observations) -> Array | None:
    """Return True for each variable with no reading, unless the others are all of one kind.

    A dead station is probably like the other stations. Height and weight say nothing of glucose.
    """
    mode = model.units.variable_mode
    if mode is None or not model.unseen or not len(model.unseen[mode]):
        return None
    length = data.shape[mode]
    entries = data.some(max(tuning.SAMPLE_SIZE, _SAMPLED_PER_SLICE * length))
    _, centres, spreads = median_units(entries, mode, length)
    centres = centres[spreads > 0]
    spreads = spreads[spreads > 0]
    if len(spreads) > 1:
        typical = np.median(spreads)
        larger = np.maximum(spreads, typical)
        is_like = abs(centres - np.median(centres)) < _LIKE_LEVEL * larger
        is_like &= larger < _LIKE_SPREAD * np.minimum(spreads, typical)
        if is_like.mean() >= _LIKE_SHARE:
            return None
    return np.isin(np.arange(length), model.unseen[mode])


class Unobserved(NamedTuple):
    """The places whose gaps stay empty under ``fill_unobserved=False``."""

    land: Array | None
    """True at positions on a map. It is shaped like a sample."""
    variables: Array | None
    """True for slices of `variable_mode`."""
    variable_mode: int | None
    in_order: bool
    """Whether the samples are the steps of a series, and so inform each other."""

    def in_tensor(self, gaps: Tensor) -> Tensor:
        """Return True in those of the `gaps` of some samples that stay empty."""
        backend = backend_of(gaps)
        left_empty = np.zeros(gaps.shape[1:], bool)[None]
        if self.land is not None and self.land.shape == gaps.shape[1:]:
            left_empty |= self.land
            if self.in_order:
                # A position that another step observes was only under clouds during the fit.
                left_empty &= backend.fetch(gaps.all(0))
        if self.variables is not None:
            left_empty |= along(self.variables, self.variable_mode, gaps.ndim)
        return gaps & backend.send(left_empty)

    def at_cells(self, indices: Array) -> Array:
        """Return True for the cells of a panel that stay empty if they are gaps. It has no land."""
        if self.variables is None:
            return np.zeros(len(indices), bool)
        return self.variables[indices[:, self.variable_mode]]
