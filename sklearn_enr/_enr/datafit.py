"""The loss, as a strategy: all that the search does differently when there are outliers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .. import _tuning as tuning
from .._observations import SQUARED, Loss
from .._typing import Array, Factors
from .._validation import ValidationSet
from .._validation.offsets import Offsets
from ..solvers._objective import Objective
from .model import Model
from .path.descent import RegularizationPath
from .structure import Structure
from .units import mean_units


@dataclass(frozen=True)
class LeastSquares:
    """The squared error. `robust/datafit.py` has the other strategy."""

    validation_set: ClassVar[type[ValidationSet]] = ValidationSet
    path: ClassVar[type[RegularizationPath]] = RegularizationPath
    measure = staticmethod(mean_units)
    value_limit: ClassVar[float] = np.inf
    """Values are clipped at this multiple of their typical size."""
    fills_gaps: ClassVar[bool] = True
    """Whether the aim is to fill, so that validation copies the gaps and calibrates bands."""

    @property
    def is_open(self) -> bool:
        """Whether the search has a parameter of the loss to choose."""
        return False

    def loss(self, scale: float) -> Loss:
        """Return the loss for data divided by `scale`, with a stand-in for whatever is open."""
        return SQUARED

    def continuing(self, model: Model) -> "LeastSquares":
        """Return this strategy with an earlier fit's choice of whatever is open."""
        return self

    def model(
        self,
        objective: Objective,
        factors: Factors,
        structure: Structure,
        offsets: Offsets | None = None,
    ) -> Model:
        return Model.from_solution(objective, factors, structure, offsets)

    def shows_units(self, values: Array) -> bool:
        """Whether the spreads of slices can be read off values such as these."""
        return True

    def size(self, values: Array, count: int) -> tuple[float, float]:
        """Estimate the size and spread of `count` values that peak at 1, from some of them."""
        # The sample may have missed a few huge values.
        return max(float(np.sqrt(np.mean(values**2))), count**-0.5), float(values.std())

    def tol(self, clear_rank: bool, trial_tol: float) -> float:
        """Return the last solve's tolerance, after trials that were solved to `trial_tol`."""
        # A model that only approximates its data creeps on for long, and predicts no better.
        return tuning.FINAL_TOL if clear_rank else trial_tol
