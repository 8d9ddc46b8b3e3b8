"""When the regularization path has gone far enough."""

from collections.abc import Sequence
from typing import NamedTuple

from ... import _tuning as tuning


class Step(NamedTuple):
    """How a step down the path compares with the best one before it."""

    gain: float
    error: float
    """The gain's standard error."""
    length: float = 1.0
    """The step as a share of a full one. A short step has less to show."""
    early: bool = False
    """Whether the model has yet to find its components, so that a poor result says nothing."""


def should_stop(steps: Sequence[Step]) -> bool:
    """Whether a step clearly made no progress, or several in a row did not clearly make any."""
    patience = tuning.PATIENCE
    for step in steps:
        wanted = tuning.PROGRESS * step.length
        if step.gain > max(wanted, step.error):
            patience = tuning.PATIENCE
        elif step.early:
            continue
        elif step.gain + 2 * step.error < wanted:
            patience = 0
        else:
            patience -= 1
    return patience <= 0
