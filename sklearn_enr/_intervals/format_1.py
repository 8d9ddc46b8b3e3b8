"""The bands of an ensemble that was stored in format 1. Nothing new is calibrated this way."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import Array

Stored = Sequence[dict[str, Any]]
"""For each kind of gap, commonest first: the mode that it runs "along", if any, and "fields"."""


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


def width_at_keys(
    stored: Stored, coverage: float, mean: Array, positions: Sequence[Array]
) -> Array:
    return _width(stored[0]["fields"], coverage, mean, positions)


def width_in_tensor(
    stored: Stored, coverage: float, values: Array, low_rank: Array, scale: float
) -> Array:
    gaps, grid = np.isnan(values), np.indices(values.shape, sparse=True)
    logs = np.log(abs(values - low_rank) / scale + 1e-9).reshape(len(values), -1)
    counts = np.count_nonzero(~np.isnan(logs), axis=1)
    misfits = np.where(counts > 0, np.exp(np.nansum(logs, axis=1) / np.maximum(counts, 1)), -1.0)
    first, *fibres = sorted(stored, key=lambda kind: kind["along"])
    width = _width(first["fields"], coverage, low_rank, grid, misfits)
    for kind in fibres:
        own = _width(kind["fields"], coverage, low_rank, grid, misfits)
        width = np.where(gaps.all(kind["along"][0], keepdims=True), own, width)
    return width
