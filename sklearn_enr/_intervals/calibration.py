"""Error bars from residuals on entries that a model never saw.

The half-width at an entry is a conformal quantile times a local scale. The scale is a product of
effects: one for each index of each mode, one for the size of the prediction, and a power of how
well the entry's sample fits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._backend import NUMPY, Backend
from .._typing import Array, Tensor
from .fibres import fibre_labels

_LEVELS = 12
# Each effect is shrunk towards 1 as if it had this many more independent, average residuals.
_PRIOR = 5.0
_CROSS_FITS = 5


@dataclass(frozen=True)
class Calibration:
    """A local scale, and the quantiles of residuals measured in it. Part of the stored format."""

    effects: list[Array]
    """One factor for each index of each mode, and a last one for an unseen index."""
    level_edges: Array
    level_effects: Array
    misfit_power: float
    typical_misfit: float
    quantiles: Array
    count: int

    @classmethod
    def fit(
        cls,
        indices: Array,
        predictions: Array,
        residuals: Array,
        shape: Sequence[int],
        along: tuple[int, ...],
        misfits: Array | None,
    ) -> "Calibration":
        """`misfits` describe the samples of mode 0, and then replace that mode's own effects."""
        sizes, units = abs(residuals), fibre_labels(indices, along)
        edges = np.quantile(abs(predictions), np.arange(1, _LEVELS) / _LEVELS)
        groups = [*indices.T, np.searchsorted(edges, abs(predictions))]
        lengths = [*(length + 1 for length in shape), _LEVELS]
        # The residuals of one fibre move together, so they count for less than their number.
        priors = [
            _PRIOR * (1 if j in along else len(units) / (units.max() + 1))
            for j in range(len(groups))
        ]
        typical, power, offsets = 1.0, 0.0, np.ones(len(sizes))
        if misfits is not None:
            priors[0] = math.inf
            typical = float(np.median(misfits[misfits >= 0])) or 1.0
            logs = np.log(_relative(misfits, typical))[indices[:, 0]]
            if logs.std() > 1e-6 and sizes.any():
                slope = np.polyfit(logs, np.log(sizes + 0.05 * np.median(sizes[sizes > 0])), 1)[0]
                power = float(np.clip(slope, 0, 1.5))
                offsets = np.exp(power * logs)

        def effects_from(rows: Array) -> list[Array]:
            return _fit_effects((sizes / offsets)[rows], [g[rows] for g in groups], lengths, priors)

        # Each residual is measured in a scale that was fitted without it.
        ratios = sizes / offsets
        for part in range(_CROSS_FITS):
            rows = units % _CROSS_FITS == part
            fitted = effects_from(~rows if (~rows).any() else rows)
            ratios[rows] /= np.prod(
                [e[g[rows]] for e, g in zip(fitted, groups, strict=True)], axis=0
            )
        *effects, level_effects = effects_from(units >= 0)
        quantiles = np.quantile(ratios, np.linspace(0, 1, 2001))
        return cls(effects, edges, level_effects, power, typical, quantiles, len(ratios))

    def half_width(
        self,
        coverage: float,
        indices: Sequence[Array],
        predictions: Tensor,
        misfits: Array | None = None,
        backend: Backend = NUMPY,
    ) -> Tensor:
        """`indices` holds one array a mode, each of which broadcasts against `predictions`."""
        level = min(1.0, coverage * (1 + 1 / self.count))
        quantile = np.interp(level, np.linspace(0, 1, len(self.quantiles)), self.quantiles)
        bins = backend.xp.searchsorted(backend.send(self.level_edges), abs(predictions))
        width = backend.send(self.level_effects * quantile)[bins]
        for mode, (effects, index) in enumerate(zip(self.effects, indices, strict=True)):
            if mode == 0 and misfits is not None:
                effects = _relative(misfits, self.typical_misfit) ** self.misfit_power
            width *= backend.send(effects[index])
        return width


def _relative(misfits: Array, typical: float) -> Array:
    """Misfits over the typical one. A negative misfit marks a sample with nothing observed."""
    return np.where(misfits < 0, 1, np.maximum(misfits / typical, 1e-3))


def _fit_effects(
    sizes: Array, groups: Sequence[Array], lengths: Sequence[int], priors: Sequence[float]
) -> list[Array]:
    """Multiplicative effects whose product tracks `sizes`, by backfitting."""
    effects = [np.ones(length) for length in lengths]
    effects[-1] *= np.median(sizes[sizes > 0]) if sizes.any() else np.finfo(float).tiny ** 0.5
    scale = effects[-1][groups[-1]]
    for _ in range(6):
        for j in reversed(range(len(groups))):
            if priors[j] == math.inf or not sizes.any():
                continue
            # Capping the ratios keeps one outlier from widening its whole slice.
            ratios = np.minimum(sizes / scale, 6) * effects[j][groups[j]]
            overall = ratios.mean() if j == len(groups) - 1 else 1.0
            counts = np.bincount(groups[j], minlength=lengths[j])
            # The prior is an average in the logarithm, so that a quiet slice can be very quiet.
            means = np.bincount(groups[j], ratios, lengths[j]) / np.maximum(counts, 1)
            trust = counts / (counts + priors[j])
            updated = overall * np.maximum(means / overall, 1e-3) ** trust
            scale *= (updated / effects[j])[groups[j]]
            effects[j] = updated
    return effects
