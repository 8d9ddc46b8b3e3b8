"""The data in the units that the solvers work in."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _tuning as tuning
from .._filling import Structure
from .._filling.model import centre_component
from .._filling.units import standardized
from .._observations import Observations
from .._starts.components import join
from .._starts.noise_level import at_noise_level
from .._typing import Factors
from .._validation.offsets import Offsets
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty, keep_columns
from .task import Settings


def fibre_count(data: Observations) -> int:
    """The fewest fibres that cover the tensor. No tensor needs more components."""
    return math.prod(data.extent) // max(data.extent)


@dataclass(frozen=True)
class Standardized:
    """`data` are in the structure's units, and near 1 in size. `scale` is the typical unit."""

    data: Observations
    structure: Structure
    scale: float
    offsets: Offsets | None = None
    plain: Observations | None = None
    """If there are `offsets`, `data` are these less them."""

    @classmethod
    def of(cls, data: Observations, structure: Structure, settings: Settings) -> "Standardized":
        """From a structure whose scales are relative. It is in single precision if that will do."""
        units, entries = structure.units, data.some(tuning.SAMPLE_SIZE)
        values = standardized(entries, units)
        peak = float(abs(values).max(initial=0))
        if units.mode is None:
            peak = max(units.centres[0] - data.summary.low, data.summary.high - units.centres[0])
        scale = spread = 0.0
        if values.any():
            scale, spread = settings.datafit.size(values / peak, data.count)
        precise = (
            spread < 1e-2 * scale or 0 < (settings.tol or 0) < 1e-6 or data.size > 1e12 * data.count
        )
        precise |= not 1e-4 < data.density / data.observed_share < 1e4  # The weights' unit.
        scale = float(scale * peak or peak or 1)
        units = units._replace(scales=units.scales * scale)
        data = data.converted(
            units, np.dtype(float if precise else "f4"), settings.datafit.value_limit
        )
        working = cls(data, replace(structure, units=units), scale)
        try:
            settings.solver.check(working.objective(settings).problem)
        except ValueError:
            if not (structure.order_found and any(structure.strengths)):
                raise
            # Smoothness that was only found gives way to a solver that cannot handle it.
            order = tuple(None if each is None else 0.0 for each in structure.order)
            return replace(working, structure=replace(working.structure, order=order))
        return working

    def less(self, offsets: Offsets) -> "Standardized":
        plain = self.data if self.plain is None else self.plain
        return replace(self, data=offsets.taken_from(plain), offsets=offsets, plain=plain)

    def without_offsets(self, idle: tuple[int, ...] = ()) -> "Standardized":
        return self.less(Offsets.of(self.data, self.structure.ordered)._replace(idle=idle))

    def objective(self, settings: Settings) -> Objective:
        """The one that the settings describe, with stand-ins for whatever they leave open."""
        penalty = Penalty(settings.regularizers[-1], 1.0, self.structure.strengths, self.scale)
        if settings.alpha is None:
            penalty = at_noise_level(penalty, self.data, tuning.UNVALIDATED_LEVEL)
        else:
            penalty = penalty.with_alpha(settings.alpha)
        return Objective(
            self.data, penalty, settings.datafit.loss(self.scale), settings.nonnegative
        )

    def rank_limit(self, settings: Settings) -> int:
        """The most components to fit. The centres count towards `max_rank`."""
        if settings.max_rank is not None:
            offsets = 0 if self.offsets is None else len(self.data.shape)
            allowed = max(settings.max_rank - self.centred - offsets, 0)
            return min(allowed, fibre_count(self.data))
        # About twice as many as the entries can determine.
        supported = tuning.FEWEST_CANDIDATES + 2 * self.data.count / sum(self.data.extent)
        return int(max(1, min(fibre_count(self.data), supported, tuning.MOST_RANK)))

    @property
    def centred(self) -> bool:
        return bool(self.structure.units.centres.any())

    def taken_in(self, factors: Factors) -> Factors:
        """Components in the data's units, in these."""
        scaled, mode = [factors[0] / self.scale, *factors[1:]], self.structure.units.mode or 0
        scaled[mode] = scaled[mode] / (self.structure.units.scales[:, None] / self.scale)
        return [factor.astype(self.data.dtype, order="C") for factor in scaled]

    def without_centre(self, factors: Factors) -> Factors:
        """A model of the uncentred values, less the centres.

        The component that holds them goes. If there is none, one is added that cancels them.
        """
        if not self.centred:
            return factors
        mode, centres, scales = self.structure.units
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
