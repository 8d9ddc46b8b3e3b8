"""What a fit saw and how it did, in plain values that can be stored."""

from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._observations import Observations
from .._typing import Array
from .results import Fit

_ROUNDING = 1e-3


def _loses(ours: Array, theirs: Array, groups: Array) -> bool:
    """Whether the absolute errors `ours` are clearly the larger."""
    excess = np.bincount(groups, ours - theirs - np.mean(ours - theirs))
    margin = max(2 * float(np.linalg.norm(excess)), tuning.PROGRESS * float(theirs.sum()))
    # Errors at the level of rounding are all as good as each other.
    return bool(ours.sum() - theirs.sum() > margin and ours.mean() > _ROUNDING)


def make_report(data: Observations, fit: Fit, errors: Array) -> dict[str, Any]:
    """`errors` are the whole predictor's on the validation entries, in the model's units."""
    report: dict[str, Any] = {"count": data.count, "validated": len(errors), "errors": {}}
    report["gap_size"] = list(fit.gaps.patch) if fit.gaps else None
    report["beaten_by"] = []
    if not fit.splits:
        return report
    names = fit.splits[0].baselines
    sizes = {n: abs(np.concatenate([split.baselines[n] for split in fit.splits])) for n in names}
    if (read := ~np.isnan(sizes["mean"])).any():
        groups, ours = (
            np.concatenate([split.groups for split in fit.splits])[read],
            abs(errors[read]),
        )
        unit = fit.model.scale if fit.model.standardized_mode is None else 1.0
        report["errors"] = {"model": float(ours.mean()) * unit}
        for name, theirs in sizes.items():
            report["errors"][name] = float(theirs[read].mean()) * unit
            report["beaten_by"] += [name] if _loses(ours, theirs[read], groups) else []
    return report
