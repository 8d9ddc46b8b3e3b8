"""Joint draws of the gaps.

A draw is the fill plus an error. The errors get their dependence from a twin of the data, which is
drawn from the model, given the same gaps and filled. They get their sizes from the bands, so the
two agree: in the terms of statistics, the twin is a copula and the bands are its margins.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import erfinv

from .._observations import Entries, model_tensor
from .._typing import Array
from ..solvers._penalty import column_norms
from .bands.widths import width_in_tensor
from .chain import chain
from .fillers.field import has_basis
from .fitted import Batch, Fit
from .model import Solved
from .moving import moved
from .units import in_units

# The bands are read at these coverages, and interpolated on the scale of a normal deviate.
_COVERAGES = np.array([0.2, 0.45, 0.68, 0.85, 0.95, 0.995])
_DEVIATES = np.r_[0, np.sqrt(2) * erfinv(_COVERAGES)]
# Each gap's errors are scaled by their own spread, which takes at least this many twins.
_FEWEST_TWINS = 10


def _field_error(member: Fit, values: Array, solved: Solved, rng: np.random.Generator) -> Array:
    """From whichever field has the most weight, over all variables and distances."""
    blend = member.blend
    assert blend is not None
    weights, in_order = blend.weights.sum((0, 1)), solved.structure.ordered[0]
    if blend.seasons and weights[2:].max() > weights[0]:
        season = blend.seasons[int(weights[2:].argmax())]
        standard = in_units(blend.root.forward(values), solved.structure.units)
        error = season.error(standard, solved.clocks.get(season.cycle.mode), in_order, rng)
        if error is not None:
            return error
    return blend.field.error(np.isnan(values), in_order, rng)


def _low_rank_errors(
    member: Fit, values: Array, solved: Solved, noise: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Noise, and how far each mode's factor in turn moves when the observations get noise too."""
    weights = np.maximum(column_norms(solved.scores), 1e-100)
    factors = [solved.scores / weights, *member.model.factors[1:]]
    model = replace(member.model, weights=weights, factors=factors, structure=solved.structure)
    seen, own = ~np.isnan(values), Fit(model)
    entries = Entries(np.argwhere(seen), values[seen].astype(float), np.ones(seen.sum()))

    def refitted(entries: Entries) -> Array:
        fits = (moved(own, mode, n, entries).model for mode, n in enumerate(values.shape))
        return sum(model_tensor(fit.with_scores()) for fit in fits if seen.any())  # type: ignore[return-value]

    before = refitted(entries)
    while True:
        twin = noise * rng.standard_normal(values.shape)
        yield twin + before - refitted(entries._replace(values=entries.values + twin[seen]))


def _from_bands(
    member: Fit, values: Array, solved: Solved, fills: Array, low_rank: Array, count: int,
    rng: np.random.Generator,
) -> Iterator[Array]:  # fmt: skip
    """The errors in the gaps, on the member's root scale."""
    assert member.calibration is not None
    gaps, known, widths = np.isnan(values), member.model.known(values), []
    for coverage in _COVERAGES:
        given = coverage, known, low_rank, fills, solved.structure
        width = width_in_tensor(member.model, member.calibration, *given)
        widths.append(width[gaps])
        if coverage == _COVERAGES[2]:
            twins = _low_rank_errors(member, known, solved, width, rng)
    errors = np.empty((max(count, _FEWEST_TWINS), len(widths[0])), np.float32)
    for row in errors:
        twin = _field_error(member, known, solved, rng) if member.blend else next(twins)
        row[:] = twin[gaps] / (1 if member.blend else widths[2] + 1e-100)
    errors /= np.sqrt(np.einsum("ij,ij->j", errors, errors) / len(errors)) + 1e-30
    table, cells = np.array([0 * widths[0], *widths]), np.arange(errors.shape[1])
    for row in errors[:count]:
        place = np.interp(abs(row), _DEVIATES, np.arange(len(_DEVIATES)))
        below = np.minimum(place.astype(int), len(_COVERAGES) - 1)
        low, high = table[below, cells], table[below + 1, cells]
        yield np.sign(row) * (low + (place - below) * (high - low))


def draws(member: Fit, batch: Batch, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Completed copies of the batch, on the host."""
    solved, values, root = member.solve(batch), batch.owner.fetch(batch.values), member.root
    low_rank = batch.owner.fetch(member.low_rank(solved, batch.owner))
    fills = member.fills(values, low_rank, solved)
    gaps, structure = np.isnan(values), solved.structure
    rooted = np.array(root.forward(np.where(gaps, fills, values)), float)
    plain = values.ndim == 2 and not any(structure.ordered) and not gaps.all(0).any()
    if not gaps.any():
        drawn = iter(np.empty((count, 0)))
    elif plain and has_basis(values, structure.ordered):
        drawn = chain(rooted.copy(), gaps, count, rng)
    else:
        centre = rooted[gaps]
        drawn = (
            centre + e for e in _from_bands(member, values, solved, fills, low_rank, count, rng)
        )
    for each in drawn:
        rooted[gaps] = each
        bounded = structure.limits.clip(root.inverse(rooted), values, structure.ordered[0])
        yield np.where(gaps, bounded, values)
