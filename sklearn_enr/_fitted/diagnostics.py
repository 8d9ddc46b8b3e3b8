"""Warnings about the data, and about how a fit went."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._enr.model import Model
from .._enr.task import Settings
from .._filling import Member
from .._filling.fillers.lenders import Waves
from .._filling.fillers.positions import POSITIONS
from .._inputs.arrays.tensors import TensorInput
from .._inputs.labels.naming import name_slices
from .._observations import Observations
from .._search import Result
from .._typing import Array
from .._warnings import warn


def empty_slices(data: Observations, result: Result) -> dict[int, Array]:
    """Return, by mode, the slices that nothing informed in a fit to these `data`."""
    ordered = result.member.model.ordered
    slices = enumerate(data.summary.slice_weights)
    empty = {mode: np.flatnonzero(weights == 0) for mode, weights in slices if not ordered[mode]}
    # Positions in a slab would mean nothing to the caller, and categories inform a row.
    if "slab" in result.report or result.member.uses_categories:
        empty.pop(0, None)
    return empty


def modes_with_positions(member: Member, source: TensorInput) -> list[int]:
    """Return the modes that list stations, if one with no reading borrows from those near it."""
    groups = source.groups()
    if groups is None or member.blend is None or POSITIONS not in member.blend.fillers:
        return []
    return [mode for mode in range(groups.codes.ndim) if mode != groups.time_mode]


def _remembered_samples(member: Member, source: TensorInput) -> Array:
    """Return the samples that belong to series that the fit remembers."""
    groups = source.groups()
    if groups is None or member.blend is None or not member.blend.has_lender(Waves):
        return np.empty(0, int)
    return np.nonzero((groups.codes >= 0) & (groups.in_fit[groups.codes] >= 0))[0]


def warn_of_empty_slices(empty: dict[int, Array], name: Callable[[int, Array], str]) -> None:
    """Warn once of all the `empty` slices. The function gives a `name` to those of one mode."""
    places = [name(mode, indices) for mode, indices in empty.items() if len(indices)]
    if places:
        warn(
            f"Nothing is observed in {'; '.join(places)}. Each is taken to be typical of the "
            "others. If they are in order, name their mode in smooth_modes to interpolate instead."
        )


def warn_of_uninformed(member: Member, source: TensorInput) -> None:
    """Warn of the slices in `source` that the fit can say nothing particular about."""
    model = member.model
    empty = np.setdiff1d(source.empty_samples(), _remembered_samples(member, source))
    has_neighbours = model.ordered[0] and len(empty) < source.shape[0]
    if not (has_neighbours or member.uses_categories or 0 in modes_with_positions(member, source)):
        warn_of_empty_slices({0: empty}, partial(name_slices, source))
    dense = source.dense()
    if model.unseen and dense is not None:
        _warn_of_woken_slices(model, source, source.owner.fetch(dense))


def _warn_of_woken_slices(model: Model, source: TensorInput, values: Array) -> None:
    """Warn of slices that were empty in fit, and now hold `values`."""
    for mode, slices in enumerate(model.unseen[1:], start=1):
        others = tuple(j for j in range(values.ndim) if j != mode)
        woken = slices[~np.isnan(values.take(slices, mode)).all(others)]
        if len(woken):
            warn(
                f"X has values in {name_slices(source, mode, woken)}, which had no observation in "
                "fit. They inform no fill, not even of the gaps between them. Fit again."
            )


def warn_of_unobserved(land: Array | None, variables: str | None) -> None:
    """Warn that any `land` stays empty, and so do the `variables` with these names."""
    remedy = "To fill them all the same, pass fill_unobserved=True."
    if land is not None:
        warn(
            f"{land.mean():.0%} of the positions are observed in no sample, as land is on a map "
            f"of the sea. They are left empty. {remedy}"
        )
    if variables is not None:
        warn(
            f"Nothing is observed in {variables}, and the other variables are of other kinds. So "
            f"they are left empty. {remedy}"
        )


def validation_errors(model: Model, report: dict[str, Any]) -> str:
    if not report.get("errors"):
        return "none were held out"
    measure = "mean absolute error"
    if model.units.mode is not None:
        measure += ", in each variable's scale"
    if report.get("capped"):
        measure += ", the largest tenth capped"
    errors = ", ".join(f"{name} {error:.3g}" for name, error in report["errors"].items())
    return f"{errors} ({measure})"


def warn_of_fit(data: Observations, settings: Settings, result: Result, about_data: bool) -> None:
    """Warn of an early stop, of an empty model, and if asked `about_data`, of a better rival."""
    model = result.member.model
    if about_data:
        rivals = result.report.get("beaten_by")
        if len(model.weights) and rivals:
            warn(
                f"On the validation entries the fit does worse than plain {rivals[-1]}: "
                f"{validation_errors(model, result.report)}. Use that instead, or check "
                "the choices in summary()."
            )
    if not result.converged:
        message = f"The solver stopped at max_iter={settings.max_iter}. Raise max_iter or tol."
        warn(message, ConvergenceWarning)
    # Where other fillers have taken over by choice, an empty CP model does no harm.
    has_taken_over = result.member.blend is not None and settings.alpha is None
    if not (len(model.weights) or has_taken_over) and (data.summary.low or data.summary.high):
        cause = "No component predicts the held-out entries"
        if settings.alpha is not None:
            cause = f"alpha={settings.alpha:g} removes every component"
        warn(
            f"{cause}, so the model has rank 0 and is zero everywhere. Give a smaller alpha "
            "to keep some."
        )
