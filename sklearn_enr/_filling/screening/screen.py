"""What a fit knows of the range of its readings, and which values it therefore sets aside."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._backend import backend_of
from ..._stored import stored
from ..._typing import Array, Tensor
from ..adapting import carried
from .codes import is_usual_code

# One of the usual codes is taken for a reading up to this many times the largest one of its sign.
_CODE_RATIO = 3
# A far value is believed if a witness lies at least this share as far out.
_WITNESS_SHARE = 1 / 30
# In a series, a witness may be this many steps away, since the nearest steps may be gaps.
_WITNESS_STEPS = 3
# Values that are this close are one number, in two precisions.
_SAME = 1e-6


class SetAside(NamedTuple):
    """Some entries that cannot be readings."""

    indices: Array
    """Their places in the tensor, of shape (n, order)."""
    values: Array

    def hidden_in(self, values: Tensor) -> Tensor:
        """Return the tensor with gaps at these entries. It is copied only if there are any."""
        if not len(self.values):
            return values
        owner = backend_of(values)
        mask = np.zeros(tuple(values.shape), bool)
        mask[tuple(self.indices.T)] = True
        return owner.xp.where(owner.send(mask), np.nan, values)


@stored("screen")
@dataclass(frozen=True)
class Screen:
    """The range of each variable's readings. Variables are the slices of the last mode.

    A value outside the range is set aside in three cases:

    - It is one of the usual codes, and several times any reading of its sign.
    - It is the total of its column.
    - It lies beyond the variable's reach, and has no witness. A witness is another value that is
      far out too, in the same sample or, in a series, a few steps away. So a flood is believed.

    The arrays have one item if all the slices share a range.
    """

    low: Array
    high: Array
    reach: Array
    """How far outside the range a lone reading may lie, in `widths`."""
    totals: Array | None = None
    """What a last row of totals held for each column, and NaN where that could be a reading."""
    in_order: bool = False
    """Whether the samples are the steps of a series."""

    @property
    def widths(self) -> Array:
        """The ranges, stretched to zero, since a level that hardly varies may still drop out."""
        widths = self.high.clip(min=0) - self.low.clip(max=0)
        return np.where(widths > 0, widths, 1.0)

    @property
    def safe_range(self) -> tuple[Array, Array]:
        """The bounds within which nothing but a total is set aside."""
        return _CODE_RATIO * self.low.clip(max=0), _CODE_RATIO * self.high.clip(min=0)

    def for_variables(self, positions: Array) -> "Screen":
        """Return the screen of the variables at these `positions`, where -1 is a new one.

        The range of a new variable is unknown, so only the usual codes are set aside in it.
        """
        if len(self.low) == 1:
            positions = positions.clip(max=0)
        low = carried(self.low, positions, self.low.min())
        high = carried(self.high, positions, self.high.max())
        return Screen(low, high, carried(self.reach, positions, np.inf), in_order=self.in_order)

    def in_tensor(self, values: Tensor) -> SetAside:
        """Find what is set aside in an array on any backend, with NaN in its gaps."""
        owner = backend_of(values)
        doubtful = (values < owner.send(self.low)) | (values > owner.send(self.high))
        if self.totals is not None:
            doubtful = doubtful | (values == owner.send(self.totals))
        positions = owner.fetch(owner.xp.where(doubtful.reshape(-1))[0])
        places = np.unravel_index(positions, tuple(values.shape))
        own = owner.fetch(values[tuple(map(owner.send, places))])
        rejected = self.rejects(places[0], places[-1], own)
        return SetAside(np.stack(places, axis=1)[rejected], own[rejected])

    def rejects(self, samples: Array, variables: Array, values: Array) -> Array:
        """Return True for each entry that is set aside. They are given by two of their indices."""
        rejected = np.zeros(len(values), bool)
        if self.totals is not None:
            rejected = values == self.totals[variables]
        if len(self.low) == 1:
            variables = np.broadcast_to(0, len(values))
        is_outside = values < self.low[variables]
        is_outside |= values > self.high[variables]
        outside = np.flatnonzero(is_outside & ~rejected)
        if len(outside):
            own = values[outside].astype(float)
            rejected[outside] = self._rejects_outside(samples[outside], variables[outside], own)
        return rejected

    def rejects_in_column(self, values: Array) -> Array:
        """Mark what is set aside in a long table, where any value may witness for another."""
        first = np.broadcast_to(0, len(values))
        return self.rejects(first, first, values)

    def _rejects_outside(self, samples: Array, variables: Array, values: Array) -> Array:
        lowest, highest = self.safe_range
        is_unsafe = (values < lowest[variables]) | (values > highest[variables])
        is_code = is_unsafe & is_usual_code(values)

        with np.errstate(over="ignore"):
            excess = np.maximum(self.low[variables] - values, values - self.high[variables])
            distances = np.where(is_code, 0, excess / self.widths[variables])
        is_far = distances > self.reach[variables]
        if is_far.any():
            n_steps = _WITNESS_STEPS if self.in_order else 0
            witnesses = _farthest_witnesses(samples, values, distances, n_steps)
            is_far &= witnesses < _WITNESS_SHARE * distances

        # A number such as 99 is no code if the variable's other readings have grown towards it.
        believed = ~(is_code | is_far)
        low = self.low.copy()
        high = self.high.copy()
        np.minimum.at(low, variables[believed], values[believed])
        np.maximum.at(high, variables[believed], values[believed])
        lowest, highest = replace(self, low=low, high=high).safe_range
        is_code &= (values < lowest[variables]) | (values > highest[variables])
        return is_code | is_far


def _differ(first: Array, second: Array) -> Array:
    return abs(first / 2 - second / 2) > _SAME * abs(first)


def _farthest_witnesses(samples: Array, values: Array, distances: Array, n_steps: int) -> Array:
    """Return for each entry the largest distance of another value, up to `n_steps` samples away.

    An equal value is no witness, since a code repeats. So it is enough to know the farthest value
    of each sample, and the farthest one that differs from it.
    """
    samples = samples.astype(np.int64) - int(samples.min()) + n_steps
    length = samples.max() + n_steps + 1
    farthest = np.zeros(length)
    np.maximum.at(farthest, samples, distances)
    leads = distances == farthest[samples]
    leaders = np.zeros(length)
    leaders[samples[leads]] = values[leads]
    runners_up = np.zeros(length)
    np.maximum.at(runners_up, samples, np.where(_differ(values, leaders[samples]), distances, 0))

    witnesses = np.zeros(len(values))
    for step in range(-n_steps, n_steps + 1):
        near = samples + step
        own = np.where(_differ(values, leaders[near]), farthest[near], runners_up[near])
        witnesses = np.maximum(witnesses, own)
    return witnesses
