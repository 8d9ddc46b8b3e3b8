"""Warnings about the data, and about how a fit went."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._enr.model import Model
from .._enr.task import Settings
from .._observations import Observations
from .._search import Result
from .._typing import Array
from .._warnings import warn
from .summary import validation_errors


def warn_of_empty_slices(empty: dict[int, Array]) -> None:
    """One warning for all the slices, given by mode, in which nothing is observed."""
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


def warn_of_woken_slices(model: Model, values: Array) -> None:
    """Of slices that were empty in fit, and now hold `values`."""
    for mode, slices in enumerate(model.unseen[1:], start=1):
        others = tuple(j for j in range(values.ndim) if j != mode)
        if len(woken := slices[~np.isnan(values.take(slices, mode)).all(others)]):
            warn(
                f"Mode {mode}, indices {woken[:20].tolist()}, had no observation in fit. Such a "
                "slice informs no fill, and its own are only typical of the others. Fit again."
            )


def warn_of_fit(data: Observations, settings: Settings, result: Result, about_data: bool) -> None:
    """An ensemble's members would all say the same `about_data`, so only one of them does."""
    model = result.member.model
    if about_data:
        slices = enumerate(data.summary.slice_weights)
        empty = {j: np.flatnonzero(w == 0) for j, w in slices if not model.ordered[j]}
        # Positions in a slab would mean nothing to the caller, and categories inform a row.
        if "slab" in result.report or result.member.uses_categories:
            empty.pop(0, None)
        warn_of_empty_slices(empty)
        if len(model.weights) and (rivals := result.report.get("beaten_by")):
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
