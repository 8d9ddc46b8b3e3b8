"""Warnings about the data, and about how a fit went."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._enr.model import Model
from .._enr.task import Settings
from .._filling import Member
from .._inputs.arrays.tensors import TensorInput
from .._observations import Observations
from .._search import Result
from .._typing import Array
from .._warnings import warn
from .config import Config


def warn_of_empty_slices(empty: dict[int, Array]) -> None:
    """Warn once of all the slices, given by mode, in which nothing is observed."""
    places = [
        f"mode {mode}, indices {indices[:20].tolist()}"
        + (f" and {len(indices) - 20} more" if len(indices) > 20 else "")
        for mode, indices in empty.items()
        if len(indices)
    ]
    if places:
        warn(
            f"Nothing is observed in {'; '.join(places)}. Such a slice gets its mode's typical "
            "factor. If the mode is ordered, put it in smooth_modes to interpolate instead."
        )


def warn_of_uninformed(member: Member, source: TensorInput) -> None:
    """Warn of the slices in `source` that the fit can say nothing particular about."""
    model = member.model
    empty = source.empty_samples()
    has_neighbours = model.ordered[0] and len(empty) < source.shape[0]
    if not (has_neighbours or member.uses_categories):
        warn_of_empty_slices({0: empty})
    dense = source.dense()
    if model.unseen and dense is not None:
        _warn_of_woken_slices(model, source.owner.fetch(dense))


def _warn_of_woken_slices(model: Model, values: Array) -> None:
    """Warn of slices that were empty in fit, and now hold `values`."""
    for mode, slices in enumerate(model.unseen[1:], start=1):
        others = tuple(j for j in range(values.ndim) if j != mode)
        woken = slices[~np.isnan(values.take(slices, mode)).all(others)]
        if len(woken):
            warn(
                f"Mode {mode}, indices {woken[:20].tolist()}, had no observation in fit. Such a "
                "slice informs no fill, and its own are only typical of the others. Fit again."
            )


def warn_of_land(land: Array | None, config: Config) -> None:
    is_filled = config.max_gap is None and config.output == "completed"
    if land is not None and is_filled and config.warns_of_data:
        warn(
            f"{land.mean():.0%} of the positions are observed in no sample, as land is "
            "on a map of the sea. They are filled from their neighbours all the same. To "
            "leave them empty, give any max_gap, such as the number of samples."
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
    """Warn of a solver that stopped early, of an empty model, and if asked `about_data` too."""
    model = result.member.model
    if about_data:
        slices = enumerate(data.summary.slice_weights)
        empty = {j: np.flatnonzero(w == 0) for j, w in slices if not model.ordered[j]}
        # Positions in a slab would mean nothing to the caller, and categories inform a row.
        if "slab" in result.report or result.member.uses_categories:
            empty.pop(0, None)
        warn_of_empty_slices(empty)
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
    if not len(model.weights) and (data.summary.low or data.summary.high):
        cause = "No component predicts the held-out entries"
        if settings.alpha is not None:
            cause = f"alpha={settings.alpha:g} removes every component"
        warn(
            f"{cause}, so the model has rank 0 and is zero everywhere. Give a smaller alpha "
            "to keep some."
        )
