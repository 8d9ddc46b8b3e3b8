"""How a fit did beside simple methods, in plain values that can be stored."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _tuning as tuning
from .._enr.model import Model
from .._enr.units import slices_of
from .._typing import Array
from .splits import Split

Tried: TypeAlias = dict[str, Any]
"""A change that the fit tried, its effect on the validation error, and the verdict."""

# Standardized errors below this are rounding, and all as good as each other.
_ROUNDING = 1e-3


def trial(change: str, ratio: float, won: bool) -> Tried:
    """`change` has a mode's number in braces where its name is to go."""
    if won:
        verdict = "kept"
    elif ratio < 1:
        verdict = "too little gain"
    else:
        verdict = "no gain"
    return {"change": change, "error_ratio": float(ratio), "verdict": verdict}


def was_kept(tried: Tried) -> bool:
    return bool(tried["verdict"] == "kept")


def _loses(ours: Array, theirs: Array, groups: Array) -> bool:
    """Whether the absolute errors `ours` are clearly the larger."""
    excess = ours - theirs
    standard_error = float(np.linalg.norm(np.bincount(groups, excess - excess.mean())))
    margin = max(2 * standard_error, tuning.PROGRESS * float(theirs.sum()))
    return bool(excess.sum() > margin and ours.mean() > _ROUNDING)


def compare(model: Model, ours: Array, theirs: dict[str, Array], groups: Array) -> dict[str, Any]:
    """The means of some standardized absolute errors, and the methods that beat `ours`.

    The means are in the data's unit, if they have only one.
    """
    unit = model.scale if model.units.mode is None else 1.0
    means = {name: float(sizes.mean()) * unit for name, sizes in theirs.items()}
    worst_first = sorted(theirs, key=lambda name: -means[name])
    return {
        "errors": {"model": float(ours.mean()) * unit} | means,
        "beaten_by": [name for name in worst_first if _loses(ours, theirs[name], groups)],
    }


def compare_with_baselines(model: Model, splits: Sequence[Split], errors: Array) -> dict[str, Any]:
    """`compare`, for the validation `errors` in the data's units and the splits' baselines."""
    baselines = {
        name: np.concatenate([split.baselines[name] for split in splits])
        for name in splits[0].baselines
    }
    # On a large tensor, the baselines are known only in some series.
    known = ~np.isnan(baselines["mean"])
    if not known.any():
        return {}
    indices = np.concatenate([split.entries.indices for split in splits])
    groups = np.concatenate([split.groups for split in splits])
    ours = abs(errors / model.units.scales[slices_of(indices, model.units.mode)])
    theirs = {name: abs(each[known]) for name, each in baselines.items()}
    return compare(model, ours[known], theirs, groups[known])
