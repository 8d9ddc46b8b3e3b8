"""The fill of a gap as a weighted mean of the CP model, some fields and plain interpolation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._observations import model_tensor
from .._stored import stored
from .._threads import run_all
from .._typing import Array
from .clock import Clock
from .fillers.field import Field
from .fillers.interpolation import distance_to_observed, interpolate
from .fillers.season import Season
from .model import Model
from .root import LINEAR, Root
from .structure import Structure
from .units import along, in_units

# Weights differ by the distance to the nearest observation: up to each of these, and beyond.
DISTANCES = np.array([1, 3, 9, 27, np.finfo(np.float32).max])


def at_gaps(per_slice: Array, mode: int | None, gaps: Array) -> Array:
    return np.broadcast_to(along(per_slice, mode, gaps.ndim), gaps.shape)[gaps]


def distance_classes(gaps: Array, modes: list[int]) -> Array:
    """Each cell's place in `DISTANCES`, by its nearest observation along any of `modes`."""
    nearest = np.full(gaps.shape, np.inf, np.float32)
    for mode in modes:
        np.minimum(nearest, distance_to_observed(gaps, mode), out=nearest)
    return sum((nearest > edge for edge in DISTANCES), np.zeros(gaps.shape, np.uint8))


def shared_part(model: Model, low_rank: Array, count: int) -> Array:
    """Each sample of `low_rank`, projected on the `count` patterns that samples share the most.

    Both are in the model's units. Unlike the whole model, this is not fitted to any one sample's
    observations, so it leaves residuals from which a field can learn.
    """
    scores, *others = model.fitted_factors
    if mode := model.units.mode:
        others[mode - 1] = others[mode - 1] / model.units.scales[:, None]
    gram = np.prod([factor.T @ factor for factor in others], axis=0)
    sizes = np.sqrt(np.einsum("ir,ir->i", scores @ gram, scores).clip(0))
    # Every sample counts alike, or a large one would be its own pattern.
    root = np.asarray(np.linalg.qr(scores[sizes > 0] / sizes[sizes > 0, None], "r"))
    spectrum, vectors = np.linalg.eigh(root @ gram @ root.T)
    keep = np.flatnonzero(spectrum > 1e-9 * spectrum.max(initial=0))[::-1][:count]
    patterns = model_tensor([(vectors[:, keep] / np.sqrt(spectrum[keep])).T @ root, *others])
    patterns = patterns.reshape(len(keep), low_rank[0].size).astype(low_rank.dtype)
    return (low_rank.reshape(len(low_rank), -1) @ patterns.T @ patterns).reshape(low_rank.shape)


@stored("blend")
@dataclass(frozen=True)
class Blend:
    """Part of the stored format.

    Its methods work on the `root` scale and in the CP model's units, except `fill`.
    """

    field: Field
    offset: float
    patterns: int
    """The field varies about the `offset` plus this many of the model's shared patterns."""
    ordered_modes: list[int]
    """Interpolation runs along the first."""
    weights: Array
    """The field's, interpolation's and each season's, by variable and distance. CP has the rest."""
    local_weight: float
    """Their mean sum over the gaps seen in fit."""
    seasons: tuple[Season, ...] = ()
    root: Root = LINEAR

    def background(self, model: Model, low_rank: Array) -> Array | float:
        return self.offset + (shared_part(model, low_rank, self.patterns) if self.patterns else 0)

    def mix(self, low_rank: Array, alternatives: Array, classes: Array, variables: Array) -> Array:
        """CP stands in for an alternative that is NaN."""
        offsets = np.nan_to_num(alternatives - low_rank[:, None])
        return low_rank + np.einsum("ik,ik->i", offsets, self.weights[variables, classes])

    def fill(
        self,
        model: Model,
        values: Array,
        low_rank: Array,
        structure: Structure,
        clocks: Mapping[int, Clock],
    ) -> Array:
        """`low_rank`, blended wherever `values` has gaps. Both are in the data's units."""
        gaps, units, in_order = np.isnan(values), structure.units, structure.ordered[0]
        if not gaps.any():
            return low_rank
        values, standard = (in_units(self.root.forward(a), units) for a in (values, low_rank))
        modes = [mode for mode in self.ordered_modes if mode or in_order]
        background = self.background(model, standard)
        fills = [lambda: self.field.fill(values - background, in_order) + background]
        fills += [partial(s.fill, values, clocks.get(s.cycle.mode), in_order) for s in self.seasons]
        field, *seasonal = run_all(lambda fill: fill()[gaps], fills, self.field.threads_left)
        columns = [field, interpolate(values, modes[0])[gaps] if modes else field + np.nan]
        columns += [np.where(np.isnan(filled), field, filled) for filled in seasonal]
        variables = at_gaps(np.arange(len(self.weights)), units.mode, gaps)
        classes = distance_classes(gaps, modes)[gaps]
        change = self.mix(standard[gaps], np.stack(columns, 1), classes, variables) - standard[gaps]
        result = np.array(self.root.forward(low_rank), float)
        result[gaps] += change * at_gaps(units.scales, units.mode, gaps)
        return self.root.inverse(result)
