"""The loss with outliers, as a strategy for the search."""

from dataclasses import dataclass, replace

import numpy as np

from ... import _tuning as tuning
from ..._observations import Loss
from ..._typing import Array, Factors
from ..._validation.offsets import Offsets
from ...solvers._objective import Objective
from ..datafit import LeastSquares
from ..model import VALUE_LIMIT, Model
from ..starts.noise_level import at_noise_level
from ..structure import Structure
from ..units import median_units, robust_spread
from .noise import ALARM
from .path import RobustPath
from .validation import RobustValidationSet

# Beyond this factor on the penalty, more stiffness only costs time.
_STIFFEST = 1e3


@dataclass(frozen=True)
class WithOutliers(LeastSquares):
    """The loss with a penalty on outliers, whose `weight` is in the data's units.

    The search chooses a `weight` or an `exponent` that is None.
    """

    weight: float | None = None
    exponent: float | None = None

    validation_set = RobustValidationSet
    path = RobustPath
    measure = staticmethod(median_units)
    value_limit = VALUE_LIMIT
    # Outliers are judged among their neighbours, whatever shape the gaps have.
    fills_gaps = False

    @property
    def is_open(self) -> bool:
        return self.weight is None

    def loss(self, scale: float) -> Loss:
        if self.weight is None:
            return Loss(tuning.MOST_HEADROOM, self.exponent or tuning.OUTLIER_P)
        return Loss.from_weight(self.weight, self.exponent or 1.0).scaled(1 / scale)

    def continuing(self, model: Model) -> "WithOutliers":
        if self.weight is not None:
            return self
        loss = replace(model.loss, exponent=self.exponent or model.loss.exponent)
        return WithOutliers(loss.scaled(model.scale).weight, loss.exponent)

    def model(
        self,
        objective: Objective,
        factors: Factors,
        structure: Structure,
        offsets: Offsets | None = None,
    ) -> Model:
        """Return a model that is too stiff to bend to a new sample's outlier.

        The stiffness raises the noise level to the threshold over `ALARM`. Huber's loss has one
        minimum, and needs no such help.
        """
        model = super().model(objective, factors, structure, offsets)
        penalty = objective.penalty
        if objective.loss.exponent == 1 or not penalty.weight:
            return model
        stiff = at_noise_level(penalty, objective.data, objective.loss.threshold / ALARM)
        return replace(model, stiffness=float(np.clip(stiff.weight / penalty.weight, 1, _STIFFEST)))

    def shows_units(self, values: Array) -> bool:
        # A slice that is otherwise constant would take its outliers for its spread.
        return bool(np.mean(values == np.median(values)) <= 0.5)

    def size(self, values: Array, count: int) -> tuple[float, float]:
        moved = abs(values) > 1e-12 * np.quantile(abs(values), 0.75)
        return robust_spread(values[moved]), robust_spread(values - np.median(values))

    def tol(self, clear_rank: bool, trial_tol: float) -> float:
        return tuning.FINAL_TOL  # Hard entries creep back from among the outliers.
