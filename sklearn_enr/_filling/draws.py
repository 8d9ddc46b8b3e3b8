"""Joint draws of the gaps.

A draw is the fill plus an error. The errors get their dependence from a filler, which simulates
data, gives them the same gaps and fills those. They get their sizes from the bands, so the two
agree: in the terms of statistics, the simulation is a copula and the bands are its margins.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.special import erfinv

from .._typing import Array
from .chain import chain
from .fillers import LowRank
from .fillers.field import has_basis
from .fitted import Filled
from .units import along

# The bands are read at these coverages, and interpolated on the scale of a normal deviate.
_COVERAGES = np.array([0.2, 0.45, 0.68, 0.85, 0.95, 0.995])
_DEVIATES = np.r_[0, np.sqrt(2) * erfinv(_COVERAGES)]
# A band of this coverage reaches one standard deviation.
_ONE_DEVIATION = 0.68
# Each gap's errors are scaled by their own spread, which takes at least this many simulations.
_FEWEST_SIMULATIONS = 10


def _deviates(filled: Filled, gaps: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` rows of about standard normal numbers, one a gap, that move together like errors."""
    data = filled.filler_input
    units = filled.structure.units
    spreads = filled.widths.at(_ONE_DEVIATION) / along(units.scales, units.mode, gaps.ndim)
    simulations = None
    if filled.fit.blend is not None:
        simulations = filled.fit.blend.draw(data, spreads, rng)
    if simulations is None:
        simulations = LowRank().draw(data, spreads, rng)

    errors = np.empty((max(count, _FEWEST_SIMULATIONS), np.count_nonzero(gaps)), np.float32)
    for row, simulated in enumerate(islice(simulations, len(errors))):
        errors[row] = simulated[gaps]
    errors /= np.sqrt(np.einsum("ij,ij->j", errors, errors, dtype=float) / len(errors)) + 1e-30
    return errors[:count]


def _errors_from_bands(
    filled: Filled, gaps: Array, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """The errors in the gaps, on the fit's root scale."""
    # Row k holds each gap's error at the k-th of the deviates.
    sizes = np.zeros((len(_DEVIATES), np.count_nonzero(gaps)))
    for row, coverage in enumerate(_COVERAGES, start=1):
        sizes[row] = filled.widths.at(coverage)[gaps]
    columns = np.arange(sizes.shape[1])
    for deviates in _deviates(filled, gaps, count, rng):
        places = np.interp(abs(deviates), _DEVIATES, np.arange(len(_DEVIATES)))
        rows = np.minimum(places.astype(int), len(_DEVIATES) - 2)
        low = sizes[rows, columns]
        high = sizes[rows + 1, columns]
        yield np.sign(deviates) * (low + (places - rows) * (high - low))


def draw_completions(filled: Filled, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Completed copies of the batch, on the host."""
    values = filled.batch.on_host
    gaps = np.isnan(values)
    if not gaps.any():
        yield from [values] * count
        return
    root = filled.fit.root
    structure = filled.structure
    fills = filled.batch.owner.fetch(filled.fills)
    rooted = np.array(root.forward(np.where(gaps, fills, values)), float)

    plain_table = values.ndim == 2 and not any(structure.ordered) and not gaps.all(0).any()
    if plain_table and has_basis(values, structure.ordered):
        draws = chain(rooted.copy(), gaps, count, rng)
    else:
        centres = rooted[gaps]
        draws = (centres + errors for errors in _errors_from_bands(filled, gaps, count, rng))
    for drawn in draws:
        rooted[gaps] = drawn
        bounded = structure.limits.clip(root.inverse(rooted), values, structure.ordered[0])
        yield np.where(gaps, bounded, values)
