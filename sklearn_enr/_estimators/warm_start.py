"""What a warm start keeps of the fit that it continues."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._enr.task import Settings
from .._filling import Member
from .._inputs.parameters import read_settings


def continued_settings(
    settings: Settings, parameters: Mapping[str, Any], earlier: Member, penalty: tuple[float, float]
) -> Settings:
    """The `settings` from these `parameters`, with the earlier choice of whatever is left open."""
    alpha, p = penalty
    model = earlier.model
    p_is_open = isinstance(parameters["regularizer"], str) and isinstance(parameters["p"], str)
    if p_is_open and "p" in settings.regularizers[0].get_params() and not np.isnan(p):
        settings = read_settings({**parameters, "p": p}, len(model.shape), settings.datafit)

    chosen: dict[str, Any] = {
        "local": earlier.blend is not None,
        "periods": earlier.periods,
        "rooted": earlier.root.n_rooted > 0,
        "offsets": bool(model.offsets),
    }
    left_open = {name: value for name, value in chosen.items() if getattr(settings, name) is None}
    return replace(settings.continuing(model, alpha, p), **left_open)


def is_same_kind(earlier: Member, new: Member) -> bool:
    """Whether two fits have the same structure and constraints, and so errors of like size."""
    return (
        (earlier.blend is None) == (new.blend is None)
        and earlier.model.structure.order == new.model.structure.order
        and earlier.model.standardize == new.model.standardize
        and earlier.model.nonnegative == new.model.nonnegative
    )
