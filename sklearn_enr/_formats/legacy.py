"""What a fit that was stored in format 1 does otherwise than a new one, and must go on doing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._enr.model import Model, fill_rows
from .._enr.structure import Structure
from .._filling import Batch, Labels, Predictor
from .._inputs.schema import Schema
from .._inputs.tables.frames import foreign_frame
from .._observations import Observations
from .._stored import stored
from .._typing import Array


@stored("model of format 1")
class Model1(Model):
    """In a smooth mode 0, an empty sample's scores lie on the line between its neighbours'."""

    def solve(self, data: Observations, structure: Structure) -> Array:
        scores = super().solve(data, structure)
        if self.ordered[0]:
            fill_rows(scores, data.summary.slice_weights[0] > 0, smooth=True)
        return scores


@stored("schema of format 1")
class Schema1(Schema):
    """The labels of a Polars or Arrow table were those of its NumPy view."""

    def read_table(self, X: Any) -> Any:
        viewed = foreign_frame(X) is not None and None in self.names
        return super().read_table(np.asarray(X) if viewed else X)


def _width(
    fields: dict[str, Any],
    coverage: float,
    predictions: Array,
    positions: Sequence[Array],
    misfits: Array | None = None,
) -> Array:
    quantiles, level = fields["quantiles"], coverage * (1 + 1 / fields["count"])
    quantile = np.interp(level, np.linspace(0, 1, len(quantiles)), quantiles)
    effects = list(fields["effects"])
    if misfits is not None:
        relative = np.maximum(misfits / fields["typical_misfit"], 1e-3)
        effects[0] = np.where(misfits < 0, 1, relative) ** fields["misfit_power"]
    sizes = np.searchsorted(fields["level_edges"], abs(predictions))
    width = quantile * fields["level_effects"][sizes]
    for effect, position in zip(effects, positions, strict=True):
        width *= effect[position]
    return width


@stored("predictor of format 1")
@dataclass(frozen=True)
class Predictor1(Predictor):
    """An ensemble's members were calibrated together."""

    bands_by_kind: Sequence[dict[str, Any]] = ()
    """For each kind of gap, commonest first: any mode that it runs "along", and its "fields"."""

    @property
    def _validated(self) -> list[int]:
        return [min(kind["fields"]["count"] for kind in self.bands_by_kind)]

    def _width_at_keys(self, coverage: float, centre: Array, keys: Sequence[Labels]) -> Array:
        return _width(self.bands_by_kind[0]["fields"], coverage, centre, [k.slices for k in keys])

    def _width(self, total: Array, coverage: float, batch: Batch) -> Array:
        values, low_rank = map(batch.owner.fetch, (batch.values, self.output("low_rank", batch)))
        gaps, grid = np.isnan(values), np.indices(values.shape, sparse=True)
        sizes = abs(values - low_rank).reshape(len(values), -1) / self.members[0].model.scale
        counts = np.count_nonzero(~np.isnan(sizes), axis=1)
        misfits = np.exp(np.nansum(np.log(sizes + 1e-9), axis=1) / np.maximum(counts, 1))
        misfits[counts == 0] = -1
        first, *fibres = sorted(self.bands_by_kind, key=lambda kind: kind["along"])
        width = _width(first["fields"], coverage, low_rank, grid, misfits)
        for kind in fibres:
            own = _width(kind["fields"], coverage, low_rank, grid, misfits)
            width = np.where(gaps.all(kind["along"][0], keepdims=True), own, width)
        return width
