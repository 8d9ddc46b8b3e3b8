"""How a fit did beside simple methods, in plain values that can be stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._filling import Model
from .._filling.units import slices_of
from .._typing import Array
from .._validation import Split

_ROUNDING = 1e-3


def trial(change: str, ratio: float, won: bool) -> dict[str, Any]:
    """`change` has a mode's number in braces where its name is to go."""
    verdict = "kept" if won else "too little gain" if ratio < 1 else "no gain"
    return {"change": change, "error_ratio": float(ratio), "verdict": verdict}


def _loses(ours: Array, theirs: Array, groups: Array) -> bool:
    """Whether the absolute errors `ours` are clearly the larger."""
    excess = np.bincount(groups, ours - theirs - np.mean(ours - theirs))
    margin = max(2 * float(np.linalg.norm(excess)), tuning.PROGRESS * float(theirs.sum()))
    # Errors at the level of rounding are all as good as each other.
    return bool(ours.sum() - theirs.sum() > margin and ours.mean() > _ROUNDING)


def compare(model: Model, ours: Array, theirs: dict[str, Array], groups: Array) -> dict[str, Any]:
    """The mean of some absolute errors in the model's units, and the methods that beat `ours`."""
    unit = model.scale if model.units.mode is None else 1.0
    means = {name: float(sizes.mean()) * unit for name, sizes in theirs.items()}
    worst_first = sorted(theirs, key=lambda name: -means[name])
    return {
        "errors": {"model": float(ours.mean()) * unit} | means,
        "beaten_by": [name for name in worst_first if _loses(ours, theirs[name], groups)],
    }


def compare_with_baselines(model: Model, splits: Sequence[Split], errors: Array) -> dict[str, Any]:
    """`compare`, for the validation `errors` in the data's units and the splits' baselines."""
    indices, units = np.concatenate([split.entries.indices for split in splits]), model.units
    names = splits[0].baselines
    sizes = {n: abs(np.concatenate([split.baselines[n] for split in splits])) for n in names}
    if not (read := ~np.isnan(sizes["mean"])).any():
        return {}
    groups = np.concatenate([split.groups for split in splits])[read]
    ours = abs(errors / units.scales[slices_of(indices, units.mode)])[read]
    return compare(model, ours, {name: each[read] for name, each in sizes.items()}, groups)
