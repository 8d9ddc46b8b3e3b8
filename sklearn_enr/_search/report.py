"""How a fit did beside simple methods, in plain values that can be stored."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _tuning as tuning
from .._enr.model import Model
from .._enr.units import slices_of
from .._filling.blend import weighed_mode
from .._typing import Array
from .._validation import AbsoluteErrors, Margin, challenge
from .blend.weights import Labelling
from .splits import Split

Tried: TypeAlias = dict[str, Any]
"""A change that the fit tried, its effect on the validation error, and the verdict."""

# Standardized errors below this are rounding, and all as good as each other.
_ROUNDING = 1e-3
# Among many variables some lose by chance, so a loss must be large and well attested.
_CLEARLY = Margin(0.1, standard_errors=3)
_FEWEST_GROUPS = 10


def trial(change: str, ratio: float, won: bool) -> Tried:
    """Describe a trial. The `change` has a mode's number in braces where its name is to go."""
    if won:
        verdict = "kept"
    elif ratio < 1:
        verdict = "too little gain"
    else:
        verdict = "no gain"
    return {"change": change, "error_ratio": float(ratio), "verdict": verdict}


def was_kept(tried: Tried) -> bool:
    return bool(tried["verdict"] == "kept")


def compare(model: Model, ours: Array, theirs: dict[str, Array], groups: Array) -> dict[str, Any]:
    """Report the means of some standardized absolute errors, and the methods that beat `ours`.

    The means are in the data's unit, if they have only one.
    """
    unit = model.scale if model.units.mode is None else 1.0
    means = {name: float(sizes.mean()) * unit for name, sizes in theirs.items()}
    worst_first = sorted(theirs, key=lambda name: -means[name])
    beaten_by = []
    if ours.mean() > _ROUNDING:
        margin = Margin(tuning.PROGRESS, standard_errors=2)
        for name in worst_first:
            if challenge(theirs[name], ours, AbsoluteErrors(groups), margin).won:
                beaten_by.append(name)
    return {"errors": {"model": float(ours.mean()) * unit} | means, "beaten_by": beaten_by}


def compare_with_baselines(model: Model, splits: Sequence[Split], errors: Array) -> dict[str, Any]:
    """Compare the validation `errors`, which are in the data's units, with the baselines'."""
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
    report = compare(model, ours[known], theirs, groups[known])
    mode = weighed_mode(model)
    if mode is not None:
        variables = Labelling(indices[known, mode], model.shape[mode])
        report["lost"] = _lost_variables(ours[known], theirs, groups[known], variables)
    return report


def _lost_variables(
    ours: Array, theirs: dict[str, Array], groups: Array, variables: Labelling
) -> list[tuple[int, str, float]]:
    """List each variable that a simple method fills clearly better, that method, and its ratio."""
    lost = []
    for variable, own in variables.members():
        if len(np.unique(groups[own])) < _FEWEST_GROUPS or ours[own].mean() < _ROUNDING:
            continue
        best = min(theirs, key=lambda name: theirs[name][own].sum())
        outcome = challenge(theirs[best][own], ours[own], AbsoluteErrors(groups[own]), _CLEARLY)
        if outcome.won:
            lost.append((variable, best, outcome.error_ratio))
    return lost
