"""The parts of a `Problem`, for the layers above that put them together."""

from dataclasses import dataclass

from .._observations import SQUARED, Loss, Observations
from .._typing import Modes
from ._penalty import Penalty
from ._problem import Problem


@dataclass(frozen=True)
class Objective:
    """The parts of what is minimized. Solvers see only its `problem`, which is public."""

    data: Observations
    penalty: Penalty
    loss: Loss = SQUARED
    nonnegative: Modes = ()

    @property
    def problem(self) -> Problem:
        return Problem(self.data, self.penalty, self.loss, self.nonnegative)
