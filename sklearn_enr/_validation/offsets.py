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
from .._typing import Array, Factors, Modes

# The damping starts at this multiple of a typical entry's weight, and settles in a few sweeps.
_FIRST_DAMPING = 5.0
_SWEEPS = 8
_ROUGH_SWEEPS = 2
# A mode's offsets may be noise if their mean square is below this share of the noise's variance.
_NEGLIGIBLE = 0.02


def _typical_weight(data: Observations) -> float:
    return data.density / data.observed_share


def _solve_mode(totals: Array, weights: Array, damping: float) -> tuple[float, Array, float]:
    """Return a change to the mean, one mode's offsets, and their degrees of freedom.

    Each slice has residuals that sum to `totals` under weights that sum to `weights`. Its offset is
    (total - weight * change) / (weight + damping). The change is solved for together with the
    offsets, since alternating between the two would converge slowly.
    """
    inverses = 1 / (weights + damping)
    # The share of each slice's total that its offset leaves unexplained.
    if np.isinf(damping):
        unexplained = np.ones(len(weights))
    else:
        unexplained = damping * inverses
    change = (unexplained @ totals) / (unexplained @ weights)
    return float(change), (totals - weights * change) * inverses, float(weights @ inverses)


class Offsets(NamedTuple):
    """A mean and offsets, in the units of the data that they were fitted to."""

    mean: float
    effects: list[Array]
    """The offsets of each mode."""
    damping: Array
    """The ridge of each mode, which is infinite for a mode that has no offsets."""
    additive_modes: Modes = ()
    """The modes that act only through their offsets. The other components ignore them."""

    @classmethod
    def fit(cls, data: Observations, ordered: Sequence[bool], rough: bool = False) -> "Offsets":
        """Fit offsets to each mode but the `ordered` ones, which neighbours serve better."""
        damping = np.where(ordered, np.inf, _FIRST_DAMPING * _typical_weight(data))
        start = cls(0.0, [np.zeros(length) for length in data.shape], damping)
        return start.refitted(data, None, _ROUGH_SWEEPS if rough else _SWEEPS)

    def factors(self, dtype: np.dtype) -> Factors:
        """Return a component for each mode. The last also holds the mean."""
        order = len(self.effects)
        factors = [np.ones((len(effect), order), dtype) for effect in self.effects]
        for mode, effect in enumerate(self.effects):
            factors[mode][:, mode] = effect
        factors[-1][:, -1] = self.effects[-1] + self.mean
        return factors

    def refitted(self, data: Observations, others: Factors | None, sweeps: int) -> "Offsets":
        """Backfit the offsets to what the `others` among the components leave of the data.

        If there are none, the damping is estimated too.
        """
        order = len(data.shape)
        mean = self.mean
        effects = list(self.effects)
        damping = self.damping.copy()
        modes = np.flatnonzero(np.isfinite(damping)).tolist()
        if not modes:
            # There is only the mean to fit, and the last mode holds it.
            modes = [order - 1]
        freedoms = np.zeros(order)
        for mode in modes * sweeps:
            factors = Offsets(mean, effects, damping).factors(data.dtype)
            if others is not None:
                factors = list(map(np.hstack, zip(factors, self.spread_out(others), strict=True)))
            # Along this mode's component, the loss's descent is the sum of each slice's residuals.
            loss, descent, weights = data.quadratic(factors, mode, SQUARED).measure()
            totals = descent[:, mode] + weights * effects[mode]
            change, effects[mode], freedoms[mode] = _solve_mode(totals, weights, damping[mode])
            mean += change
            if others is None and np.isfinite(damping[mode]):
                noise_variance = 2 * loss / max(data.count - freedoms.sum(), 1)
                squared_norm = effects[mode] @ effects[mode]
                wanted = (noise_variance * freedoms[mode] + 1e-30) / (squared_norm + 1e-30)
                damping[mode] = np.clip(wanted, damping[mode] / 10, damping[mode] * 10)
        return Offsets(mean, effects, damping, self.additive_modes)

    def uninformative(self, data: Observations) -> list[int]:
        """Return the modes whose offsets are no more than noise, the weakest first."""
        weak = np.isfinite(self.damping) & (_NEGLIGIBLE * self.damping > _typical_weight(data))
        return [mode for mode in np.argsort(-self.damping).tolist() if weak[mode]]

    def spread_out(self, factors: Factors) -> Factors:
        """Return the other components, with an additive mode's one row repeated for every slice."""
        pairs = zip(factors, self.effects, strict=True)
        return [factor.repeat(len(effect) // len(factor), axis=0) for factor, effect in pairs]

    def at(self, indices: Array) -> Array:
        pairs = zip(self.effects, indices.T, strict=True)
        return self.mean + np.sum([effect[index] for effect, index in pairs], axis=0)

    def subtract_from_entries(self, entries: Entries) -> Entries:
        """Return what the other components have to predict. An additive mode has one slice."""
        indices = entries.indices.copy()
        indices[:, list(self.additive_modes)] = 0
        return Entries(indices, entries.values - self.at(entries.indices), entries.weights)

    def subtract_from(self, data: Observations) -> Observations:
        """Return what the other components have to fit. An additive mode has one slice."""
        if not self.additive_modes:
            return data.residual(self.factors(data.dtype), SQUARED)
        every_entry = data.sample(Fold(0, 1))
        indices, values, weights = self.subtract_from_entries(every_entry)
        shape = list(data.shape)
        for mode in self.additive_modes:
            shape[mode] = 1
        return observe_entries(NUMPY, shape, list(indices.T), values.astype(data.dtype), weights)
