"""The data in the units that the solvers work in."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _tuning as tuning
from .._observations import Observations, Units
from .._typing import Factors, Modes
from .._validation.offsets import Offsets
from .._warnings import warn
from ..solvers._objective import Objective
from ..solvers._penalty import Penalty, keep_columns
from .model import centre_component
from .rank_limits import fibre_count, supported_rank
from .starts.components import join
from .starts.noise_level import at_noise_level
from .structure import Structure
from .task import Settings
from .units import standardized

# A component is the centres if its squared distance from them is below this share of their size.
_SAME_COMPONENT = 1e-4


@dataclass(frozen=True)
class Standardized:
    """`data` are in the structure's units, and near 1 in size. `scale` is the typical unit."""

    data: Observations
    structure: Structure
    scale: float
    offsets: Offsets | None = None
    """If there are any, they have been subtracted from `data`."""
    before_offsets: Observations | None = None
    """The data from which they were subtracted."""

    @property
    def centred(self) -> bool:
        return bool(self.structure.units.centres.any())

    def minus(self, offsets: Offsets) -> "Standardized":
        """Subtract these offsets, in place of any earlier ones."""
        whole = self.before_offsets
        if whole is None:
            whole = self.data
        rest = offsets.subtract_from(whole)
        return replace(self, data=rest, offsets=offsets, before_offsets=whole)

    def minus_fitted_offsets(self, additive_modes: Modes = ()) -> "Standardized":
        """Fit offsets to the data, and subtract them."""
        offsets = Offsets.fit(self.data, self.structure.ordered)
        return self.minus(offsets._replace(additive_modes=additive_modes))

    def objective(self, settings: Settings) -> Objective:
        """Return the objective that the settings describe, with stand-ins for what is open."""
        penalty = Penalty(settings.regularizers[-1], 1.0, self.structure.strengths, self.scale)
        if settings.alpha is None:
            penalty = at_noise_level(penalty, self.data, tuning.UNVALIDATED_LEVEL)
        else:
            penalty = penalty.with_alpha(settings.alpha)
        loss = settings.datafit.loss(self.scale)
        return Objective(self.data, penalty, loss, settings.nonnegative)

    def rank_limit(self, settings: Settings) -> int:
        """Return the most components to fit."""
        if settings.max_rank is None:
            return supported_rank(self.data)
        # The centres and each mode's offsets become components, and count towards `max_rank`.
        allowed = settings.max_rank - int(self.centred)
        if self.offsets is not None:
            allowed -= len(self.data.shape)
        return min(max(allowed, 0), fibre_count(self.data))

    def rescaled(self, factors: Factors) -> Factors:
        """Divide components in the caller's units by the scales of these data."""
        units = self.structure.units
        scaled = [factors[0] / self.scale, *factors[1:]]
        if units.mode is not None:
            relative_scales = units.scales[:, None] / self.scale
            scaled[units.mode] = scaled[units.mode] / relative_scales
        return [factor.astype(self.data.dtype, order="C") for factor in scaled]

    def without_centre(self, factors: Factors) -> Factors:
        """Take the centres out of a model of the uncentred values.

        The component that holds them goes. If there is none, one is added that cancels them.
        """
        if not self.centred:
            return factors
        mode, centres, scales = self.structure.units
        centre = centre_component(self.data.shape, mode, centres / scales)
        # The inner product of two components is the product of those of their vectors.
        crosses = np.prod([(c.T @ f)[0] for c, f in zip(centre, factors, strict=True)], axis=0)
        squares = np.prod([np.sum(f**2, axis=0) for f in factors], axis=0)
        centre_square = np.prod([np.sum(c**2) for c in centre])
        is_centre = squares - 2 * crosses + centre_square < _SAME_COMPONENT * centre_square
        if is_centre.any():
            rest = keep_columns(factors, ~is_centre)
        else:
            rest = join(factors, [-centre[0], *centre[1:]])
        return [factor.astype(self.data.dtype) for factor in rest]


def standardize(data: Observations, structure: Structure, settings: Settings) -> Standardized:
    """Convert the data to the units of a `structure` whose scales are still relative."""
    scale, dtype = _scale_and_dtype(data, structure.units, settings)
    units = structure.units._replace(scales=structure.units.scales * scale)
    structure = replace(structure, units=units)
    converted = data.converted(units, dtype, settings.datafit.value_limit)
    result = Standardized(converted, structure, scale)
    try:
        settings.solver.check(result.objective(settings).problem)
    except ValueError as error:
        if not (structure.order_found and any(structure.strengths)):
            raise
        # The smoothness was only a guess, so it gives way to a plugin that the caller chose.
        order = tuple(None if strength is None else 0.0 for strength in structure.order)
        result = replace(result, structure=replace(structure, order=order))
        settings.solver.check(result.objective(settings).problem)
        warn(f"The solver refuses smooth modes, so the CP model does without them: {error}")
    return result


def _scale_and_dtype(
    data: Observations, units: Units, settings: Settings
) -> tuple[float, np.dtype]:
    """Return the typical size of the values in these `units`, and the precision to work in."""
    values = standardized(data.some(tuning.SAMPLE_SIZE), units)
    if units.mode is None:
        peak = max(units.centres[0] - data.summary.low, data.summary.high - units.centres[0])
    else:
        peak = float(abs(values).max(initial=0))
    size = spread = 0.0
    if values.any():
        # Relative to the peak, no square overflows.
        size, spread = settings.datafit.size(values / peak, data.count)
    scale = float(size * peak or peak or 1)

    large_offset = spread < 1e-2 * size
    tight_tolerance = settings.tol is not None and 0 < settings.tol < 1e-6
    extremely_sparse = data.size > 1e12 * data.count
    extreme_weights = not 1e-4 < data.density / data.observed_share < 1e4
    if large_offset or tight_tolerance or extremely_sparse or extreme_weights:
        return scale, np.dtype(np.float64)
    return scale, np.dtype(np.float32)
