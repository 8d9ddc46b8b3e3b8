"""When the regularization path has gone far enough."""

from collections.abc import Sequence
from typing import NamedTuple

from .. import _tuning as tuning


class Step(NamedTuple):
    """How a step down the path compares with the best one before it."""

    gain: float
    error: float
    """The gain's standard error."""
    early: bool
    """Whether the model has yet to find its components, so that a poor result says little."""

    @property
    def is_progress(self) -> bool:
        return self.gain > max(tuning.PROGRESS, self.error)

    @property
    def patience(self) -> int:
        """How many such steps in a row end the path."""
        if self.early:
            return tuning.EARLY_PATIENCE
        return 1 if self.gain + 2 * self.error < tuning.HOPE else tuning.PATIENCE


def should_stop(steps: Sequence[Step]) -> bool:
    """Whether the steps since the last progress have used up their patience."""
    spent = 0.0
    for step in steps:
        spent = 0 if step.is_progress else spent + 1 / step.patience
    return round(spent, 9) >= 1
