"""What a warm start keeps of the fit that it continues."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._enr.task import Settings
from .._filling import Member
from .._inputs.parameters import read_settings
from .._observations import Observations
from .._search import Result
from .._typing import Array, Factors
from .config import Config
from .fitted import Fitted


def settings_to_fit(config: Config, order: int, earlier: Fitted | None) -> Settings:
    """Check the parameters. Whatever they leave open gets the choice of any `earlier` fit."""
    settings = config.settings(order)
    if earlier is None:
        return settings
    alpha, p = earlier.record.penalty
    member = earlier.member
    parameters = config.parameters
    p_is_open = isinstance(parameters["regularizer"], str) and isinstance(parameters["p"], str)
    if p_is_open and "p" in settings.regularizers[0].get_params() and not np.isnan(p):
        settings = read_settings({**parameters, "p": p}, order, settings.datafit)
    chosen: dict[str, Any] = {
        "local": member.blend is not None,
        "periods": member.periods,
        "rooted": member.root.n_rooted > 0,
        "offsets": bool(member.model.offsets),
    }
    left_open = {name: value for name, value in chosen.items() if getattr(settings, name) is None}
    return replace(settings.continuing(member.model, alpha, p), **left_open)


@dataclass(frozen=True)
class WarmStart:
    """An earlier fit, carried to the data that continue it."""

    member: Member
    penalty: tuple[float, float]
    """The alpha and p of the earlier fit."""
    factors: Factors
    """The earlier components on the new data, without any centres."""
    positions: Sequence[Array] | None = None
    """The positions in `member` of each mode's new slices, unless it is already adapted."""

    def with_earlier_bands(self, result: Result, data: Observations, settings: Settings) -> Result:
        """Give a fit that validated nothing the earlier bands, if those are still true."""
        calibration = self.member.calibration
        if calibration is None or result.member.calibration is not None:
            return result
        has_same_penalty = np.allclose(self.penalty, result.penalty, atol=0, equal_nan=True)
        has_room = (settings.max_rank or 0) >= max(len(self.member.model.weights), 1)
        if not (has_same_penalty and has_room and _is_same_kind(self.member, result.member)):
            return result
        calibration = calibration.carried_to(data, self.positions)
        return result._replace(member=replace(result.member, calibration=calibration))


def _is_same_kind(earlier: Member, new: Member) -> bool:
    """Whether two fits have the same structure and constraints, and so errors of like size."""
    return (
        (earlier.blend is None) == (new.blend is None)
        and earlier.model.structure.order == new.model.structure.order
        and earlier.model.standardize == new.model.standardize
        and earlier.model.nonnegative == new.model.nonnegative
    )
