"""The data in the units that the solvers work in."""

from dataclasses import dataclass

import numpy as np

from .._models.cp import VALUE_LIMIT, centre_component
from .._models.scaling import standardized
from .._observations import Observations, Sample, Units
from .._starts.components import join
from .._typing import Factors
from .._validation import robust_spread
from ..solvers._penalty import keep_columns
from .settings import Settings


@dataclass(frozen=True)
class Working:
    """`data` are the values in `units`, near 1 in size. `scale` is the typical unit."""

    data: Observations
    units: Units
    scale: float

    @classmethod
    def of(cls, data: Observations, entries: Sample, units: Units, settings: Settings) -> "Working":
        """From `units` whose scales are relative. It is in single precision where that will do."""
        values = standardized(entries, units)
        peak = float(abs(values).max(initial=0))
        if units.mode is None:
            peak = max(units.centres[0] - data.summary.low, data.summary.high - units.centres[0])
        scale = spread = 0.0
        if values.any():
            values = values / peak
            if settings.robust:
                scale = robust_spread(values[values != 0])
                spread = robust_spread(values - np.median(values))
            else:
                scale, spread = np.sqrt(np.mean(values**2)), values.std()
                # The sample may have missed a few huge values.
                scale = max(scale, data.count**-0.5)
        precise = (
            spread < 1e-2 * scale or 0 < (settings.tol or 0) < 1e-6 or data.size > 1e12 * data.count
        )
        precise |= not 1e-4 < data.density / data.observed_share < 1e4  # The weights' unit.
        scale = float(scale * peak or peak or 1)
        units = units._replace(scales=units.scales * scale)
        limit = VALUE_LIMIT if settings.robust else np.inf
        return cls(data.converted(units, np.dtype(float if precise else "f4"), limit), units, scale)

    @property
    def centred(self) -> bool:
        return bool(self.units.centres.any())

    def taken_in(self, factors: Factors) -> Factors:
        """Components in the data's units, in these."""
        scaled, mode = [factors[0] / self.scale, *factors[1:]], self.units.mode or 0
        scaled[mode] = scaled[mode] / (self.units.scales[:, None] / self.scale)
        return [factor.astype(self.data.dtype, order="C") for factor in scaled]

    def without_centre(self, factors: Factors) -> Factors:
        """A model of the uncentred values, less the centres.

        The component that holds them goes. If there is none, one is added that cancels them.
        """
        if not self.centred:
            return factors
        mode, centres, scales = self.units
        centre = centre_component(self.data.shape, mode, centres / scales)
        crosses = np.prod([(c.T @ f)[0] for c, f in zip(centre, factors, strict=True)], axis=0)
        squares = np.prod([np.sum(f**2, axis=0) for f in join(factors, centre)], axis=0)
        holds = squares[:-1] - 2 * crosses + squares[-1] < 1e-4 * squares[-1]
        rest = (
            keep_columns(factors, ~holds)
            if holds.any()
            else join(factors, [-centre[0], *centre[1:]])
        )
        return [factor.astype(self.data.dtype) for factor in rest]
