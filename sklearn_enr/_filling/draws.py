"""Joint draws of the gaps.

A table's rows are drawn by the mixture, which is a model of them. Otherwise a draw is the fill plus
an error. The errors get their dependence from a filler, which simulates data, gives them the same
gaps and fills those. They get their sizes from the bands, so the two agree: in the terms of
statistics, the simulation is a copula and the bands are its margins.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.special import erfinv

from .._enr.units import along, out_of_units
from .._typing import Array
from .fillers import LowRank
from .member import Filled
from .scales.base import wrapping_cells

# The bands are read at these coverages, and interpolated on the scale of a normal deviate.
_COVERAGES = np.array([0.2, 0.45, 0.68, 0.85, 0.95, 0.995])
_DEVIATES = np.r_[0, np.sqrt(2) * erfinv(_COVERAGES)]
# A band of this coverage reaches one standard deviation.
ONE_DEVIATION = 0.68
# Each gap's errors are scaled by their own spread, which takes at least this many simulations.
_FEWEST_SIMULATIONS = 10


def as_deviates(simulations: Iterator[Array], count: int) -> Array:
    """Return `count` rows of about standard normal numbers, correlated like simulated errors."""
    n_simulations = max(count, _FEWEST_SIMULATIONS)
    first = next(simulations)
    errors = np.empty((n_simulations, len(first)), np.float32)
    errors[0] = first
    for row in errors[1:]:
        row[:] = next(simulations)
    errors /= np.sqrt(np.einsum("ij,ij->j", errors, errors, dtype=float) / len(errors)) + 1e-30
    return errors[:count]


def errors_from_bands(half_widths: Callable[[float], Array], deviates: Array) -> Iterator[Array]:
    """Yield, for each row of `deviates`, errors of the sizes that the bands give them."""
    # Row k holds each gap's error at the k-th of the deviates.
    sizes = np.zeros((len(_DEVIATES), deviates.shape[1]))
    for row, coverage in enumerate(_COVERAGES, start=1):
        sizes[row] = half_widths(coverage)
    columns = np.arange(sizes.shape[1])
    for drawn in deviates:
        places = np.interp(abs(drawn), _DEVIATES, np.arange(len(_DEVIATES)))
        rows = np.minimum(places.astype(int), len(_DEVIATES) - 2)
        low = sizes[rows, columns]
        high = sizes[rows + 1, columns]
        yield np.sign(drawn) * (low + (places - rows) * (high - low))


def _simulated_errors(filled: Filled, gaps: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield endless errors of the fills in the gaps, from the filler that has the most to say."""
    data = filled.filler_input
    units = filled.structure.units
    spreads = filled.half_widths(ONE_DEVIATION) / along(units.scales, units.mode, gaps.ndim)
    simulations = None
    if filled.member.blend is not None:
        simulations = filled.member.blend.draw(data, spreads, rng)
    if simulations is None:
        simulations = LowRank().draw(data, spreads, rng)
    loan = filled.loan
    if loan is not None and loan.errors is not None:
        mostly_borrowed = loan.shares > 0.5
        pairs = zip(loan.errors(rng), simulations, strict=True)
        simulations = (np.where(mostly_borrowed, lent, own) for lent, own in pairs)
    return (simulated[gaps] for simulated in simulations)


def _from_bands(filled: Filled, gaps: Array, deviates: Array) -> Iterator[Array]:
    """Yield the centres of the bands plus errors, one tensor for each row of `deviates`."""
    centres = filled.batch.owner.fetch(filled.centres)
    errors = np.zeros(gaps.shape)
    for in_gaps in errors_from_bands(lambda coverage: filled.half_widths(coverage)[gaps], deviates):
        errors[gaps] = in_gaps
        yield centres + filled.displacement(errors)


def _unconstrained_draws(
    filled: Filled, gaps: Array, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield tensors in the data's units, of which only the gaps matter."""
    model = filled.model_of_gaps
    blend = filled.member.blend
    if model is None or blend is None:
        deviates = as_deviates(_simulated_errors(filled, gaps, rng), count)
        yield from _from_bands(filled, gaps, deviates)
        return

    # The model takes an angle for a plain number, so angles are drawn from their bands.
    angles = gaps & wrapping_cells(blend.scales, gaps.ndim)
    of_angles = _from_bands(filled, angles, rng.standard_normal((count, angles.sum())))
    for drawn in islice(model.completions(filled.filler_input, rng), count):
        completed = blend.root.inverse(out_of_units(drawn, filled.structure.units))
        if angles.any():
            completed = np.where(angles, next(of_angles), completed)
        yield completed


def _rounded(filled: Filled, drawn: Array) -> Array:
    """Round the draws of whole numbers. Where a relation ties one, the other draws make up."""
    limits = filled.structure.limits
    blend = filled.member.blend
    if blend is not None and blend.relations is not None and limits.whole is not None:
        settled = filled.batch.on_host.astype(float)
        for column in np.flatnonzero(blend.relations.ties & limits.whole):
            gaps = np.isnan(settled[:, column])
            if gaps.any():
                settled[gaps, column] = limits.rounded(drawn)[gaps, column]
                drawn = filled.constrained(drawn, settled)
                drawn = np.where(np.isnan(settled), drawn, settled)
    return limits.rounded(drawn)


def draw_completions(filled: Filled, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield completed copies of the batch, on the host."""
    values = filled.batch.on_host
    gaps = np.isnan(values)
    if not gaps.any():
        yield from [values] * count
        return
    for drawn in _unconstrained_draws(filled, gaps, count, rng):
        yield np.where(gaps, _rounded(filled, filled.constrained(drawn, values)), values)
