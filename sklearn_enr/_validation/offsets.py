"""A mean and a damped offset for each slice of each mode: a baseline, and a part of some models.

As an ordinary component, an offset would shrink with the interactions and be tied to the other
modes. Here each mode has its own ridge, the *damping*. It is the ratio of the noise's variance to
the offsets', both estimated by the fixed point of MacKay (1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import NUMPY
from .._observations import SQUARED, Entries, Observations, observe_entries
from .._observations.folds import Fold
from .._typing import Array, Factors

# The damping is relative to a typical entry's weight. From this start it settles in a few sweeps.
_FIRST_DAMPING, _SWEEPS = 5.0, 8
# A mode's offsets may be noise if their mean square is below this share of the noise's variance.
_NEGLIGIBLE = 0.02


class Offsets(NamedTuple):
    """In the units of the data that they were fitted to."""

    mean: float
    effects: list[Array]
    damping: Array
    """Infinite for a mode that has no offsets."""
    idle: tuple[int, ...] = ()
    """Modes that the other components are to ignore."""

    @classmethod
    def of(cls, data: Observations, ordered: Sequence[bool], rough: bool = False) -> "Offsets":
        """An `ordered` mode gets none, since its slices are better served by their neighbours."""
        unit = data.density / data.observed_share
        damping = np.where(ordered, np.inf, _FIRST_DAMPING * unit)
        found = cls(0.0, [np.zeros(length) for length in data.shape], damping)
        return found.refitted(data, None, 2 if rough else _SWEEPS)

    def factors(self, dtype: np.dtype) -> Factors:
        """A component for each mode. The last also holds the mean."""
        factors = [np.ones((len(effect), len(self.effects)), dtype) for effect in self.effects]
        for mode, effect in enumerate(self.effects):
            factors[mode][:, mode] = effect + self.mean * (mode == len(factors) - 1)
        return factors

    def refitted(self, data: Observations, rest: Factors | None, sweeps: int) -> "Offsets":
        """By backfitting, to what the components `rest` leave of the data."""
        found = self._replace(effects=list(self.effects), damping=self.damping.copy())
        modes = np.flatnonzero(np.isfinite(self.damping)).tolist() or [len(data.shape) - 1]
        freedoms = np.zeros(len(data.shape))
        for mode in modes * sweeps:
            factors = found.factors(data.dtype)
            if rest is not None:
                factors = list(map(np.hstack, zip(factors, self.spread_out(rest), strict=True)))
            loss, descent, weights = data.quadratic(factors, mode, SQUARED).measure()
            totals, old = descent[:, mode] + weights * found.effects[mode], found.damping[mode]
            # The mean is solved for with them, or the two would trade places for many sweeps.
            shares = 1 / (weights + old)
            rests = np.ones(len(weights)) if np.isinf(old) else old * shares
            shift = (rests @ totals) / (rests @ weights)
            effect = found.effects[mode] = (totals - weights * shift) * shares
            found, freedoms[mode] = found._replace(mean=found.mean + shift), weights @ shares
            if rest is None and np.isfinite(old):
                noise = 2 * loss / max(data.count - freedoms.sum(), 1)
                wanted = (noise * freedoms[mode] + 1e-30) / (effect @ effect + 1e-30)
                found.damping[mode] = np.clip(wanted, old / 10, old * 10)
        return found

    def uninformative(self, data: Observations) -> list[int]:
        """The modes whose offsets are no more than noise, the plainest first."""
        unit = data.density / data.observed_share
        weak = np.isfinite(self.damping) & (_NEGLIGIBLE * self.damping > unit)
        return [mode for mode in np.argsort(-self.damping).tolist() if weak[mode]]

    def spread_out(self, factors: Factors) -> Factors:
        """With an idle mode's one row repeated for every slice."""
        lengths = map(len, self.effects)
        return [f.repeat(n // len(f), axis=0) for f, n in zip(factors, lengths, strict=True)]

    def at(self, indices: Array) -> Array:
        return self.mean + np.sum([e[i] for e, i in zip(self.effects, indices.T, strict=True)], 0)

    def taken_from_entries(self, entries: Entries) -> Entries:
        kept = [mode not in self.idle for mode in range(len(self.effects))]
        return Entries(
            entries.indices * kept, entries.values - self.at(entries.indices), entries.weights
        )

    def taken_from(self, data: Observations) -> Observations:
        """What the other components have to fit. An idle mode has one slice."""
        if not self.idle:
            return data.residual(self.factors(data.dtype), SQUARED)
        indices, values, weights = self.taken_from_entries(data.sample(Fold(0, 1)))
        shape = [1 if mode in self.idle else length for mode, length in enumerate(data.shape)]
        return observe_entries(NUMPY, shape, list(indices.T), values.astype(data.dtype), weights)
