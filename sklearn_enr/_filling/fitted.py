"""What one fit predicts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import Backend, backend_of
from .._observations import Observations, model_at, model_tensor, observe_tensor
from .._stored import stored
from .._typing import Array, Factors, Tensor
from .bands.calibration import Calibration
from .bands.widths import width_at_keys, width_in_tensor
from .blend import Blend
from .clock import Clock
from .fillers.field import Field, has_basis
from .keys import Labels
from .model import Model, Solved
from .root import LINEAR, Root
from .units import in_units, slices_of


@dataclass(frozen=True)
class Batch:
    """Some samples, with NaN in their gaps. `backend` does the arithmetic on them."""

    values: Tensor
    backend: Backend
    dated: bool = False
    """Whether the samples' labels are times, in order."""
    clocks: Mapping[int, Clock] = field(default_factory=dict)

    @property
    def owner(self) -> Backend:
        return backend_of(self.values)

    @cached_property
    def data(self) -> Observations:
        return observe_tensor(self.backend, self.values)

    def like_values(self, result: Tensor) -> Tensor:
        """`result` with the backend and type of the values."""
        return self.owner.deliver(result, self.owner.dtype_name(self.values))


@stored("member")
@dataclass(frozen=True)
class Fit:
    """The CP model, the blend that makes fills of it, and the size of their errors."""

    model: Model
    blend: Blend | None = None
    calibration: Calibration | None = None

    @property
    def root(self) -> Root:
        """The scale on which fills are made, and their errors measured."""
        return LINEAR if self.blend is None else self.blend.root

    @property
    def periods(self) -> dict[Any, int]:
        return {s.cycle.mode: s.cycle.period for s in self.blend.seasons} if self.blend else {}

    def relearned(self, values: Array | None) -> "Fit":
        """For `values` of other places than the field knows, with a field of their own."""
        if (
            (blend := self.blend) is None
            or values is None
            or not has_basis(values, self.model.ordered)
        ):
            return replace(self, blend=None)
        rest = in_units(blend.root.forward(values), self.model.units) - blend.offset
        field = Field.learn(rest, self.model.ordered, np.random.default_rng(0))
        weights = blend.weights[..., :2].copy()
        weights[..., 0] += blend.weights[..., 2:].sum(-1)
        return replace(
            self, blend=replace(blend, field=field, weights=weights, seasons=(), patterns=0)
        )

    def solve(self, batch: Batch) -> Solved:
        structure = self.model.structure_of(batch.data, batch.dated)
        return self.model.solve(batch.data, structure)._replace(clocks=batch.clocks)

    def scores(self, data: Observations) -> Array:
        structure = self.model.structure_of(data, dated=True)
        if structure.finds_series:
            # A score that drew on its neighbours would leak their labels.
            structure = structure.for_lone_samples()
        return self.model.solve(data, structure).scores

    def low_rank(self, solved: Solved, backend: Backend) -> Tensor:
        return model_tensor(list(map(backend.send, self.model.with_scores(solved.scores))))

    def fills(self, values: Tensor, low_rank: Tensor, solved: Solved) -> Tensor:
        """`low_rank` within the bounds, and blended wherever `values` has gaps."""
        fills, structure = low_rank, solved.structure
        if self.blend is not None:
            owner = backend_of(values)
            on_host = self.model.known(owner.fetch(values)), owner.fetch(low_rank)
            fills = owner.send(self.blend.fill(self.model, *on_host, structure, solved.clocks))
        return structure.limits.clip(fills, values, structure.ordered[0])

    def output(self, name: str, batch: Batch) -> Tensor:
        """What `transform` gives for that `output`."""
        if name == "scores":
            return self.scores(batch.data)
        low_rank, xp = self.low_rank(solved := self.solve(batch), batch.owner), batch.owner.xp
        if name == "low_rank":
            return low_rank
        fills = batch.like_values(self.fills(batch.values, low_rank, solved))
        return xp.where(xp.isnan(batch.values), fills, batch.values)

    def band(self, name: str, coverage: float, batch: Batch) -> tuple[Array, list[Array], bool]:
        """On the host: the band's centre, its reach below and above, and if it is of a series."""
        solved, values = self.solve(batch), batch.owner.fetch(batch.values)
        low_rank = batch.owner.fetch(self.low_rank(solved, batch.owner))
        fills, width = self.fills(values, low_rank, solved), np.zeros(())
        if self.calibration is not None:
            given = coverage, self.model.known(values), low_rank, fills, solved.structure
            width = width_in_tensor(self.model, self.calibration, *given)
        reaches = [width, width]
        if self.root.n_rooted:
            rooted = self.root.forward(fills)
            reaches = [abs(self.root.inverse(rooted + side * width) - fills) for side in (-1, 1)]
        return fills, reaches, solved.structure.ordered[0]

    def at_gaps(self, data: Observations, dated: bool, indices: Array, bounded: bool) -> Array:
        """The CP model at some cells of samples that are too large to hold densely."""
        solved = self.model.solve(data, self.model.structure_of(data, dated))
        values = model_at(self.model.with_scores(solved.scores), indices.T)
        limits = solved.structure.limits
        return limits.clip_at(values, slices_of(indices, limits.mode)) if bounded else values

    def rows(self, keys: Sequence[Labels]) -> Factors:
        """A row of the model's factors for each label."""
        return list(map(Labels.rows, keys, self.model.with_scores(), self.model.ordered))

    def clip_at_keys(self, values: Array, keys: Sequence[Labels]) -> Array:
        limits = self.model.structure.limits
        return limits.clip_at(values, 0 if limits.mode is None else keys[limits.mode].slices)

    def at_keys(self, keys: Sequence[Labels]) -> Array:
        return self.clip_at_keys(model_at(self.rows(keys), [each.codes for each in keys]), keys)

    def width_at_keys(self, coverage: float, centre: Array, keys: Sequence[Labels]) -> Array:
        if (calibration := self.calibration) is None:
            return np.zeros(())
        lengths = zip(self.model.shape, calibration.empty_slices, strict=True)
        observed = [~np.isin(np.arange(length), empty) for length, empty in lengths]
        steps = list(map(Labels.steps, keys, observed, self.model.ordered))
        slices = [each.slices for each in keys]
        return width_at_keys(self.model, calibration, coverage, centre, slices, steps)
